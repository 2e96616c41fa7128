"""Newton's step on the KKT system, which every phase takes.

A phase states, for each constraint and bound, how the multiplier follows the value:

    gap + G dx = compliance × dy.

A compliance of 0 holds the row as an equality, and an infinite one drops it. With the weights
W = 1 / compliance, eliminating dy leaves (H + damping + E W G) dx = -residual.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByRow, ByVariable, RowMask, Scalar
from gnep_jax._kkt.system import System
from gnep_jax._linear.abstract import AbstractLinearSolver, StepMatrix
from gnep_jax._linear.base import Augmented, Linearisation, Operator, PairOperator, Terms, stiffness
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.scaling import Scales, players_costs

LEAST_DAMPING = 100  # times ε: a singular matrix still gives a step
# A power of ε, 1e-10: with it, rounding errors move no point along a continuum of equilibria.
FINISH_DAMPING = 0.64


class Iterate(NamedTuple):
    x: ByVariable
    y: ByRow
    slack: ByRow  # s in g + s = 0


class Direction(NamedTuple):
    dx: ByVariable
    dy: ByRow


class Residual(NamedTuple):
    """What a step is to remove."""

    gradient: ByVariable  # the projected gradient, without the bounds' multipliers
    gap: ByRow
    y: ByRow  # the multipliers from which dy counts
    y_in_gradient: ByConstraint | None  # those that `gradient` includes, unless they are the same
    force: ByVariable | None = None  # a further term of the gradient, not yet projected


def project_gradient(
    system: System, x: ByVariable, gradient: ByVariable, scales: Scales
) -> tuple[ByVariable, Operator | None]:
    """The gradient as (x - P(x - t gradient)) / t on projected domains, and the Jacobian of P."""
    xp, domains = system.xp, system.domains
    gradient = domains.unless_fixed(gradient)
    if not domains.has_projection:
        return gradient, None
    stride = scales.length / scales.gradient
    source = (x - stride * gradient).astype(system.dtype)
    landing, jacobian = domains.linearised_projection(source)
    # In this form nothing cancels where the projection does nothing.
    return xp.where(
        domains.is_projected, gradient + (source - landing) / stride, gradient
    ), jacobian


def guess_active_set(
    constraints: Constraints,
    g: ByRow,
    y: ByConstraint,
    gradient: ByVariable,
    scales: Scales,
    margin: ByRow | float = 0,
) -> tuple[RowMask, ByRow]:
    """The rows with y + margin > -g in scaled units, and y with the bounds' read off `gradient`."""
    y = constraints.signed(y, -gradient)
    # A far constraint has a small unit of multiplier, which must not make it look active.
    binds = (y / scales.multiplier + margin) * (scales.slope / scales.value) > -g / scales.slope
    return constraints.is_equality | (constraints.is_one_sided & binds), y


class NewtonSystem:
    """The step's matrix, in scaled units."""

    def __init__(
        self,
        linear: Linearisation,
        constraints: Constraints,
        compliance: ByRow,
        scales: Scales,
        projection: Operator | None,
    ) -> None:
        self.linear, self.constraints = linear, constraints
        xp = constraints.xp
        system = constraints.system
        stiffest = stiffness(constraints.dtype)
        # Bounds only touch the diagonal, where a huge weight does no harm.
        least = xp.where(constraints.is_bound, stiffest**-1.5, linear.softening / stiffest)
        self.weights = 1 / (compliance + least * scales.value / scales.multiplier)
        self.is_held = compliance < np.inf
        diagonal = (
            constraints.bound_sum(self.weights, signed=False) * scales.length / scales.gradient
        )
        # This keeps each player's own block symmetric, which the test of its curvature needs.
        costs = system.layout.variables.spread(players_costs(system, scales))
        balance = xp.sqrt(costs) / xp.sqrt(scales.gradient * scales.length)
        self.terms = Terms(
            system.domains.unless_fixed(diagonal, stiffest**3),
            self.weights[: system.m],
            scales.gradient * balance,
            scales.length * balance,
            projection,
            scales.value[: system.m],
            scales.multiplier[: system.m],
        )

    def with_diagonal(self, added: ByVariable | Scalar) -> Terms:
        return self.terms._replace(diagonal=self.terms.diagonal + added)

    def solver(
        self,
        linear_solver: AbstractLinearSolver,
        damping: ByVariable | Scalar,
        reused: bool = False,
        refined: bool = True,
    ) -> Callable[[Residual], Direction]:
        """From a residual to the step. If it is `reused`, the matrix is factorised only once."""
        xp = self.constraints.xp
        terms = self.with_diagonal(damping + LEAST_DAMPING * self.constraints.eps)
        if linear_solver._keeps_multipliers:
            assert isinstance(self.linear, Augmented)
            solve = partial(
                self.solve_augmented, self.linear.factor_augmented(terms, reused, refined)
            )
        else:
            matrix = StepMatrix(self.linear, terms)
            inverse = (
                linear_solver._inverse(matrix) if reused else partial(linear_solver._step, matrix)
            )
            solve = partial(self.solve_condensed, inverse)

        def direction(residual: Residual) -> Direction:
            dx, y = solve(residual._replace(y=xp.where(self.is_held, residual.y, 0)))
            return Direction(dx, y - residual.y)

        return direction

    def solve_condensed(self, inverse: Operator, residual: Residual) -> tuple[ByVariable, ByRow]:
        """dx and the new multipliers y + W (gap + G dx)."""
        constraints, xp = self.constraints, self.constraints.xp
        included = (
            residual.y[: constraints.m]
            if residual.y_in_gradient is None
            else residual.y_in_gradient
        )
        y = residual.y + xp.where(self.is_held, self.weights * residual.gap, 0)
        dx = self._unscaled(inverse(self._rhs(residual._replace(y=y, y_in_gradient=included))))
        return dx, y + self.weights * constraints.signed(self.linear.apply_jacobian(dx), dx)

    def solve_augmented(
        self, inverse: PairOperator, residual: Residual
    ) -> tuple[ByVariable, ByRow]:
        """The same, but no gap is multiplied by a stiff weight, which costs half the digits."""
        constraints, xp = self.constraints, self.constraints.xp
        y = residual.y + xp.where(
            self.is_held & constraints.is_bound, self.weights * residual.gap, 0
        )
        move, dy = inverse(self._rhs(residual._replace(y=y)), -residual.gap[: constraints.m])
        dx = self._unscaled(move)
        return dx, y + xp.where(constraints.is_bound, self.weights, 1) * constraints.signed(dy, dx)

    def _unscaled(self, move: ByVariable) -> ByVariable:
        return self.constraints.system.domains.unless_fixed(self.terms.length * move)

    def _rhs(self, residual: Residual) -> ByVariable:
        constraints, terms = self.constraints, self.terms
        force = constraints.bound_sum(residual.y, signed=True)
        if residual.y_in_gradient is not None:
            force = (
                self.linear.apply_transpose(residual.y[: constraints.m] - residual.y_in_gradient)
                + force
            )
        force = (force if residual.force is None else force + residual.force) / terms.gradient
        if terms.projection is not None:
            force = terms.projection(force)
        return -(residual.gradient / terms.gradient + force)
