"""A jaxpr as a list of NumPy calls on a table of values, with its loops and branches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jax.sharding import NamedSharding

from gnep_jax._common.interpreter import indexing, matrices, operations
from gnep_jax._common.xla import expansion

_RULES = operations.RULES | indexing.RULES | matrices.RULES
# The operations that only call a function, and the setting that holds it.
_CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_DTYPES = frozenset(map(np.dtype, "? f4 f8 i1 i2 i4 i8 u1 u2 u4 u8".split()))  # noqa: SIM905

# Work is counted in operations on small arrays, and not timed, so that every run does the same.
_NUMBERS_PER_OPERATION = 500
_OPERATIONS_PER_JAX_CALL = 50
_OPERATIONS_PER_COMPILED_ONE = 1000  # take as long as XLA does to compile one
_MOST_NUMBERS = 2**23  # every value is kept until the run ends

Table = list[Any]
Step = Callable[[Table], None]
_WORK_LEFT = 0  # its place in the table


class NotWorthItError(Exception):
    """The function is better compiled."""


class Program:
    """It gives up once its runs together have taken about as long as compiling would."""

    def __init__(self, closed: Any) -> None:
        if closed.effects:
            raise NotWorthItError
        self._constants: Table = [0]
        self._operations = self._numbers = 0
        self._inputs = self._places(closed.jaxpr.invars)
        with np.errstate(all="ignore"):
            self._main = _Block(self, closed, self._inputs)
        self._work_left = _OPERATIONS_PER_COMPILED_ONE * self._operations
        self._last_work = 0

    def __call__(self, *inputs: np.ndarray) -> list[Any]:
        table = self._constants.copy()
        table[_WORK_LEFT] = self._work_left
        _store(table, self._inputs, inputs)
        with np.errstate(all="ignore"):
            results = self._main.run(table)
        self._last_work, self._work_left = self._work_left - table[_WORK_LEFT], table[_WORK_LEFT]
        return results

    def can_run(self, times: int) -> bool:
        return times * self._last_work <= self._work_left

    def _places(self, variables: Sequence[Any]) -> list[int]:
        """New places in the table, for values that only a run can tell."""
        for variable in variables:
            self._count(variable.aval)
        first = len(self._constants)
        self._constants.extend([None] * len(variables))
        return list(range(first, len(self._constants)))

    def _constant(self, value: Any, kind: Any) -> int:
        self._count(kind)
        self._constants.append(np.asarray(value, kind.dtype)[()])
        return len(self._constants) - 1

    def _count(self, kind: Any) -> None:
        if getattr(kind, "dtype", None) not in _DTYPES or self._numbers + kind.size > _MOST_NUMBERS:
            raise NotWorthItError
        self._numbers += kind.size


class _Block:
    """The steps of one jaxpr, which reads its inputs from `places`."""

    def __init__(self, program: Program, closed: Any, places: Sequence[int]) -> None:
        self._program, self._work = program, 1.0
        self._steps: list[Step] = []
        self._outputs = self._inline(closed, places)

    def run(self, table: Table) -> list[Any]:
        table[_WORK_LEFT] -= self._work
        if table[_WORK_LEFT] < 0:
            raise NotWorthItError
        for step in self._steps:
            step(table)
        return [table[place] for place in self._outputs]

    def _inline(self, closed: Any, places: Sequence[int]) -> list[int]:
        program, jaxpr = self._program, closed.jaxpr
        known = dict(zip(jaxpr.invars, places, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = program._constant(value, variable.aval)

        def place(atom: Any) -> int:
            if isinstance(atom, Literal):
                return program._constant(atom.val, atom.aval)
            return known[atom]

        for eqn in jaxpr.eqns:
            program._operations += 1
            results = self._add(eqn, list(map(place, eqn.invars)))
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(place, jaxpr.outvars))

    def _add(self, eqn: JaxprEqn, sources: list[int]) -> list[int]:
        program, name = self._program, eqn.primitive.name
        if call := called(eqn, sources):
            return self._inline(*call)
        if name in _CONTROL:
            targets = program._places(eqn.outvars)
            self._steps.append(_CONTROL[name](program, eqn, sources, targets))
            return targets
        function = in_numpy(eqn)
        if function is operations.same:
            return sources
        targets = program._places(eqn.outvars)
        step = _step(function or _in_jax(eqn), sources, targets, eqn.primitive.multiple_results)
        if function and all(program._constants[source] is not None for source in sources):
            step(program._constants)
        else:
            kinds: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
            self._work += 1 if function else _OPERATIONS_PER_JAX_CALL
            self._work += max(kind.size for kind in kinds) / _NUMBERS_PER_OPERATION
            self._steps.append(step)
        return targets


def called(eqn: JaxprEqn, operands: list[Any]) -> tuple[Any, list[Any]] | None:
    """The jaxpr and its inputs, if the operation only calls one."""
    if eqn.primitive.name in _CALLS:
        return eqn.params[_CALLS[eqn.primitive.name]], operands
    if (expanded := expansion(eqn)) is not None:
        return expanded, operands
    if eqn.primitive.name != "custom_linear_solve":
        return None
    counts = eqn.params["const_lengths"]
    own = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return eqn.params["jaxprs"].solve, own + operands[sum(counts) :]


def settings(eqn: JaxprEqn) -> dict[str, Any]:
    """Those that say something. A sharding over no devices does not."""
    return {
        name: value
        for name, value in eqn.params.items()
        if value is not None and not (isinstance(value, NamedSharding) and value.mesh.empty)
    }


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs each pass gets whole, and how many of those it carries."""

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = eqn.params["jaxpr"].jaxpr
    return unstacked(eqn.invars, body.invars), unstacked(eqn.outvars, body.outvars)


def in_numpy(eqn: JaxprEqn) -> operations.Function | None:
    if eqn.primitive.name == "empty2":
        kind: Any = eqn.outvars[0].aval
        return lambda: np.zeros(kind.shape, kind.dtype)
    try:
        return _RULES[eqn.primitive.name]([atom.aval for atom in eqn.invars], **settings(eqn))
    except (KeyError, TypeError):  # an operation or a setting that is not known here
        return None


def _in_jax(eqn: JaxprEqn) -> operations.Function:
    """JAX compiles this one operation, if it is ever reached."""
    if any(jaxprs_in_params(eqn.params)) and not eqn.primitive.name.startswith("scatter"):
        raise NotWorthItError  # it would compile each operation inside, one by one

    def apply(*operands: Any) -> Any:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
        return jax.tree.map(np.asarray, results)

    return apply


def _step(
    function: operations.Function, sources: list[int], targets: list[int], many: bool
) -> Step:
    if many:
        return lambda table: _store(table, targets, function(*(table[k] for k in sources)))
    (target,) = targets
    read = itemgetter(*sources) if len(sources) > 1 else lambda table: [table[k] for k in sources]

    def step(table: Table) -> None:
        table[target] = function(*read(table))

    return step


def _store(table: Table, places: Sequence[int], values: Sequence[Any]) -> None:
    for place, value in zip(places, values, strict=True):
        table[place] = value


def _cond(program: Program, eqn: JaxprEqn, sources: list[int], targets: list[int]) -> Step:
    branches = [_Block(program, branch, sources[1:]) for branch in eqn.params["branches"]]
    return lambda table: _store(table, targets, branches[table[sources[0]]].run(table))


def _while(program: Program, eqn: JaxprEqn, sources: list[int], targets: list[int]) -> Step:
    first, last = eqn.params["cond_nconsts"], len(sources) - len(targets)
    test = _Block(program, eqn.params["cond_jaxpr"], sources[:first] + targets)
    body = _Block(program, eqn.params["body_jaxpr"], sources[first:last] + targets)

    def step(table: Table) -> None:
        _store(table, targets, [table[k] for k in sources[last:]])
        while (running := test.run(table)[0]).any():
            values = body.run(table)
            if running.ndim:  # under `vmap`, the lanes that have finished stand still
                pairs = zip(values, targets, strict=True)
                values = [np.where(running.T, new.T, table[k].T).T for new, k in pairs]
            _store(table, targets, values)

    return step


def _scan(program: Program, eqn: JaxprEqn, sources: list[int], targets: list[int]) -> Step:
    closed, length = eqn.params["jaxpr"], eqn.params["length"]
    whole, carried = scan_counts(eqn)
    items = program._places(closed.jaxpr.invars[whole:])
    body = _Block(program, closed, sources[: whole - carried] + targets[:carried] + items)
    kinds: list[Any] = [variable.aval for variable in eqn.outvars[carried:]]
    order = range(length)[:: -1 if eqn.params["reverse"] else 1]

    def step(table: Table) -> None:
        _store(table, targets[:carried], [table[k] for k in sources[whole - carried : whole]])
        stacks = [np.empty(kind.shape, kind.dtype) for kind in kinds]
        for index in order:
            _store(table, items, [table[k][index] for k in sources[whole:]])
            values = body.run(table)
            _store(table, targets[:carried], values[:carried])
            for stack, value in zip(stacks, values[carried:], strict=True):
                stack[index] = value
        _store(table, targets[carried:], stacks)

    return step


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
