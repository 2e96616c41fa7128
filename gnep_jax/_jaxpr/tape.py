"""A jaxpr as one flat list of operations on numbered values, with nothing computed twice."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.walk import interpret, results_of


class Operation(NamedTuple):
    eqn: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Tape:
    """Players who each add up the same total share one value for it here."""

    def __init__(self, function: Traced) -> None:
        self.kinds: list[Any] = []  # the shape and type of each value
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        self.inputs = list(map(self._new, function.inputs))
        self.outputs = interpret(function, self.inputs, self._apply, self._constant)
        self.operations = self.needed(self.outputs)
        self._seen.clear()

    def shape(self, value: int) -> tuple[int, ...]:
        return self.kinds[value].shape

    def size(self, value: int) -> int:
        return self.kinds[value].size

    def needed(self, wanted: Iterable[int]) -> list[Operation]:
        live, found = set(wanted), []
        for operation in reversed(self.operations):
            if live.intersection(operation.outputs):
                live.update(operation.inputs)
                found.append(operation)
        return found[::-1]

    def reached(self, sources: Iterable[int]) -> set[int]:
        """The values that depend on any of `sources`."""
        found = set(sources)
        for operation in self.operations:
            if found.intersection(operation.inputs):
                found.update(operation.outputs)
        return found

    def run(
        self, inputs: Sequence[Any], wanted: Sequence[int], seen: Callable[[int, Any], Any]
    ) -> list[Any]:
        """The `wanted` values. Each result is replaced by what `seen` makes of it."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for eqn, operands, outputs in self.needed(wanted):
            results = results_of(eqn, [values[k] for k in operands])
            values.update({k: seen(k, result) for k, result in zip(outputs, results, strict=True)})
        return [values[k] for k in wanted]

    def _new(self, kind: Any) -> int:
        self.kinds.append(kind)
        return len(self.kinds) - 1

    def _constant(self, value: Any, kind: Any) -> int:
        plain = isinstance(kind.dtype, np.dtype)
        key = (kind, np.asarray(value).tobytes() if plain else id(value))
        if key not in self._seen:
            self._seen[key] = (self._new(kind),)
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _apply(self, eqn: JaxprEqn, operands: list[int]) -> Sequence[int]:
        inputs = tuple(operands)
        key: Hashable = (eqn.primitive, eqn.ctx, inputs, tuple(eqn.params.items()))
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self._seen:
            self._seen[key] = tuple(self._new(var.aval) for var in eqn.outvars)
            self.operations.append(Operation(eqn, inputs, self._seen[key]))
        return self._seen[key]
