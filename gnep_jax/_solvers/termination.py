"""The stopping test. It reads one point with its multipliers, and has no units and no memory.

Each equation's residual is divided by the size of its own terms, which makes it Oettli and
Prager's componentwise backward error.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByVariable, Flag, Residuals, Scalar
from gnep_jax._kkt.system import System, Values
from gnep_jax._solvers.scaling import NEGLIGIBLE, TermSizes

_POLISH = 1e-4  # a solve aims this far below `tol`, if one more step gets it there


class Errors(NamedTuple):
    """Relative residuals, from 0 to 1."""

    gradient: ByVariable
    value: ByConstraint  # how far each constraint is from active
    summary: Residuals
    normal: ByVariable  # the multipliers of the domains

    @property
    def worst(self) -> Scalar:
        return self.summary.max()


@cache
def default_tolerance(dtype: np.dtype) -> float:
    return 1e-8 if dtype == np.float64 else 1e-5


def rounding_level(system: System) -> float:
    """A relative residual that about 600 roundings explain, or 18 in float32."""
    return system.eps**0.82


def polished_tolerance(system: System, tol: Scalar) -> Scalar:
    return system.xp.minimum(tol, system.xp.maximum(_POLISH * tol, rounding_level(system)))


def is_settled(system: System, correction: Scalar, tol: Scalar) -> Flag:
    """Whether Newton's next step, at most ∛tol lengths, would leave the point where it is.

    Far enough out, a small relative change solves even equations that have no solution. Newton's
    step from there is still a long one.
    """
    return correction <= system.xp.cbrt(system.xp.maximum(tol, default_tolerance(system.dtype)))


@cache
def underflow(dtype: np.dtype) -> float:
    """A size so near the end of the range that 1e-8 of it has no relative accuracy left."""
    return 1e8 * float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def sizes_with_noise(system: System, x: ByVariable) -> ByVariable:
    """|x|, but a negligible variable counts as so large that the test allows it a negligible error.

    One that is 0 by symmetry has only terms that cancel inside the user's function, out of sight.
    """
    noise = NEGLIGIBLE * system.eps * system.xp.largest(x)
    is_noise = (abs(x) <= noise) & (x != system.domains.lower) & (x != system.domains.upper)
    return system.xp.where(is_noise, noise / default_tolerance(system.dtype), abs(x))


def untested(system: System) -> Errors:
    ones = (system.xp.ones(size, system.dtype) for size in (system.n, system.m, 3))
    return Errors(*ones, system.xp.zeros(system.n, system.dtype))  # type: ignore[call-arg]


def errors(
    system: System, values: Values, x: ByVariable, y: ByConstraint, terms: TermSizes
) -> Errors:
    """`terms` are those for |x|."""
    xp, (gradient, g, _), size = system.xp, values, abs(x)
    variables, domains = system.layout.variables, system.domains

    def relative(residual: ByVariable, size: ByVariable) -> ByVariable:
        residual = abs(residual)
        return residual / xp.maximum(xp.maximum(size, residual), underflow(system.dtype))

    value, equality = relative(g, terms.slope), system.layout.is_equality
    feasibility = xp.largest(xp.where(equality | (g > 0), value, 0))
    complementarity = xp.largest(xp.where(~equality & (g < 0) & (y != 0), value, 0))

    scale = terms.curvature
    if system.m:
        # Huge multipliers that cancel each other must not excuse a gradient that is left over.
        # They count for at most ε^-0.2 times the terms of the player's own cost.
        own = domains.unless_fixed((terms.curvature + terms.objective) * size)
        cap = variables.spread(variables.sum(own)) * system.eps**-0.2
        # A variable at 0 has no size, and takes its player's largest.
        reach = xp.where(size > 0, size, variables.spread(variables.max(size)))
        alone = variables.spread(variables.max(terms.objective)) * system.eps**-0.2
        cap = xp.where(cap > 0, cap / reach, xp.where(alone > 0, alone, np.inf))
        scale = scale + xp.minimum(terms.forces, cap)

    # Either the gradient is 0, or the variable lies on the bound that it is pushed against.
    free = relative(gradient, scale)
    room = xp.where(gradient > 0, x - domains.lower, domains.upper - x)
    blocked = domains.unless_fixed(relative(xp.minimum(room, 1 + 2 * size), size))
    # Where a bound is singular, as 0 is for 0 × √x, one can only come very near it. That is near
    # enough once the rest of the way is ε³ of the largest variable, and worth ε³ of all the terms.
    worth = domains.unless_fixed(scale + terms.objective) @ size
    rest = room * xp.maximum(abs(gradient) / worth, 1 / xp.largest(x))
    blocked = xp.fmin(blocked, rest / system.eps**3)
    on_bound = domains.is_fixed | (blocked < free)
    error = xp.where(on_bound, blocked, free)
    normal = xp.where(on_bound, -gradient, 0)

    if domains.has_projection:
        # x = P(x - t F), with the stride t that turns the largest term into the largest variable.
        whole = domains.pooled(xp.maximum(scale, abs(gradient)))
        reach = domains.pooled(size)
        stride = xp.where(reach > 0, reach, 1) / xp.where(whole > 0, whole, 1)
        source = (x - stride * gradient).astype(system.dtype)
        landing = domains.project(source)
        pressed = domains.is_projected & (landing != source)
        error = xp.where(pressed, relative((x - landing) / stride, whole), error)
        normal = xp.where(pressed, (source - landing) / stride, normal)
    return Errors(error, value, xp.array([feasibility, xp.largest(error), complementarity]), normal)
