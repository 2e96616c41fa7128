"""What every method asks of the linear algebra.

Each Newton step solves (H + diag + E W G) dx = r. H is the Jacobian of the players' gradients,
G that of the constraints, and E is G transposed with each column cut to its owners' variables.
Methods differ only in the diagonal and in the weights W.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.namespaces import namespace_of
from gnep_jax._kkt.system import System, Values

Operator = Callable[[Array], Array]
PairOperator = Callable[[Array, Array], tuple[Array, Array]]


class Terms(NamedTuple):
    """The step's matrix, with rows divided by `gradient` and columns multiplied by `length`."""

    diagonal: Array  # already in those units
    weights: Array
    gradient: Array
    length: Array
    projection: Operator | None  # the Jacobian of the projection onto the kept sets
    value: Array  # the unit of each constraint,
    multiplier: Array  # and of its multiplier

    def project(self, product: Array, vector: Array) -> Array:
        """Turn the matrix's `product` with `vector` into that of x - P(x - gradient)."""
        if self.projection is None:
            return product
        return self.projection(product) + (vector - self.projection(vector))


class Linearisation(ABC):
    """The KKT system and its derivatives at one point."""

    system: System
    values: Values
    softening: float = 1  # the weights may reach `stiffness` divided by this
    has_dear_factors = False  # whether a solve with them costs little beside finding them

    @abstractmethod
    def apply_jacobian(self, dx: Array) -> Array:
        """G dx."""

    @abstractmethod
    def apply_transpose(self, dy: Array) -> Array:
        """E dy."""

    @abstractmethod
    def apply_full_transpose(self, dy: Array) -> Array:
        """Gᵀ dy."""

    @abstractmethod
    def row_sums(self, lengths: Array) -> tuple[Array, Array]:
        """|H| and |G| times `lengths`."""

    @abstractmethod
    def column_sums(self, by_gradient: Array, by_constraint: Array) -> tuple[Array, Array]:
        """|H|ᵀ times one vector, and |G|ᵀ times each of a stack of vectors."""

    @abstractmethod
    def transpose_sums(self, y: Array) -> Array:
        """|E| |y|."""

    @abstractmethod
    def squared_norms(self, lengths: Array) -> Array:
        """The squared norm of each row of G, after its columns are multiplied by `lengths`."""

    @abstractmethod
    def product(self, terms: Terms, vector: Array) -> Array:
        """The step's matrix times `vector`."""

    @abstractmethod
    def factor(self, terms: Terms) -> Operator:
        """Solve the step's system for any right-hand side. The result can be transposed."""

    @abstractmethod
    def convexifier(self, terms: Terms) -> Array:
        """A diagonal that makes each player's own block positive definite: 0 where it is."""

    def solve(self, terms: Terms, rhs: Array) -> Array:
        return self.factor(terms)(rhs)


class Augmented(Linearisation):
    """A linearisation that solves for the multipliers together with dx."""

    @abstractmethod
    def factor_augmented(self, terms: Terms, reused: bool, refined: bool = True) -> PairOperator:
        """From (a, b) to (dx, dy) with (H + diag) dx + E dy = a and G dx - dy / W = b.

        a and dx are in the units of `terms`, and b and dy in the user's. Where W is 0, so is dy.
        The result can be transposed. If it is `reused`, its factors are kept between calls.
        Unless it is `refined`, it may solve a slightly regularised system instead.
        """


Linearizer = Callable[[Array, Array], Linearisation]


def finite(values: Array) -> Array:
    """Drop infinite curvature, such as that of x**1.5 at 0: the step is still a useful one."""
    xp = namespace_of(values)
    return xp.where(xp.isfinite(values), values, 0)


def stiffness(dtype: jnp.dtype) -> float:
    """The largest weight in W, in scaled units: about half of the digits go to each side."""
    return float(np.finfo(dtype).eps) ** -0.5


def transposed(function: Operator, like: Array) -> Operator:
    """The transpose of a linear function."""
    _, pull_back = jax.vjp(function, jnp.zeros_like(like))
    return lambda vector: pull_back(vector)[0]
