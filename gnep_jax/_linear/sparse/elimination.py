"""Sparse factors on the host: one ordering for all steps, with every pivot on the diagonal.

SciPy's SuperLU takes any matrix. QDLDL, if it is installed, is quicker on symmetric ones.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csc_matrix
from scipy.sparse.linalg import splu

from gnep_jax._linear.sparse import ordering
from gnep_jax._linear.sparse.host import with_values

# From a right-hand side, and whether to transpose, to the solution.
Inverse = Callable[[np.ndarray, bool], np.ndarray]

_WIDE = 50  # operations for each entry of the factors, from which SuperLU's panels pay,
_BLOCKED = 300  # and from which they beat QDLDL
_ROUNDING = 1e-12


def on_diagonal(matrix: csc_array, wide: bool = False) -> Any:
    """SuperLU's factors in the given order, or None if the matrix is singular."""
    panels = {} if wide else {"relax": 1, "panel_size": 1}
    with suppress(RuntimeError):
        return splu(matrix, "NATURAL", 0, options={"SymmetricMode": True}, **panels)
    return None


def inverse_from(lu: Any) -> Inverse | None:
    return None if lu is None else lambda rhs, transposed: lu.solve(rhs, "NT"[transposed])


class Elimination:
    """For matrices with entries at `rows` and `columns`, and then a diagonal.

    `signs` are those that the pivots should have. A matrix whose diagonal blocks are definite
    with these signs can be eliminated in any order (Vanderbei, 1995).
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray, limit: float, sums: int = 0
    ) -> None:
        self.signs, self.size = signs, len(signs)
        neighbours = ordering.graph(rows, columns, self.size)
        self.order, self.cost = ordering.cheapest(neighbours, sums, limit)
        self.is_wide = self.cost.operations > _WIDE * self.cost.entries
        self.place = place = np.argsort(self.order)
        pivots = place * (self.size + 1)
        keys = np.concatenate([place[columns] * self.size + place[rows], pivots])
        self._keys, first = np.unique(keys, return_index=True)
        self._arrangement = np.minimum(first, len(rows))
        self._diagonal = np.searchsorted(self._keys, pivots)
        blank = np.zeros(len(self._keys)), *self._compressed(self._keys)
        self._blank = csc_array(blank, shape=(self.size, self.size))
        self._blank.has_canonical_format = True
        self._idle: list[Any] = []

    def matrix(self, entries: np.ndarray, diagonal: np.ndarray) -> csc_array:
        """In the order of elimination."""
        values = np.append(entries, 0)[self._arrangement]
        values[self._diagonal] += diagonal
        return with_values(self._blank, values)

    def factor(self, matrix: csc_array) -> Inverse | None:
        """None stands for a matrix that has no factors."""
        if not np.isfinite(matrix.data).all():
            return None
        if self._triangles is not None:
            upper, lower = (matrix.data[places] for places in self._triangles[:2])
            if (np.abs(upper - lower) <= _ROUNDING * np.abs(upper)).all():
                return _Symmetric(upper, self._triangles[2], self._idle)
        return inverse_from(on_diagonal(matrix, self.is_wide))

    def pivots(self, matrix: csc_array) -> np.ndarray | None:
        """Those of a symmetric matrix, by unknown, or None if it is singular."""
        lu = on_diagonal(matrix, self.is_wide)
        return None if lu is None else lu.U.diagonal()[lu.perm_c][self.place]

    def _compressed(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = np.searchsorted(keys, np.arange(self.size + 1) * self.size)
        return (keys % self.size).astype(np.int32), starts.astype(np.int32)

    @cached_property
    def _triangles(self) -> tuple[np.ndarray, np.ndarray, Any] | None:
        """Where the upper entries and their mirror images lie, if QDLDL may be of use."""
        columns, rows = np.divmod(self._keys, self.size)
        mirrored = rows * self.size + columns
        suits = self.cost.operations <= _BLOCKED * self.cost.entries and _has_qdldl()
        if not suits or not np.array_equal(np.sort(mirrored), self._keys):
            return None
        upper = np.flatnonzero(rows <= columns)
        lower = np.searchsorted(self._keys, mirrored[upper])
        return upper, lower, self._compressed(self._keys[upper])


def _has_qdldl() -> bool:
    with suppress(ImportError):
        import qdldl  # noqa: F401

        return True
    return False


class _Symmetric:
    """QDLDL's factors. Its solver holds the symbolic analysis, and goes back among the `idle`."""

    def __init__(self, upper: np.ndarray, layout: Any, idle: list[Any]) -> None:
        import qdldl

        try:
            self.solver, matrix = idle.pop()
        except IndexError:
            identity = np.zeros_like(upper)
            identity[layout[1][1:] - 1] = 1
            matrix = csc_matrix((identity, *layout), shape=(len(layout[1]) - 1,) * 2)
            self.solver = qdldl.Solver(matrix, upper=True)
        matrix.data = upper
        self.solver.update(matrix, upper=True)
        weakref.finalize(self, idle.append, (self.solver, matrix))

    def __call__(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return self.solver.solve(rhs)
