"""What a linear solver is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import jax
from jax import Array

from gnep_jax._kkt.system import System
from gnep_jax._linear.base import Linearisation, Linearizer, Operator, Terms
from gnep_jax._linear.dense import dense_linearizer, is_affordable
from gnep_jax._linear.krylov import Krylov


@dataclass(frozen=True)
class StepMatrix:
    """The matrix of one Newton step, as a function that multiplies a vector by it."""

    linear: Linearisation
    terms: Terms

    @property
    def row_sizes(self) -> Array:
        """Active bounds put huge numbers on the diagonal, which would stop an iterative solver."""
        return 1 + abs(self.terms.diagonal)

    def __call__(self, vector: Array) -> Array:
        return self.linear.product(self.terms, vector) / self.row_sizes


@dataclass(frozen=True)
class AbstractLinearSolver(ABC):
    """Solves the linear system of each Newton step. Pass one as a solver's `linear_solver`.

    Its settings must be fields of a frozen dataclass.

    >>> class LeastSquares(gnep.AbstractLinearSolver):
    ...     def solve(self, matvec, rhs):
    ...         return jnp.linalg.lstsq(jax.jacfwd(matvec)(rhs), rhs)[0]
    >>> solver = gnep.HALA(linear_solver=LeastSquares())
    >>> print(gnep.solve(gnep.problems.load("A.11").game, solver=solver).flat.round(6))
    [0.75 0.25]
    """

    @abstractmethod
    def solve(self, matvec: Operator, rhs: Array) -> Array:
        """The vector v with `matvec(v) = rhs`, in JAX operations.

        The matrix has one row and column for each variable. It is scaled, and not symmetric.
        """

    def _linearizer(self, system: System) -> Linearizer:
        """How the game's derivatives are held."""
        if is_affordable(system):
            return dense_linearizer(system)
        return partial(Krylov, system)

    @property
    def _keeps_multipliers(self) -> bool:
        """Whether steps go to the linearisation's `factor_augmented`, and not to `solve`."""
        return False

    @property
    def _runs_on_host(self) -> bool:
        """Whether it works on NumPy arrays. Otherwise a direct solve calls it through JAX."""
        return False

    def _step(self, matrix: StepMatrix, rhs: Array) -> Array:
        return self.solve(matrix, rhs / matrix.row_sizes)

    def _inverse(self, matrix: StepMatrix) -> Operator:
        """`_step` as a linear function, which derivatives can transpose."""
        return lambda rhs: jax.lax.custom_linear_solve(
            matrix, rhs / matrix.row_sizes, self.solve, self.solve
        )
