"""Products with the blocks of a sparse Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from gnep_jax._common.namespaces import namespace_of
from gnep_jax._linear.sparse.colouring import pick
from gnep_jax._linear.sparse.host import with_values
from gnep_jax._linear.sparse.jacobian import SUMS, JacobianPattern

_GROWTH = 3  # rows whose lengths lie within this factor are padded alike


class _Block:
    """For JAX, by gathers alone: scatters are slow on CPUs. Rows of similar length form a table."""

    def __init__(
        self, places: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> None:
        height, self.is_empty = shape[0], not len(places)
        order = np.argsort(rows, kind="stable")
        length = np.bincount(rows, minlength=height)
        first = np.cumsum(length) - length
        label = np.ceil(np.log(np.maximum(length, 1)) / np.log(_GROWTH) - 1e-9) - (length == 0)
        self.tables, self.position = [], np.zeros(height, np.int32)
        filled = 1  # empty rows read a leading 0
        for kind in np.unique(label[length > 0]):
            members = np.flatnonzero(label == kind)
            offset = np.arange(length[members].max())
            chosen = order[first[members, None] + np.minimum(offset, length[members, None] - 1)]
            self.tables.append((places[chosen], columns[chosen], offset < length[members, None]))
            self.position[members] = filled + np.arange(len(members))
            filled += len(members)

    def times(self, entries: Array, change: Callable[[Array], Array], vector: Array) -> Array:
        totals = [
            jnp.where(used, change(pick(entries, places)) * pick(vector, columns), 0).sum(axis=1)
            for places, columns, used in self.tables
        ]
        return pick(jnp.concatenate([jnp.zeros(1, vector.dtype), *totals]), self.position)


class _HostBlock:
    """For NumPy. It keeps the matrices of the last entries, as a constant Jacobian's stay."""

    def __init__(
        self, places: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> None:
        self._places, self.is_empty = csr_array((places, (rows, columns)), shape), not len(places)
        self._last: dict[Any, tuple[np.ndarray, csr_array]] = {}

    def times(self, entries: Any, change: Callable[[Any], Any], vector: Any) -> Any:
        known, matrix = self._last.get(change, (None, self._places))
        if known is not entries:
            matrix = with_values(self._places, change(entries[self._places.data]))
            self._last[change] = entries, matrix
        return matrix @ vector


def _same(entries: Array) -> Array:
    return entries


class Products:
    """With `change=abs`, an entry that passes through a sum counts by the size of its terms."""

    def __init__(self, jacobian: JacobianPattern, on_host: bool = False) -> None:
        self.jacobian: Any = jacobian
        self._kind, self._block = _HostBlock if on_host else _Block, cache(self._built)

    def times(
        self,
        entries: Array,
        down: int,
        across: int,
        vector: Array,
        change: Callable[[Array], Array] = _same,
        transposed: bool = False,
    ) -> Array:
        """The block (`down`, `across`) of the Jacobian or of its transpose, times `vector`."""
        found = self._block(down, across, transposed).times(entries, change, vector)
        if not (reads := self._block(down, SUMS, transposed)).is_empty:
            sums = self.sums(entries, across, vector, change, transposed)
            found += reads.times(entries, change, sums)
        return found

    def sums(
        self,
        entries: Array,
        across: int,
        vector: Array,
        change: Callable[[Array], Array] = _same,
        transposed: bool = False,
    ) -> Array:
        first = self._block(SUMS, across, transposed).times(entries, change, vector)
        if self.jacobian.depth <= 1:
            return first
        nested = self._block(SUMS, SUMS, transposed)
        return namespace_of(first).fori_loop(
            self.jacobian.depth - 1,
            lambda _, sums: first + nested.times(entries, change, sums),
            first,
        )

    def _built(self, down: int, across: int, transposed: bool) -> _Block | _HostBlock:
        if transposed:
            places, columns, rows = self.jacobian.block(across, down)
        else:
            places, rows, columns = self.jacobian.block(down, across)
        sizes = self.jacobian.sizes
        return self._kind(places, rows, columns, (sizes[down], sizes[across]))
