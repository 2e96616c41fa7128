"""A jaxpr as LLVM instructions. Arrays and scans are unrolled, and loops and branches kept."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from gnep_jax._common.interpreter import operations
from gnep_jax._common.interpreter.program import called, in_numpy, scan_counts, settings
from gnep_jax._common.native import elementwise, indexing, matrices, ordering, reductions
from gnep_jax._common.native.arithmetic import Arithmetic
from gnep_jax._common.native.assembly import (
    LANES,
    Register,
    UnsuitableError,
    array_of,
    type_name,
)
from gnep_jax._common.native.limits import MOVES
from gnep_jax._common.native.vectors import columns, packs

ELIMINATION = "gnep_jax_eliminate"  # a jitted function of this name solves a linear system

_RULES = elementwise.RULES | indexing.RULES | matrices.RULES | ordering.RULES | reductions.RULES

Arrays = Sequence[np.ndarray]


def translate(code: Arithmetic, closed: Any, inputs: Arrays) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        known[variable] = code.constants(value, variable.aval.dtype)

    def read(atom: Any) -> np.ndarray:
        kind = atom.aval
        return code.constants(atom.val, kind.dtype) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        kinds = [variable.aval for variable in eqn.outvars]
        if any(kind.size for kind in kinds):
            results = _results(code, eqn, list(map(read, eqn.invars)))
        else:
            results = [np.empty(kind.shape, object) for kind in kinds]
        for variable, kind, result in zip(eqn.outvars, kinds, results, strict=True):
            known[variable] = result = np.asarray(result)
            if result.shape != kind.shape or (result.size and result.flat[0].dtype != kind.dtype):
                raise UnsuitableError(f"{eqn.primitive.name} should give {kind}")
    return list(map(read, jaxpr.outvars))


def _results(code: Arithmetic, eqn: JaxprEqn, operands: list[np.ndarray]) -> Sequence[Any]:
    name, kinds = eqn.primitive.name, list[Any](variable.aval for variable in eqn.outvars)
    if eqn.params.get("name") == ELIMINATION and [a.ndim for a in operands] == [2, 2]:
        return [matrices.eliminate(code, *operands)]
    if call := called(eqn, operands):
        return translate(code, *call)
    if name in _CONTROL:
        return _CONTROL[name](code, eqn, operands)
    try:
        if name in MOVES:
            move: Any = operations.RULES[name](operands, **settings(eqn))
            return move(*operands) if eqn.primitive.multiple_results else [move(*operands)]
        # NumPy computes what depends on no input, such as a sum of nothing.
        is_reduction = name in reductions.RULES and not all(a.size for a in operands)
        if (is_reduction or not operands) and (function := in_numpy(eqn)):
            blanks = [np.zeros(atom.aval.shape, atom.aval.dtype) for atom in list[Any](eqn.invars)]
            return [code.constants(function(*blanks), kinds[0].dtype)]
        results = _RULES[name](code, *operands, **settings(eqn))
        return results if eqn.primitive.multiple_results else [results]
    except (KeyError, TypeError) as error:  # an operation or a setting that is not known here
        raise UnsuitableError(f"it uses {name}") from error


def _cond(code: Arithmetic, eqn: JaxprEqn, operands: list[np.ndarray]) -> Arrays:
    index, branches = operands[0].item(), eqn.params["branches"]
    if index.register is None:
        return translate(code, branches[index.value], operands[1:])
    selector, scopes, results = code.gather([index]), [], []
    for branch in branches:
        scopes.append(code.nested())
        with code.inside(scopes[-1]):
            results.append(translate(code, branch, operands[1:]))
    elements = [list(np.broadcast(*arrays)) for arrays in zip(*results, strict=True)]
    merged = {same: same[0] for leaf in elements for same in leaf if len(set(same)) == 1}
    label, joins = code.name(), []
    for leaf in elements:
        for pack in packs([e for e in dict.fromkeys(leaf) if e not in merged], LANES):
            arrivals = []
            for k, (scope, numbers) in enumerate(zip(scopes, columns(pack), strict=True)):
                with code.inside(scope):
                    value = code.gather(numbers)
                arrivals.append(f"[{value.name}, %{label}.{k}.end]")
            join = Register(f"%{code.name()}", value.dtype, value.width)
            joins.append(
                f"{join.name} = phi {type_name(join.dtype, join.width)} {', '.join(arrivals)}"
            )
            merged.update({e: join[lane] for lane, e in pack.items()})
    cases = " ".join(f"i32 {k}, label %{label}.{k}" for k in range(len(branches) - 1))
    code.write(f"switch {selector}, label %{label}.{len(branches) - 1} [{cases}]")
    for k, scope in enumerate(scopes):
        code.write(f"{label}.{k}:", *scope.lines, *_enter(f"{label}.{k}.end"), f"br label %{label}")
    code.write(f"{label}:", *joins)
    return [
        array_of(map(merged.get, e), a.shape) for e, a in zip(elements, results[0], strict=True)
    ]


def _while(code: Arithmetic, eqn: JaxprEqn, operands: list[np.ndarray]) -> Arrays:
    first, last = eqn.params["cond_nconsts"], len(operands) - len(eqn.outvars)
    initial, label = operands[last:], code.name()

    def registers(arrays: Arrays) -> list[Register]:
        return [code.pack(list(part)) for array in arrays for part in code.in_parts(array)]

    before = registers(initial)
    carried = [Register(f"%{code.name()}", value.dtype, value.width) for value in before]
    holders = iter(carried)
    state = [code.held_in(holders, array.shape) for array in initial]
    code.write(*_enter(f"{label}.start"), *_enter(label))
    head = len(code.scope.lines)
    (running,) = translate(code, eqn.params["cond_jaxpr"], operands[:first] + state)
    if running.ndim:
        raise UnsuitableError("it has a loop under vmap")
    code.write(f"br {code.gather([running.item()])}, label %{label}.body, label %{label}.done")
    with code.inside(body := code.nested()):
        after = registers(translate(code, eqn.params["body_jaxpr"], operands[first:last] + state))
    code.write(f"{label}.body:", *body.lines, *_enter(f"{label}.end"), f"br label %{label}")
    code.write(f"{label}.done:")
    code.scope.lines[head:head] = [
        f"{now.name} = phi {type_name(now.dtype, now.width)} "
        f"[{old.name}, %{label}.start], [{new.name}, %{label}.end]"
        for now, old, new in zip(carried, before, after, strict=True)
    ]
    return state


def _scan(code: Arithmetic, eqn: JaxprEqn, operands: list[np.ndarray]) -> Arrays:
    whole, carried = scan_counts(eqn)
    fixed, state = operands[: whole - carried], operands[whole - carried : whole]
    stacks = [np.empty(v.aval.shape, object) for v in list[Any](eqn.outvars[carried:])]
    for k in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
        items = [operand[k, ...] for operand in operands[whole:]]
        results = translate(code, eqn.params["jaxpr"], fixed + state + items)
        state = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[k, ...] = result
    return state + stacks


def _enter(label: str) -> list[str]:
    return [f"br label %{label}", f"{label}:"]


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
