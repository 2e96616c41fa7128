"""A game's KKT equations with their sparse Jacobian, evaluated together from one graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from gnep_jax._common.staging import Staged
from gnep_jax._linear.sparse.expressions.differentiate import jacobian
from gnep_jax._linear.sparse.expressions.flatten import Flattener
from gnep_jax._linear.sparse.expressions.graph import (
    CONSTANT,
    FIXED,
    VARYING,
    Graph,
    UnsupportedError,
)
from gnep_jax._linear.sparse.expressions.schedule import Schedule, as_index
from gnep_jax._linear.sparse.jacobian import JacobianPattern, X, Y
from gnep_jax._linear.sparse.links import TooDense
from gnep_jax._linear.sparse.tape import Tape

# From (x, y) to the function's results and the Jacobian's entries.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[list[np.ndarray] | None, np.ndarray]]

_MOST_OPERATIONS = 2e7  # each takes about 100 bytes while the graph is built


class GraphJacobian(JacobianPattern):
    """As `SparseJacobian`, but `function` may return more after the gradient and constraints.

    Raises `UnsupportedError` if x passes through a loop, a branch, a sort or a factorisation.
    """

    def __init__(
        self, function: Callable[..., Sequence[Array]], x: Any, y: Any, data: Any, limit: float
    ) -> None:
        closed = jax.make_jaxpr(function)(x, y, data)
        if closed.effects:
            raise UnsupportedError("it has side effects")
        tape, graph = Tape(closed), Graph(x.dtype, _MOST_OPERATIONS)
        point = [graph.inputs(part.size, VARYING) for part in (x, y)]
        flattener = Flattener(graph, tape, dict(zip(tape.inputs, point, strict=False)))
        with np.errstate(all="ignore"):
            results = flattener.outputs()
            dropped = np.unique(np.concatenate([np.zeros(0, np.intp), *graph.dropped]))
            entries, sums = jacobian(
                graph, np.concatenate(point), np.concatenate(results[:2]), limit
            )
        if len(entries.rows) > limit:
            raise TooDense(f"the Jacobian has {len(entries.rows):.2g} entries")
        super().__init__((x.size, y.size, sums), entries.rows, entries.columns)
        is_multiplier = [(v >= self.starts[Y]) & (v < self.starts[Y + 1]) for v in entries[:2]]
        self._is_curvature = ~is_multiplier[0] & ~is_multiplier[1]
        self.is_constant = bool((graph.stage[entries.nodes] < VARYING).all())

        leaves = flattener.leaves
        dropped = dropped[(graph.stage[dropped] > CONSTANT) | ~np.isfinite(graph.value[dropped])]
        outputs = [*results, entries.nodes, dropped]
        self._schedule = schedule = Schedule(graph, [*point, *leaves.values()], outputs)
        self._point = [as_index(schedule.place[nodes]) for nodes in point]
        self._leaves = [as_index(schedule.place[nodes]) for nodes in leaves.values()]
        *self._results, self._entries, self._dropped = (schedule.place[v] for v in outputs)

        def of_data(data: Any) -> list[Array]:
            return tape.run([None, None, *jax.tree.leaves(data)], list(leaves), lambda _, v: v)

        self._of_data = Staged(of_data, data, ())

    def bind(self, data: Any) -> Evaluate:
        """The results are None where they are not to be trusted: 0 times infinity is NaN."""
        values, steps = self._schedule.workspace(), self._schedule.steps
        for places, leaf in zip(self._leaves, self._of_data.bind(data)(), strict=True):
            values[places] = np.ravel(leaf)
        for step in steps[FIXED]:
            step(values)
        constant = self._read_entries(values) if self.is_constant else None

        def evaluate(x: np.ndarray, y: np.ndarray) -> tuple[list[np.ndarray] | None, np.ndarray]:
            values[self._point[X]], values[self._point[Y]] = x, y
            for step in steps[VARYING]:
                step(values)
            entries = self._read_entries(values) if constant is None else constant
            if not np.isfinite(values[self._dropped]).all():
                return None, entries
            return [values[places] for places in self._results], entries

        return evaluate

    def _read_entries(self, values: np.ndarray) -> np.ndarray:
        """Infinite curvature is dropped, as by `finite`."""
        entries = values[self._entries]
        if not (is_finite := np.isfinite(entries)).all():
            entries[~is_finite & self._is_curvature] = 0
        return entries
