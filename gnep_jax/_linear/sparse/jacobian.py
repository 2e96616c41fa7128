"""The sparse Jacobian of a function of (x, y) that returns (gradient, constraints).

Its rows are the gradient, the constraints and the long sums. Its columns are x, y and those sums.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import vstack

from gnep_jax._backends.graph.evaluation import Evaluate, Evaluation
from gnep_jax._backends.sparse.constants import Constants
from gnep_jax._backends.sparse.links import TooDense
from gnep_jax._backends.sparse.pattern import find_pattern
from gnep_jax._jaxpr.tape import Tape
from gnep_jax._jaxpr.traced import trace
from gnep_jax._jaxpr.walk import widest
from gnep_jax._linear.base import finite
from gnep_jax._linear.sparse.colouring import Colouring, pick

X, Y, SUMS = range(3)  # blocks of columns, and of the rows that go with them
# Each part is coloured alone, so that an infinite curvature spoils no other entries.
_PARTS = (((X, SUMS), (X, SUMS)), ((X, SUMS), (Y,)), ((Y,), (X, SUMS)))


class _Part(NamedTuple):
    tape: Tape
    is_constant: bool


class JacobianPattern:
    """Where the entries lie. `sizes` are those of the blocks, and `starts` where each begins."""

    def __init__(self, sizes: tuple[int, int, int], rows: np.ndarray, columns: np.ndarray) -> None:
        self.sizes, self.starts, self.size = sizes, np.cumsum([0, *sizes]), sum(sizes)
        self.rows, self.columns = rows, columns
        # The length of the longest chain of sums that are made of each other.
        _, outer, inner = self.block(SUMS, SUMS)
        self.depth, reached = 0, np.ones(sizes[SUMS], bool)
        while reached.any():
            self.depth += 1
            reached = np.bincount(outer, reached[inner], len(reached)) > 0

    def block(self, down: int, across: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers of one block's entries, and their rows and columns within it."""
        rows, columns = self.rows - self.starts[down], self.columns - self.starts[across]
        inside = (rows >= 0) & (rows < self.sizes[down])
        places = np.flatnonzero(inside & (columns >= 0) & (columns < self.sizes[across]))
        return places, rows[places], columns[places]


class GraphJacobian(JacobianPattern):
    """For the host, from a graph of scalars. `function` may return more than the two blocks."""

    def __init__(
        self, function: Callable[..., Sequence[Array]], x: Any, y: Any, data: Any, limit: float
    ) -> None:
        self._graph = graph = Evaluation(function, (x, y), data, limit)
        super().__init__((x.size, y.size, graph.sums), graph.rows, graph.columns)
        first, stop = self.starts[Y : Y + 2]
        is_multiplier = [(v >= first) & (v < stop) for v in (graph.rows, graph.columns)]
        self._is_curvature = ~is_multiplier[0] & ~is_multiplier[1]
        self.is_constant = graph.is_constant

    def bind(self, data: Any) -> Evaluate:
        return self._graph.bind(data, self._without_infinite_curvature)

    def _without_infinite_curvature(self, entries: np.ndarray) -> np.ndarray:
        if not (is_finite := np.isfinite(entries)).all():
            entries[~is_finite & self._is_curvature] = 0
        return entries


class SparseJacobian(JacobianPattern):
    """By coloured products. `function(x, y, data)` is traced for arrays like these.

    `limit` bounds the entries.
    """

    def __init__(
        self, function: Callable[..., tuple[Array, Array]], x: Any, y: Any, data: Any, limit: float
    ) -> None:
        def change(x: Array, y: Array, data: Any, dx: Array, dy: Array) -> tuple[Array, Array]:
            return jax.linearize(lambda x, y: function(x, y, data), x, y)[1](dx, dy)

        traced = trace(change, x, y, data, x, y)
        self.dtype, self._like, self._each = x.dtype, (x, y, data), widest(traced)
        self._tape = tape = Tape(traced)
        outputs, definitions, self._sums = find_pattern(
            Constants(tape, {}), tape.inputs[-2:], limit
        )
        sizes = (x.size, y.size, definitions.shape[0])
        spans = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        whole = vstack([*outputs, definitions], format="csr")
        if whole.nnz > limit:
            raise TooDense(f"the Jacobian has {whole.nnz:.2g} entries")
        self._colourings, rows, columns = [], [], []
        for blocks in _PARTS:
            down, across = (np.concatenate([spans[k] for k in side]) for side in blocks)
            colouring = Colouring(whole[down][:, across].tocoo())
            if colouring.numbers > 8 * limit:
                raise TooDense(f"the Jacobian needs {sum(colouring.counts)} colours")
            self._colourings.append(colouring)
            rows.append(down[colouring.rows])
            columns.append(across[colouring.columns])
        super().__init__(sizes, *(np.concatenate(v).astype(np.int32) for v in (rows, columns)))
        self._part = cache(self._traced_part)

    def constant_parts(self, data: Any) -> dict[int, Array]:
        """The entries that do not depend on the point, to be formed once, outside any loop."""
        x, y = (jnp.zeros(size, self.dtype) for size in self.sizes[:2])
        steady = [k for k in range(len(_PARTS)) if self._part(k).is_constant]
        return {k: self._entries(k, x, y, data) for k in steady}

    def entries(self, x: Array, y: Array, data: Any, known: dict[int, Array]) -> Array:
        """The values at `rows` and `columns`."""
        parts = range(len(_PARTS))
        return jnp.concatenate(
            [known[k] if k in known else self._entries(k, x, y, data) for k in parts]
        )

    def _entries(self, part: int, *inputs: Any) -> Array:
        tape = self._part(part).tape
        return tape.run(jax.tree.leaves(inputs), tape.outputs, lambda _, value: value)[0]

    def _traced_part(self, part: int) -> _Part:
        def entries(*inputs: Any) -> Array:
            down, across = _PARTS[part]
            product = partial(self._product, down, across, jax.tree.leaves(inputs))
            found = self._colourings[part].entries(product, self.dtype, self._each)
            return finite(found) if part == 0 else found

        tape = Tape(trace(entries, *self._like))
        return _Part(tape, tape.outputs[0] not in tape.reached(tape.inputs[:2]))

    def _product(
        self, down: tuple[int, ...], across: tuple[int, ...], inputs: list[Any], vector: Array
    ) -> Array:
        """Some blocks of rows times a vector over some blocks of columns."""
        tangents = [jnp.zeros(size, self.dtype) for size in self.sizes]
        pieces = jnp.split(vector, np.cumsum([self.sizes[k] for k in across])[:-1])
        for block, piece in zip(across, pieces, strict=True):
            tangents[block] = piece
        firsts = np.cumsum([0, *map(len, self._sums.values())])
        offsets, defined = dict(zip(self._sums, firsts, strict=False)), {}

        def replaced(name: int, value: Array) -> Array:
            if name not in self._sums:
                return value
            kept = self._sums[name]
            defined[name] = pick(value.ravel(), kept).astype(self.dtype)
            places = np.arange(value.size)
            places[kept] = value.size + offsets[name] + np.arange(len(kept))
            both = jnp.concatenate([value.ravel(), tangents[SUMS].astype(value.dtype)])
            return pick(both, places).reshape(value.shape)

        sums = list(self._sums) if SUMS in down else []
        wanted = [self._tape.outputs[down[0]], *sums]
        first = self._tape.run([*inputs, *tangents[:SUMS]], wanted, replaced)[0]
        return jnp.concatenate([first, *(defined[name] for name in sums)])
