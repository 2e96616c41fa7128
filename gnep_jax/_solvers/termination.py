"""The stopping test. It reads one point with its multipliers, and has no units and no memory.

Each equation's residual is divided by the size of its own terms, which makes it Oettli and
Prager's componentwise backward error.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import largest
from gnep_jax._linear.base import Linearisation
from gnep_jax._solvers.scaling import Sizes

_POLISH = 1e-4  # a solve aims this far below `tol`, if one more step gets it there


class Errors(NamedTuple):
    """Relative residuals, from 0 to 1."""

    gradient: Array  # by variable
    value: Array  # by constraint: how far from active
    summary: Array  # feasibility, stationarity, complementarity
    normal: Array  # the multipliers of the domains

    @property
    def worst(self) -> Array:
        return self.summary.max()


@cache
def default_tolerance(dtype: np.dtype) -> float:
    return 1e-8 if dtype == np.float64 else 1e-5


def rounding_level(dtype: np.dtype) -> float:
    """A relative residual that a few hundred roundings explain, or a few in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.82


def aim(tol: Array) -> Array:
    return jnp.minimum(tol, jnp.maximum(_POLISH * tol, rounding_level(tol.dtype)))


def is_settled(correction: Array, tol: Array) -> Array:
    """Whether Newton's next step, in relative terms, would leave the point where it is.

    Far enough out, a small relative change solves even equations that have no solution. Newton's
    step from there is still a long one.
    """
    return correction <= jnp.cbrt(jnp.maximum(tol, default_tolerance(tol.dtype)))


def underflow(dtype: np.dtype) -> float:
    """Below this, numbers are too near the end of their range to have a relative accuracy."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def untested(x: Array, y: Array) -> Errors:
    return Errors(jnp.ones_like(x), jnp.ones_like(y), jnp.ones(3, x.dtype), jnp.zeros_like(x))


def errors(linear: Linearisation, x: Array, y: Array, terms: Sizes) -> Errors:
    """`terms` are those for |x|."""
    system, (gradient, g, _) = linear.system, linear.values
    variables, domains, size = system.layout.variables, system.domains, jnp.abs(x)

    value = _relative(g, terms.slope)
    equality = system.layout.is_equality
    feasibility = largest(jnp.where(equality | (g > 0), value, 0))
    complementarity = largest(jnp.where(~equality & (g < 0) & (y != 0), value, 0))

    scale = terms.curvature
    if system.m:
        # Huge multipliers that cancel each other must not excuse a gradient that is left over.
        own = jnp.where(domains.is_fixed, 0, (terms.curvature + terms.objective) * size)
        stake = variables.spread(variables.sum(own)) * jnp.finfo(x.dtype).eps ** -0.2
        scale += jnp.minimum(terms.pulls, jnp.where(stake > 0, stake / size, jnp.inf))

    free = _relative(gradient, scale)
    room = jnp.where(gradient > 0, x - domains.lower, domains.upper - x)
    blocked = jnp.where(domains.is_fixed, 0, _relative(jnp.minimum(room, 1 + 2 * size), size))
    on_bound = domains.is_fixed | (blocked < free)
    error, normal = jnp.where(on_bound, blocked, free), jnp.where(on_bound, -gradient, 0)

    if domains.is_projected.any():
        whole = domains.pooled(jnp.maximum(scale, jnp.abs(gradient)))
        reach = domains.pooled(size)
        stride = jnp.where(reach > 0, reach, 1) / jnp.where(whole > 0, whole, 1)
        source = x - stride * gradient
        landing = domains.project(source)
        pressed = domains.is_projected & (landing != source)
        error = jnp.where(pressed, _relative((x - landing) / stride, whole), error)
        normal = jnp.where(pressed, (source - landing) / stride, normal)
    return Errors(error, value, jnp.stack([feasibility, largest(error), complementarity]), normal)


def _relative(residual: Array, size: Array) -> Array:
    residual = jnp.abs(residual)
    return residual / jnp.maximum(jnp.maximum(size, residual), underflow(residual.dtype) * 1e8)
