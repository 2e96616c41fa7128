"""How much each quantity changes when the whole point moves: what `tol` is relative to."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import as_floats
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.system import System, Values

# Differences over this share of a length see the curvature that a flat minimum hides.
NEAR = 1e-2


class Units(NamedTuple):
    x: Array  # the point, brought into the domains
    values: Values  # there, with no multipliers
    outside: Array  # for each variable: how far the given point lay outside its domain
    length: Array  # for each variable: its size, or if it is about 0 the least size that matters
    leeway: Array  # for each variable: `tol` times this is the error that is forgiven
    drift: Array  # for each variable: how far its gradient moves over `leeway`
    slope: Array  # for each constraint: how far it moves over `leeway`
    # For each of a few directions and each variable: how far its gradient moves, with its sign, if
    # the rivals and what is taken as given are off by `tol` × `leeway`. Only `verify` measures it.
    tilts: Array | None = None


def checked_tolerance(tol: Any, dtype: np.dtype) -> Any:
    default = 1e-6 if dtype == np.float64 else 1e-4
    array = as_floats(default if tol is None else tol, "`tol`")
    if array.ndim or not (is_traced(array) or 0 < array < 1):
        raise ValueError(f"`tol` is a relative error: give one number between 0 and 1, not {tol}.")
    return array


def violation(is_equality: Any, constraints: Array) -> Array:
    return jnp.where(is_equality, jnp.abs(constraints), jnp.maximum(constraints, 0))


def relative_violations(system: System, units: Units) -> tuple[Array, Array]:
    """The violation of each constraint, and of each variable's domain. NaN counts as infinite."""
    excess = violation(system.layout.is_equality, units.values.constraints)
    by_constraint = jnp.where(excess == 0, 0, excess / units.slope)
    by_variable = units.outside / units.length
    return (
        jnp.where(jnp.isnan(by_constraint), jnp.inf, by_constraint),
        jnp.where(jnp.isnan(by_variable), jnp.inf, by_variable),
    )


def natural_residual(domain: Any, x: Array, gradient: Array, stride: Array) -> Array:
    """(x - P(x - stride × gradient)) / stride: the gradient that a domain does not hold back.

    `domain` is all players' `Domains`, or one player's `Problem`.
    """
    clipped = jnp.clip(gradient, (x - domain.upper) / stride, (x - domain.lower) / stride)
    if not np.any(domain.is_projected):
        return clipped
    projected = (x - domain.project(x - stride * gradient)) / stride
    return jnp.where(domain.is_projected, projected, clipped)


def directions(size: int, dtype: np.dtype) -> Array:
    """No move, all variables up and down together, and irregular moves with their opposites."""
    frequencies = np.sqrt([2, 3, 5]).astype(dtype)[:, None]
    index = jnp.arange(1, size + 1, dtype=np.uint32)[None, :]
    waves = jnp.sin(frequencies * (index * index % 8191).astype(dtype))
    ones = jnp.ones((1, size), dtype)
    return jnp.concatenate([0 * ones, ones, -ones, waves, -waves])
