"""A jaxpr as a list of NumPy calls on a table of values, with its loops and branches."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._backends.numpy import indexing, matrices, operations
from gnep_jax._jaxpr.probes import log
from gnep_jax._jaxpr.traced import Kind, Traced
from gnep_jax._jaxpr.walk import (
    any_callee,
    bind,
    inner_functions,
    interpret,
    operand_kinds,
    result_kinds,
    scan_counts,
    settings,
)

_RULES = operations.RULES | indexing.RULES | matrices.RULES
_DTYPES = frozenset(map(np.dtype, "? f4 f8 i1 i2 i4 i8 u1 u2 u4 u8".split()))  # noqa: SIM905

# Work is counted in operations on small arrays, and not timed, so that every run does the same.
_NUMBERS_PER_OPERATION = 500
_OPERATIONS_PER_JAX_CALL = 50
_OPERATIONS_PER_COMPILED_ONE = 1000  # take as long as XLA does to compile one
_MOST_NUMBERS = 2**25  # in one array: XLA may never have to form a larger one
_LARGE = 2**13  # numbers: such an array is let go after its last use

Table = list[Any]
Step = Callable[[Table], None]
_WORK_LEFT = 0  # its place in the table


class NotWorthItError(Exception):
    """The function is better compiled."""


def report_fault() -> None:
    """Log the exception at hand. A fault of ours must not cost the user the answer."""
    log.warning("gnep_jax: a function is left to XLA. Please report why:", exc_info=True)


class Program:
    """It gives up once its runs together have taken about as long as compiling would.

    The first inputs may be `fixed` for many runs: `bind` does the work that needs no others.
    It is refused if its arrays together hold more than `most_numbers`.
    """

    def __init__(self, function: Traced, fixed: int = 0, most_numbers: float = math.inf) -> None:
        if function.has_effects:
            raise NotWorthItError
        self._constants: Table = [0]
        self._large: set[int] = set()
        self._operations, self._numbers_left = 0, most_numbers
        places = self._places(function.inputs)
        self._fixed_inputs, self._inputs = places[:fixed], places[fixed:]
        with np.errstate(all="ignore"):
            self._main = _Block(self, function, places, set(self._fixed_inputs))
        # By a result's number, its place in a bound table.
        self.fixed_results = {
            k: place for k, place in enumerate(self._main.outputs) if self._main.is_fixed(place)
        }
        self._work_left = _OPERATIONS_PER_COMPILED_ONE * self._operations
        self._last_work = 0

    def __call__(self, *inputs: np.ndarray) -> list[Any]:
        return self.run(self.bind(), inputs)

    def bind(self, *fixed: np.ndarray) -> Table:
        table = self._constants.copy()
        _store(table, self._fixed_inputs, fixed)
        _guarded(self._main.prepare, table)
        return table

    def run(self, bound: Table, inputs: Sequence[np.ndarray]) -> list[Any]:
        table = bound.copy()
        table[_WORK_LEFT] = before = self._work_left
        _store(table, self._inputs, inputs)
        results = _guarded(self._main.run, table)
        self._last_work, self._work_left = before - table[_WORK_LEFT], table[_WORK_LEFT]
        return results

    def can_run(self, times: int) -> bool:
        return times * self._last_work <= self._work_left

    def _places(self, kinds: Sequence[Kind]) -> list[int]:
        """New places in the table, for values that only a run can tell."""
        first = len(self._constants)
        for kind in kinds:
            self._numbers_left -= _checked(kind).size
            if self._numbers_left < 0:
                raise NotWorthItError
            if kind.size >= _LARGE:
                self._large.add(len(self._constants))
            self._constants.append(None)
        return list(range(first, len(self._constants)))

    def _constant(self, value: Any, kind: Any) -> int:
        self._constants.append(np.asarray(value, _checked(kind).dtype)[()])
        return len(self._constants) - 1


def _guarded(run: Callable[[Table], Any], table: Table) -> Any:
    """NaN and infinity raise nothing, as in JAX. Whatever does raise is left to JAX."""
    try:
        with np.errstate(all="ignore"):
            return run(table)
    except (NotWorthItError, MemoryError, jax.errors.JaxRuntimeError):
        raise NotWorthItError from None
    except Exception:
        report_fault()
        raise NotWorthItError from None


def _checked(kind: Any) -> Any:
    if getattr(kind, "dtype", None) not in _DTYPES or kind.size > _MOST_NUMBERS:
        raise NotWorthItError
    return kind


class _Planned(NamedTuple):
    step: Step
    sources: list[int]
    targets: list[int]
    work: float


class _Block:
    """The steps of one jaxpr, which reads its inputs from `places`.

    Nothing is computed twice, or unless a result needs it. With `fixed` places, the steps that
    read no others are set apart, for `prepare`.
    """

    def __init__(
        self,
        program: Program,
        function: Traced,
        places: Sequence[int],
        fixed: set[int] | None = None,
    ) -> None:
        self._program, self._fixed = program, fixed
        self._planned: list[_Planned] = []
        self._seen: dict[Hashable, Any] = {}
        self.outputs = self._inline(function, places)
        needed, setup, steps = set(self.outputs), list[_Planned](), list[_Planned]()
        for planned in reversed(self._planned):
            if needed.intersection(planned.targets):
                needed.update(planned.sources)
                (setup if self.is_fixed(planned.targets[0]) else steps).append(planned)
        read_later = [place for planned in steps for place in planned.sources]
        self._setup = self._in_order(setup, [*self.outputs, *read_later])
        self._steps = self._in_order(steps, self.outputs)
        self._work = 1 + sum(planned.work for planned in steps)
        self._planned.clear()
        self._seen.clear()

    def prepare(self, table: Table) -> None:
        for step in self._setup:
            step(table)

    def run(self, table: Table) -> list[Any]:
        table[_WORK_LEFT] -= self._work
        if table[_WORK_LEFT] < 0:
            raise NotWorthItError
        for step in self._steps:
            step(table)
        return [table[place] for place in self.outputs]

    def is_fixed(self, place: int) -> bool:
        fixed, is_constant = self._fixed, self._program._constants[place] is not None
        return is_constant or (fixed is not None and place in fixed)

    def _in_order(self, backwards: list[_Planned], kept: Iterable[int]) -> list[Step]:
        """The steps, with those that let go of each large array after its last use."""
        made = {place for planned in backwards for place in planned.targets}
        unreleased, steps = (made & self._program._large).difference(kept), list[Step]()
        for planned in backwards:
            if last_read := unreleased.intersection(planned.sources):
                unreleased -= last_read
                steps.append(_release(list(last_read)))
            steps.append(planned.step)
        return steps[::-1]

    def _inline(self, function: Traced, places: Sequence[int]) -> list[int]:
        # `_add` enters calls itself, so that a repeated call is walked through once.
        return interpret(function, places, self._add_once, self._constant, lambda *_: None)

    def _constant(self, value: Any, kind: Kind) -> int:
        if _checked(kind).size >= _LARGE:
            return self._program._constant(value, kind)
        key = kind.dtype, kind.shape, np.asarray(value, kind.dtype).tobytes()
        if key not in self._seen:
            self._seen[key] = self._program._constant(value, kind)
        return self._seen[key]

    def _add_once(self, eqn: JaxprEqn, sources: list[int]) -> list[int]:
        self._program._operations += 1
        key = eqn.primitive, *sources, *eqn.params.items()
        try:
            found = self._seen.get(key)
        except TypeError:  # a setting that cannot be hashed
            return self._add(eqn, sources)
        if found is None:
            found = self._seen[key] = self._add(eqn, sources)
        return found

    def _add(self, eqn: JaxprEqn, sources: list[int]) -> list[int]:
        program, name = self._program, eqn.primitive.name
        if call := any_callee(eqn, sources):
            return self._inline(*call)
        if name in _CONTROL:
            targets = program._places(result_kinds(eqn))
            step = _CONTROL[name](program, eqn, sources, targets)
            self._planned.append(_Planned(step, sources, targets, 0))
            return targets
        function = in_numpy(eqn)
        if function is operations.same:
            return sources
        targets = program._places(result_kinds(eqn))
        step = _step(function or _in_jax(eqn), sources, targets, eqn.primitive.multiple_results)
        is_constant = all(program._constants[source] is not None for source in sources)
        if function and is_constant and program._large.isdisjoint(targets):
            step(program._constants)
            return targets
        if self._fixed is not None and all(map(self.is_fixed, sources)):
            self._fixed.update(targets)
        kinds = operand_kinds(eqn) + result_kinds(eqn)
        work = max((kind.size for kind in kinds), default=0) / _NUMBERS_PER_OPERATION
        work += 1 if function else _OPERATIONS_PER_JAX_CALL
        self._planned.append(_Planned(step, sources, targets, work))
        return targets


def in_numpy(eqn: JaxprEqn) -> operations.Function | None:
    if eqn.primitive.name == "empty2":
        (kind,) = result_kinds(eqn)
        return lambda: np.zeros(kind.shape, kind.dtype)
    try:
        return _RULES[eqn.primitive.name](operand_kinds(eqn), **settings(eqn))
    except (KeyError, TypeError):  # an operation or a setting that is not known here
        return None


def _in_jax(eqn: JaxprEqn) -> operations.Function:
    """JAX compiles this one operation, if it is ever reached."""
    if any(inner_functions(eqn)) and not eqn.primitive.name.startswith("scatter"):
        raise NotWorthItError  # it would compile each operation inside, one by one

    def apply(*operands: Any) -> Any:
        results = bind(eqn, *operands)
        return jax.tree.map(np.asarray, results)

    return apply


def _step(
    function: operations.Function, sources: list[int], targets: list[int], many: bool
) -> Step:
    if many:
        return lambda table: _store(table, targets, function(*(table[k] for k in sources)))
    (target,), first, last = targets, *(sources[:1] + sources[-1:] or [0, 0])
    read = itemgetter(*sources) if len(sources) > 2 else lambda table: ()

    def unary(table: Table) -> None:
        table[target] = function(table[first])

    def binary(table: Table) -> None:
        table[target] = function(table[first], table[last])

    def general(table: Table) -> None:
        table[target] = function(*read(table))

    return {1: unary, 2: binary}.get(len(sources), general)


def _release(places: list[int]) -> Step:
    return lambda table: _store(table, places, [None] * len(places))


def _store(table: Table, places: Sequence[int], values: Sequence[Any]) -> None:
    for place, value in zip(places, values, strict=True):
        table[place] = value


def _cond(program: Program, eqn: JaxprEqn, sources: list[int], targets: list[int]) -> Step:
    branches = [
        _Block(program, Traced.of(branch), sources[1:]) for branch in eqn.params["branches"]
    ]
    return lambda table: _store(table, targets, branches[table[sources[0]]].run(table))


def _while(program: Program, eqn: JaxprEqn, sources: list[int], targets: list[int]) -> Step:
    first, last = eqn.params["cond_nconsts"], len(sources) - len(targets)
    test = _Block(program, Traced.of(eqn.params["cond_jaxpr"]), sources[:first] + targets)
    body = _Block(program, Traced.of(eqn.params["body_jaxpr"]), sources[first:last] + targets)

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
    function, length = Traced.of(eqn.params["jaxpr"]), eqn.params["length"]
    whole, carried = scan_counts(eqn)
    items = program._places(function.inputs[whole:])
    body = _Block(program, function, sources[: whole - carried] + targets[:carried] + items)
    kinds = result_kinds(eqn)[carried:]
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
