"""One evaluation of the game, and all that it tells."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import (
    ByConstraint,
    ByRow,
    ByVariable,
    Flag,
    Residuals,
    Scalar,
    VariableMask,
)
from gnep_jax._linear.base import Linearisation, Operator
from gnep_jax._solvers import newton_step, scaling, termination
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.scaling import Scales, TermSizes
from gnep_jax._solvers.termination import Errors

PROMISING = 1e-3  # a scaled residual this low marks a point that is worth testing and keeping


class Trial(NamedTuple):
    """Where a phase asks for the game to be evaluated next."""

    x: ByVariable
    y: ByConstraint
    length: ByVariable  # the units so far, from which the new point's are renewed
    gradient_unit: ByVariable
    gauss_newton: Flag = np.False_  # leave the constraints' curvature out of H


class Point(NamedTuple):
    """An evaluated trial."""

    trial: Trial
    linear: Linearisation
    y: ByConstraint  # the trial's multipliers, with the right signs
    g: ByRow
    gradient: ByVariable  # of the Lagrangian without the bounds, as the projections leave it
    projection: Operator | None  # their Jacobian
    terms: TermSizes  # for variables as large as their lengths
    scales: Scales
    errors: Errors  # of the stopping test
    residuals: Residuals  # in `scales`
    residual: Scalar  # the largest of those
    is_finite: Flag
    passes: Flag  # the stopping test

    @property
    def x(self) -> ByVariable:
        return self.trial.x

    @property
    def is_flat(self) -> VariableMask:
        """The variables whose derivatives are all 0, and that no bounds or equality hold still."""
        system = self.linear.system
        size = self.terms.in_gradient
        ties = system.layout.constraints_from("eq", "shared_eq")
        if ties.any():
            size += self.linear.transpose_sums(system.xp.asarray(ties, size.dtype))
        return (size < termination.underflow(system.dtype)) & ~system.domains.is_fixed


def linearise(problem: Problem, trial: Trial) -> tuple[Linearisation, ByConstraint]:
    """The game and its derivatives at `trial`, and the multipliers that they include."""
    xp, layout = problem.xp, problem.system.layout
    y = xp.where(layout.is_equality, trial.y, xp.maximum(trial.y, 0))
    may_be_gauss_newton = problem.has_stages or problem.restarts
    in_hessian = xp.select(may_be_gauss_newton and trial.gauss_newton, xp.zeros_like(y), y)
    linear = problem.linearize(trial.x, in_hessian)
    if in_hessian is not y:
        gradient = linear.values.gradient + linear.apply_transpose(y - in_hessian)
        linear.values = linear.values._replace(gradient=gradient)
    return linear, y


def examine(
    problem: Problem,
    trial: Trial,
    linear: Linearisation,
    y: ByConstraint,
    *,
    pull: ByVariable | float,
    lengths_are_open: Flag,
    must_test: Flag,
    allows_noise: Flag,
) -> Point:
    """Renew the units, and apply the stopping test.

    Args:
        pull: what the homotopy adds to the gradient.
        lengths_are_open: some lengths are still 0, and the terms are to leave them so.
        must_test: even a lean solve, which tests only the points that it may return, needs it.
        allows_noise: Newton's method has tried in vain to make the negligible variables exact.
    """
    xp, system, constraints = problem.xp, problem.system, problem.constraints
    x, values, tol = trial.x, linear.values, problem.request.tol
    g = constraints.values(values.constraints, x)
    length = scaling.complete_lengths(system, x, trial.length)
    sizes = xp.select(lengths_are_open, trial.length, length)
    terms = scaling.term_sizes(linear, y, system.domains.unless_fixed(sizes))
    scales = scaling.scales_from(linear, constraints, g, length, terms, trial.gradient_unit)
    gradient, projection = newton_step.project_gradient(system, x, values.gradient + pull, scales)
    residuals = _scaled_residuals(problem, x, y, values.constraints, gradient, scales)
    residual = residuals.max()

    def stopping_test() -> Errors:
        sizes = xp.when(allows_noise, partial(termination.sizes_with_noise, system, x), abs(x))
        curvature, slope = linear.row_sums(sizes)
        at_x = terms._replace(curvature=curvature, slope=slope)
        return termination.errors(system, values, x, y, at_x)

    if problem.lean:
        is_near = residual <= xp.maximum(PROMISING, tol)
        errors = xp.when(must_test | is_near, stopping_test, termination.untested(system))
    else:
        # The start is never returned untested, so it matters only if it is feasible.
        is_needed = ~lengths_are_open | (residuals[0] <= tol)
        errors = xp.cond(is_needed, stopping_test, lambda: termination.untested(system))
    everything = xp.concatenate([x, gradient, values.constraints, values.costs, terms.slope])
    is_finite = xp.isfinite(everything).all() & system.domains.is_valid
    passes = is_finite & (errors.worst <= tol)
    return Point(
        trial,
        linear,
        y,
        g,
        gradient,
        projection,
        terms,
        scales,
        errors,
        residuals,
        residual,
        is_finite,
        passes,
    )


def _scaled_residuals(
    problem: Problem,
    x: ByVariable,
    y: ByConstraint,
    g: ByConstraint,
    gradient: ByVariable,
    scales: Scales,
) -> Residuals:
    """The natural residuals. Unlike the stopping test's, they fall steadily near a bound or 0."""
    xp, system = problem.xp, problem.system
    domains, equality = system.domains, system.layout.is_equality
    g, y = g / scales.value[: system.m], y / scales.multiplier[: system.m]
    limits = (x - domains.upper) / scales.length, (x - domains.lower) / scales.length
    feasibility = xp.largest(xp.where(equality, g, xp.maximum(g, 0)))
    stationarity = xp.largest(xp.clip(gradient / scales.gradient, *limits))
    complementarity = xp.largest(xp.where(equality, 0, xp.clip(-g, 0, y)))
    return xp.array([feasibility, stationarity, complementarity])
