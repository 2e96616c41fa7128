"""A function and its sparse Jacobian, evaluated together from one graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from gnep_jax._backends.graph.differentiate import jacobian
from gnep_jax._backends.graph.flatten import Flattener
from gnep_jax._backends.graph.graph import CONSTANT, FIXED, VARYING, Graph, UnsupportedError
from gnep_jax._backends.graph.schedule import Schedule, as_index
from gnep_jax._backends.sparse.links import TooDense
from gnep_jax._backends.staged import Staged
from gnep_jax._jaxpr.tape import Tape
from gnep_jax._jaxpr.traced import trace

# From the vectors to the function's results and the Jacobian's entries.
Evaluate = Callable[..., tuple[list[np.ndarray] | None, np.ndarray]]

_MOST_OPERATIONS = 2e7  # each takes about 100 bytes while the graph is built


class Evaluation:
    """`function(*vectors, data)` returns vectors. The first `len(vectors)` are differentiated.

    The Jacobian has entries at `rows` and `columns`, at most `limit` of them. Its last `sums` rows
    and columns are the long sums. Raises `UnsupportedError` if a vector passes through a loop, a
    branch, a sort or a factorisation.
    """

    def __init__(
        self, function: Callable[..., Sequence[Array]], vectors: Any, data: Any, limit: float
    ) -> None:
        traced, count = trace(function, *vectors, data), len(vectors)
        if traced.has_effects:
            raise UnsupportedError("it has side effects")
        tape, graph = Tape(traced), Graph(vectors[0].dtype, _MOST_OPERATIONS)
        point = [graph.inputs(vector.size, VARYING) for vector in vectors]
        flattener = Flattener(graph, tape, dict(zip(tape.inputs, point, strict=False)))
        with np.errstate(all="ignore"):
            results = flattener.outputs()
            dropped = np.unique(np.concatenate([np.zeros(0, np.intp), *graph.dropped]))
            entries, self.sums = jacobian(
                graph, np.concatenate(point), np.concatenate(results[:count]), limit
            )
        if len(entries.rows) > limit:
            raise TooDense(f"the Jacobian has {len(entries.rows):.2g} entries")
        self.rows, self.columns = entries.rows, entries.columns
        self.is_constant = bool((graph.stage[entries.nodes] < VARYING).all())

        leaves = flattener.leaves
        dropped = dropped[(graph.stage[dropped] > CONSTANT) | ~np.isfinite(graph.value[dropped])]
        outputs = [*results, entries.nodes, dropped]
        self._schedule = schedule = Schedule(graph, [*point, *leaves.values()], outputs)
        self._point = [as_index(schedule.place[nodes]) for nodes in point]
        self._leaves = [as_index(schedule.place[nodes]) for nodes in leaves.values()]
        *self._results, self._entries, self._dropped = (schedule.place[v] for v in outputs)

        def of_data(data: Any) -> list[Array]:
            inputs = [*[None] * count, *jax.tree.leaves(data)]
            return tape.run(inputs, list(leaves), lambda _, value: value)

        self._of_data = Staged(of_data, data, ())

    def bind(self, data: Any, clean: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Evaluate:
        """The entries pass through `clean`. If they are constant, they are one array throughout.

        The results are None where the graph has skipped a product of 0 with infinity or NaN.
        """
        values, steps = self._schedule.workspace(), self._schedule.steps
        for places, leaf in zip(self._leaves, self._of_data.bind(data)(), strict=True):
            values[places] = np.ravel(leaf)
        for step in steps[FIXED]:
            step(values)
        constant = clean(values[self._entries]) if self.is_constant else None

        def evaluate(*vectors: np.ndarray) -> tuple[list[np.ndarray] | None, np.ndarray]:
            for places, vector in zip(self._point, vectors, strict=True):
                values[places] = vector
            for step in steps[VARYING]:
                step(values)
            entries = clean(values[self._entries]) if constant is None else constant
            if not np.isfinite(values[self._dropped]).all():
                return None, entries
            return [values[places] for places in self._results], entries

        return evaluate
