"""A graph as a few calls of NumPy: one for each operation and level, on one array of values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gnep_jax._backends.graph.graph import (
    CONSTANT,
    FIXED,
    VARYING,
    Graph,
    Nodes,
    Operation,
    part_of,
)

Step = Callable[[np.ndarray], None]

_MANY_TERMS = 1000  # from here on SciPy's product repays its overhead


class Schedule:
    """`inputs` and `outputs` are arrays of nodes. Their values lie at `place[nodes]`."""

    def __init__(self, graph: Graph, inputs: Sequence[Nodes], outputs: Sequence[Nodes]) -> None:
        is_needed = np.zeros(graph.size, bool)
        for nodes in (*inputs, *outputs):
            is_needed[nodes] = True
        groups = defaultdict(list)
        for batch in reversed(graph.batches):
            stages = graph.stage[batch.results] * is_needed[batch.results]
            for stage in (FIXED, VARYING):
                if (chosen := stages == stage).any():
                    part = part_of(batch, chosen)
                    groups[stage, batch.level, batch.operation, len(part[1])].append(part)
                    for nodes in part[1]:
                        is_needed[nodes] = True

        # The results of one call lie side by side, so that it can write them in place.
        keys = sorted(groups, key=lambda key: key[:2])
        constants = np.flatnonzero(is_needed & (graph.stage[: graph.size] == CONSTANT))
        order = np.concatenate([constants, *inputs, *(p[0] for key in keys for p in groups[key])])
        self.place = np.zeros(graph.size, np.intp)
        self.place[order] = np.arange(len(order))
        self._constants, self._size = graph.value[constants], len(order)
        self.steps: dict[int, list[Step]] = {FIXED: [], VARYING: []}
        for key in keys:
            self.steps[key[0]].append(self._step(key[2], groups[key]))

    def workspace(self) -> np.ndarray:
        values = np.empty(self._size, self._constants.dtype)
        values[: len(self._constants)] = self._constants
        return values

    def _step(self, operation: Operation, parts: list[Any]) -> Step:
        results, operands, owners = zip(*parts, strict=True)
        starts = np.cumsum([0, *map(len, results)])
        first = int(self.place[results[0][0]])
        target = slice(first, first + int(starts[-1]))
        sources = [self.place[np.concatenate(nodes)] for nodes in zip(*operands, strict=True)]
        if owners[0] is None:
            return _elementwise(operation.function, target, list(map(as_index, sources)))
        joined = np.concatenate([each + start for each, start in zip(owners, starts, strict=False)])
        if len(joined) < _MANY_TERMS or sources[0].max() >= len(self._constants):
            return _sum_of_products(target, joined, *map(as_index, sources))
        entries = self._constants[sources[0]], (joined, sources[1])
        matrix = csr_array(entries, shape=(starts[-1], self._size))

        def product(values: np.ndarray) -> None:
            values[target] = matrix @ values

        return product


def as_index(places: Nodes) -> Any:
    """A slice, if the places are consecutive: it needs no copy."""
    if len(places) and places[-1] - places[0] == len(places) - 1 and (np.diff(places) == 1).all():
        return slice(int(places[0]), int(places[-1]) + 1)
    return places


def _elementwise(function: Callable[..., Any], target: slice, sources: list[Any]) -> Step:
    first, last = sources[0], sources[-1]

    def binary(values: np.ndarray) -> None:
        function(values[first], values[last], values[target])

    def general(values: np.ndarray) -> None:
        values[target] = function(*[values[places] for places in sources])

    return binary if function in (np.add, np.subtract, np.multiply) else general


def _sum_of_products(target: slice, owners: Nodes, first: Any, second: Any) -> Step:
    def step(values: np.ndarray) -> None:
        values[target] = np.bincount(owners, values[first] * values[second])

    return step
