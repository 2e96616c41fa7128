"""Solves to full accuracy, from the factors of a matrix that is nearby and regular."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from gnep_jax._linear.sparse.elimination import Elimination, inverse_from

# Added to each scaled pivot. Rounding loses a product of two that is near the machine precision.
_FLOORS = (1e-8, 1e-6)
_ACCURATE, _USABLE = 1e-9, 1e-2  # relative residuals
_REFINEMENTS = 10
_MOST_PIVOTED = 1e8  # operations: pivoting off the diagonal may take hundreds of times as many


class Scaled(NamedTuple):
    """A matrix, with its rows multiplied by `down` and its columns by `across`."""

    entries: Any
    down: Any
    across: Any
    diagonal: Any  # added after that


def solve(elimination: Elimination, transposed: bool, matrix: Scaled, rhs: Any) -> np.ndarray:
    return Factors(elimination, matrix).solve(rhs, transposed)


def solve_again(elimination: Elimination, transposed: bool, matrix: Scaled, rhs: Any) -> np.ndarray:
    """As `solve`, but the last factors are kept for the next call with the same matrix."""

    def with_kept() -> np.ndarray:
        with np.errstate(all="ignore"):
            if not (_kept and _kept[0].are_of(elimination, matrix)):
                _kept.clear()
                _kept.append(Factors(elimination, Scaled(*map(np.array, matrix))))
            return _kept[0].solve(rhs, transposed)

    return _keeper().submit(with_kept).result()


_kept: list[Factors] = []


@cache
def _keeper() -> ThreadPoolExecutor:
    """SciPy leaks the memory of factors that are freed by another thread than made them."""
    return ThreadPoolExecutor(1, "gnep_jax")


def dot(left: np.ndarray, right: np.ndarray) -> float:
    # BLAS would wake its threads for this.
    return np.einsum("i,i", left, right)


class Factors:
    """The matrix is factored as the user's units have it, where it is often symmetric."""

    def __init__(self, elimination: Elimination, scaled: Scaled) -> None:
        self.elimination, self.scaled = elimination, scaled
        self.inverse, self.tries = elimination.factor(self._unscaled(_FLOORS[0])), 1

    @cached_property
    def matrix(self) -> Any:
        return self._unscaled(0)

    def are_of(self, elimination: Elimination, scaled: Scaled) -> bool:
        return elimination is self.elimination and all(map(np.array_equal, scaled, self.scaled))

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if not rhs.any():
            return rhs
        if not (np.isfinite(rhs).all() and np.isfinite(self.matrix.data).all()):
            return np.full_like(rhs, np.nan)
        rhs = rhs[self.elimination.order]
        best, least = self._refined(rhs, transposed)
        while not least <= _USABLE and self._factored_anew():
            solution, error = self._refined(rhs, transposed)
            if not least <= error:
                best, least = solution, error
        return best[self.elimination.place]

    def solve_roughly(self, rhs: np.ndarray) -> np.ndarray:
        """With the regularised matrix, as an interior step may."""
        if self.inverse is None:
            return self.solve(rhs, False)
        order, place = self.elimination.order, self.elimination.place
        return self.inverse((rhs / self.scaled.down)[order], False)[place] / self.scaled.across

    def _unscaled(self, floor: float) -> Any:
        entries, down, across, diagonal = self.scaled
        diagonal = (diagonal + floor * self.elimination.signs) / down / across
        return self.elimination.matrix(entries, diagonal)

    def _factored_anew(self) -> bool:
        self.tries += 1
        if self.tries <= len(_FLOORS):
            self.inverse = self.elimination.factor(self._unscaled(_FLOORS[self.tries - 1]))
            return True
        if self.tries == len(_FLOORS) + 1 and self.elimination.cost.operations <= _MOST_PIVOTED:
            with suppress(RuntimeError):
                self.inverse = inverse_from(splu(self._unscaled(_FLOORS[0]), "COLAMD", 0.1))
                return True
        return False

    def _refined(self, rhs: np.ndarray, transposed: bool) -> tuple[np.ndarray, float]:
        """Refinement by conjugate residuals, which also mends a few pivots that were poor."""
        if self.inverse is None:
            return np.full_like(rhs, np.nan), np.inf
        order, size = self.elimination.order, np.abs(rhs).max()
        matrix, down, across = self.matrix, self.scaled.down[order], self.scaled.across[order]
        if transposed:
            matrix, down, across = matrix.T, across, down
        solution, residual = np.zeros_like(rhs), rhs / size
        first = last = np.sqrt(dot(residual, residual))
        earlier: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_REFINEMENTS):
            move = self.inverse(residual / down, transposed)
            effect = down * (matrix @ move)
            for old_move, old_effect in earlier:
                overlap = dot(effect, old_effect)
                move -= overlap * old_move
                effect -= overlap * old_effect
            norm = np.sqrt(dot(effect, effect))
            if not 0 < norm < np.inf:
                break
            earlier.append((move / norm, effect / norm))
            stride = dot(residual, effect) / norm**2
            solution, residual = solution + stride * move, residual - stride * effect
            before, last = last, np.sqrt(dot(residual, residual))
            if last <= _ACCURATE * first or _USABLE * first > last > 0.5 * before:
                break
        return size * solution / across, last / first
