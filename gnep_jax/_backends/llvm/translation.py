"""A jaxpr as LLVM instructions. Arrays and scans are unrolled, and loops and branches kept."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._backends.hints import ELIMINATION, STRUCTURAL
from gnep_jax._backends.llvm import elementwise, indexing, matrices, ordering, reductions
from gnep_jax._backends.llvm.arithmetic import Arithmetic
from gnep_jax._backends.llvm.assembly import (
    LANES,
    Register,
    UnsuitableError,
    array_of,
    type_name,
)
from gnep_jax._backends.llvm.limits import MOVES
from gnep_jax._backends.llvm.vectors import columns, packs
from gnep_jax._backends.numpy import operations
from gnep_jax._backends.numpy.program import in_numpy
from gnep_jax._jaxpr.traced import Kind, Traced
from gnep_jax._jaxpr.walk import (
    Call,
    any_callee,
    interpret,
    operand_kinds,
    result_kinds,
    scan_counts,
    settings,
)

_RULES = elementwise.RULES | indexing.RULES | matrices.RULES | ordering.RULES | reductions.RULES

Arrays = Sequence[np.ndarray]


def translate(code: Arithmetic, function: Traced, inputs: Arrays) -> list[np.ndarray]:
    def constant(value: Any, kind: Kind) -> np.ndarray:
        return code.constants(value, kind.dtype)

    return interpret(function, inputs, partial(_checked_results, code), constant, _callee)


def _callee(eqn: JaxprEqn, operands: list[np.ndarray]) -> Call | None:
    return None if _is_elimination(eqn, operands) else any_callee(eqn, operands)


def _is_elimination(eqn: JaxprEqn, operands: Arrays) -> bool:
    return eqn.params.get("name") == ELIMINATION and [a.ndim for a in operands] == [2, 2]


def _checked_results(code: Arithmetic, eqn: JaxprEqn, operands: list[np.ndarray]) -> Arrays:
    kinds = result_kinds(eqn)
    if not any(kind.size for kind in kinds):
        return [np.empty(kind.shape, object) for kind in kinds]
    results = list(map(np.asarray, _results(code, eqn, operands)))
    for kind, result in zip(kinds, results, strict=True):
        if result.shape != kind.shape or (result.size and result.flat[0].dtype != kind.dtype):
            raise UnsuitableError(f"{eqn.primitive.name} should give {kind}")
    return results


def _results(code: Arithmetic, eqn: JaxprEqn, operands: list[np.ndarray]) -> Sequence[Any]:
    name = eqn.primitive.name
    if _is_elimination(eqn, operands):
        return [matrices.eliminate(code, *operands)]
    if name == "name" and eqn.params["name"] == STRUCTURAL:
        return [code.with_structural_zeros(operands[0])]
    if name in _CONTROL:
        return _CONTROL[name](code, eqn, operands)
    try:
        if name in MOVES:
            move: Any = operations.RULES[name](operands, **settings(eqn))
            return move(*operands) if eqn.primitive.multiple_results else [move(*operands)]
        # NumPy computes what depends on no input, such as a sum of nothing.
        is_reduction = name in reductions.RULES and not all(a.size for a in operands)
        if (is_reduction or not operands) and (function := in_numpy(eqn)):
            blanks = [np.zeros(kind.shape, kind.dtype) for kind in operand_kinds(eqn)]
            return [code.constants(function(*blanks), result_kinds(eqn)[0].dtype)]
        results = _RULES[name](code, *operands, **settings(eqn))
        return results if eqn.primitive.multiple_results else [results]
    except (KeyError, TypeError) as error:  # an operation or a setting that is not known here
        raise UnsuitableError(f"it uses {name}") from error


def _cond(code: Arithmetic, eqn: JaxprEqn, operands: list[np.ndarray]) -> Arrays:
    index, branches = operands[0].item(), list(map(Traced.of, eqn.params["branches"]))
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
    test, advance = (Traced.of(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    initial, label = operands[last:], code.name()

    def registers(arrays: Arrays) -> list[Register]:
        return [code.pack(list(part)) for array in arrays for part in code.in_parts(array)]

    before = registers(initial)
    carried = [Register(f"%{code.name()}", value.dtype, value.width) for value in before]
    holders = iter(carried)
    state = [code.held_in(holders, array.shape) for array in initial]
    code.write(*_enter(f"{label}.start"), *_enter(label))
    head = len(code.scope.lines)
    (running,) = translate(code, test, operands[:first] + state)
    if running.ndim:
        raise UnsuitableError("it has a loop under vmap")
    code.write(f"br {code.gather([running.item()])}, label %{label}.body, label %{label}.done")
    with code.inside(body := code.nested()):
        after = registers(translate(code, advance, operands[first:last] + state))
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
    stacks = [np.empty(kind.shape, object) for kind in result_kinds(eqn)[carried:]]
    for k in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
        items = [operand[k, ...] for operand in operands[whole:]]
        results = translate(code, Traced.of(eqn.params["jaxpr"]), fixed + state + items)
        state = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[k, ...] = result
    return state + stacks


def _enter(label: str) -> list[str]:
    return [f"br label %{label}", f"{label}:"]


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
