"""Negative curvature in each player's own block, from the signs of a sparse matrix's pivots."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from gnep_jax._linear.sparse.elimination import Elimination
from gnep_jax._linear.sparse.jacobian import SUMS, JacobianPattern, X, Y

_STIFFEST = 1e6  # a constraint's weight: beyond it, rounding would decide the signs
_GROWTH = 4  # from one trial shift to the next


class _Columns(NamedTuple):
    """A sparse matrix U with a row for each variable, whose columns each belong to one player."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    owners: np.ndarray

    def squared_norms(self) -> np.ndarray:
        return np.bincount(self.columns, self.values**2, len(self.owners))


class OwnBlocks:
    """`owner` is each variable's player, and `holder` each constraint's, or -1 if it is common."""

    def __init__(self, jacobian: JacobianPattern, owner: np.ndarray, holder: np.ndarray) -> None:
        self.jacobian, self.owner, self.holder = jacobian, owner.astype(np.int64), holder
        self.players = int(owner.max()) + 1
        places, rows, columns = jacobian.block(X, X)
        self._own = [v[owner[rows] == owner[columns]] for v in (places, rows, columns)]
        self._slopes = jacobian.block(Y, X)
        self._last: tuple[np.ndarray, np.ndarray, Elimination] | None = None

    def shifts(self, floor: float, *arrays: Any) -> np.ndarray:
        """For each variable, a diagonal that makes its player's block positive definite.

        `arrays` are the Jacobian's entries, the step's `Terms`, and each variable's share.
        """
        entries, diagonal, weights, gradient, length, share = arrays
        n, (places, rows, columns) = len(length), self._own
        if not all(np.isfinite(a).all() for a in (entries, diagonal, weights, gradient, length)):
            return np.zeros(n)
        half = entries[places] * length[columns] / gradient[rows] / 2
        rising, falling = self._through_sums(entries, gradient, length)

        # Gershgorin's discs clear most players with no factorisation.
        terms = np.where(rows == columns, half, -np.abs(half))
        least = diagonal + floor + np.bincount(rows, terms, n) + np.bincount(columns, terms, n)
        sizes = np.abs(falling.values)
        least -= np.bincount(
            falling.rows, sizes * np.bincount(falling.columns, sizes)[falling.columns], n
        )
        if least.min() >= 0:
            return np.zeros(n)

        # A block is B + Σ ±UUᵀ. It is positive definite just if [[B, U], [Uᵀ, ∓I]] has no more
        # negative pivots than those of its -I.
        stiff = self._constraints(entries, weights, share * length / gradient)
        parts, players, pivots = [(rows, columns, half)], [self.owner], [diagonal + floor]
        for part, sign in ((rising, -1.0), (falling, 1.0), (stiff, -1.0)):
            parts.append((part.rows, part.columns + sum(map(len, players)), part.values))
            players.append(part.owners)
            pivots.append(np.full(len(part.owners), sign))
        player, pivot = np.concatenate(players), np.concatenate(pivots)
        rows, columns, half = map(np.concatenate, zip(*parts, strict=True))
        elimination, values = self._symmetric(rows, columns, half, len(pivot))
        expected = np.bincount(player[n:], pivot[n:] < 0, self.players)
        shift, doubted = np.zeros(self.players), np.bincount(self.owner, least < 0) > 0
        while doubted.any() and shift.max() < -least.min():
            shifted = np.append(pivot[:n] + shift[self.owner], pivot[n:])
            if (found := elimination.pivots(elimination.matrix(values, shifted))) is not None:
                doubted &= np.bincount(player, found < 0) > expected
            shift = np.where(doubted, _GROWTH * np.maximum(shift, floor), shift)
        return shift[self.owner]

    def _symmetric(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int
    ) -> tuple[Elimination, np.ndarray]:
        """A matrix plus its transpose. The order of elimination is kept while the pattern is."""
        keys, last = np.append(rows * size + columns, columns * size + rows), self._last
        if last is None or not np.array_equal(keys, last[0]):
            distinct, entry = np.unique(keys, return_inverse=True)
            last = keys, entry, Elimination(*np.divmod(distinct, size), np.ones(size), np.inf)
            self._last = last
        return last[2], np.bincount(last[1], np.append(values, values))

    def _block(self, entries: np.ndarray, down: int, across: int) -> csr_array:
        (places, rows, columns), sizes = self.jacobian.block(down, across), self.jacobian.sizes
        return csr_array((entries[places], (rows, columns)), shape=(sizes[down], sizes[across]))

    def _sums(self, entries: np.ndarray) -> csr_array:
        """The derivatives of the sums in x."""
        found = first = self._block(entries, SUMS, X)
        for _ in range(self.jacobian.depth - 1):
            found = first + self._block(entries, SUMS, SUMS) @ found
        return found

    def _through_sums(
        self, entries: np.ndarray, gradient: np.ndarray, length: np.ndarray
    ) -> tuple[_Columns, _Columns]:
        """U and V, where UUᵀ - VVᵀ is the curvature that passes through sums."""
        if not self.jacobian.depth:
            none = np.zeros(0, np.int64)
            return (_Columns(none, none, np.zeros(0), none),) * 2
        reads = (diags_array(1 / gradient) @ self._block(entries, X, SUMS)).tocoo()
        adds = (diags_array(length) @ self._sums(entries).T).tocoo()
        # Both factors on one pattern: L Rᵀ has the symmetric part UUᵀ - VVᵀ for U, V = (L ± R) / 2.
        keys = [
            part.coords[0] * np.int64(reads.shape[1]) + part.coords[1] for part in (reads, adds)
        ]
        distinct, entry = np.unique(np.concatenate(keys), return_inverse=True)
        left = self._by_player(
            *np.divmod(distinct, reads.shape[1]),
            np.bincount(entry[: reads.nnz], reads.data, len(distinct)),
        )
        right = left._replace(values=np.bincount(entry[reads.nnz :], adds.data, len(distinct)))
        a, b = left.squared_norms(), right.squared_norms()
        both = (a > 0) & (b > 0)
        ratio = (np.where(both, b, 1) / np.where(both, a, 1)) ** 0.25
        first = left.values * (both * ratio)[left.columns] / 2
        second = right.values * (both / ratio)[left.columns] / 2
        return left._replace(values=first + second), left._replace(values=first - second)

    def _constraints(
        self, entries: np.ndarray, weights: np.ndarray, softness: np.ndarray
    ) -> _Columns:
        """U, where UUᵀ is the constraints' part of each player's block."""
        places, constraints, variables = self._slopes
        slopes = entries[places]
        if self.jacobian.depth:
            whole = self._block(entries, Y, X) + self._block(entries, Y, SUMS) @ self._sums(entries)
            (constraints, variables), slopes = (whole := whole.tocoo()).coords, whole.data
        holder = self.holder[constraints]
        paid = (holder < 0) | (holder == self.owner[variables])
        values = slopes * np.sqrt(softness[variables] * weights[constraints])
        stiff = self._by_player(variables[paid], constraints[paid], values[paid])
        excess = np.maximum(stiff.squared_norms() / _STIFFEST, 1)
        return stiff._replace(values=stiff.values / np.sqrt(excess)[stiff.columns])

    def _by_player(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> _Columns:
        """The matrix with each column split into one for each player."""
        keys = self.owner[rows] + columns * np.int64(self.players)
        labels, columns = np.unique(keys, return_inverse=True)
        return _Columns(rows.astype(np.int64), columns, values, labels % self.players)
