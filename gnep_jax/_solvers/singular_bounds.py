"""Finishing steps for variables on whose bound the game is not finite, as 0 is for x log x.

Such a variable moves by factors of its gap to the bound. That is Newton's step in log(gap), which
reaches a share of 1e-40 at once. If the bound binds, it stops just short of it.
"""

from __future__ import annotations

from gnep_jax._kkt.shapes import ByVariable, RowMask, Scalar, VariableMask
from gnep_jax._solvers.point import Point
from gnep_jax._solvers.problem import Problem

_LEAST_GAP = 4  # a power of ε, in lengths: the stopping test asks for ε³


def found_at(problem: Problem, point: Point) -> VariableMask:
    domains, x = problem.system.domains, point.x
    is_on_bound = ((x == domains.lower) | (x == domains.upper)) & ~domains.is_fixed
    return is_on_bound & ~problem.xp.isfinite(point.gradient)


def active_rows(
    problem: Problem, point: Point, is_singular: VariableMask, active: RowMask
) -> RowMask:
    """`active`, in which a singular bound binds only if Newton's step would pass the least gap."""
    xp, constraints = problem.xp, problem.constraints
    gap, side = _gap(problem, point.x)
    curvature = point.terms.curvature / point.scales.length
    binds = side * point.gradient > -_LEAST_GAP * xp.log(problem.system.eps) * curvature * gap
    no_rows = xp.zeros(constraints.m, point.x.dtype)
    is_nearer = constraints.signed(no_rows, -side) > 0
    is_its_row = is_nearer & (constraints.unsigned(no_rows, is_singular * gap) > 0)
    return xp.where(is_its_row, constraints.unsigned(no_rows > 0, binds), active)


def step(
    problem: Problem,
    point: Point,
    is_singular: VariableMask,
    dx: ByVariable,
    active: RowMask,
    x: ByVariable,
    x_change: Scalar,
    change: Scalar,
) -> tuple[ByVariable, ByVariable, Scalar, Scalar]:
    """The next `x` and its lengths, and the step's sizes, with the singular variables put right."""
    xp, system = problem.xp, problem.system
    gap, side = _gap(problem, point.x)
    bound = xp.where(side > 0, system.domains.lower, system.domains.upper)
    binds = problem.constraints.bound_sum(active.astype(system.dtype), signed=False) > 0
    # Upwards a factor could overshoot without limit, where the step itself cannot.
    exponent = side * dx / gap
    new_gap = xp.where(exponent < 0, gap * xp.exp(exponent), gap + side * dx)
    least = xp.maximum(system.eps**_LEAST_GAP * xp.largest(point.x), system.eps * abs(bound))
    new_gap = xp.maximum(xp.where(binds, 0, new_gap), xp.minimum(least, gap))
    moved = xp.largest(xp.where(is_singular, xp.minimum(abs(new_gap / gap - 1), 1), 0))
    return (
        xp.where(is_singular, bound + side * new_gap, x),
        xp.where(is_singular, new_gap, point.scales.length),
        xp.maximum(x_change, moved),
        xp.maximum(change, moved),
    )


def _gap(problem: Problem, x: ByVariable) -> tuple[ByVariable, ByVariable]:
    """The distance to the nearer bound, and 1 if that is the lower one or else -1."""
    xp, domains = problem.xp, problem.system.domains
    below, above = x - domains.lower, domains.upper - x
    return xp.minimum(below, above), xp.where(below <= above, 1, -xp.ones_like(x))
