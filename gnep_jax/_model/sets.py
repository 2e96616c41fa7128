"""The built-in domains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import as_floats, namespace
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._model.aliases import Data, Function
from gnep_jax._model.domain import AbstractDomain, Polyhedron, fill_box, stackable
from gnep_jax._model.entry import Entry


@dataclass(frozen=True, eq=False)
class Box(AbstractDomain):
    """Bounds `lower <= x <= upper`. The player's functions are never evaluated outside them.

    A bound is a number, an array (per variable, or per member of a group) or a function of
    `args`. Bounds may be infinite, equal or traced.

    >>> gnep.Box(0, jnp.inf)
    Box(lower=0, upper=inf)
    """

    lower: Data = -np.inf
    upper: Data = np.inf

    @stackable
    def project(self, own: Array) -> Array:
        return jnp.clip(own, _numbers(self.lower), _numbers(self.upper))

    @stackable
    def sample(self, unit: Array, radius: Array) -> Array:
        return fill_box(self.lower, self.upper, unit, radius)

    @stackable
    def normal_cone(self, own: Array, distance: Array) -> Array:
        below = _axes(own - _numbers(self.lower) <= distance, own)
        above = _axes(_numbers(self.upper) - own <= distance, own)
        return jnp.concatenate([-below, above])

    def _shapes(self, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
        return {"lower": shape, "upper": shape}

    def _check(self, entry: Entry) -> None:
        bounds = []
        for side, missing in (("lower", -np.inf), ("upper", np.inf)):
            what = f"The {side} bound of {entry.who}"
            array = _concrete(getattr(self, side), what)
            array = np.array(missing) if array is None else array
            bounds.append(fit_rows(array, entry, what))
        lower, upper = np.broadcast_arrays(*bounds)
        empty = ~_has_room(lower, upper)
        if empty.any():
            raise ValueError(
                f"The box of {entry.who} is empty: lower bound {lower[empty][0]:g}, upper bound "
                f"{upper[empty][0]:g}. Give Box(lower, upper) with lower <= upper."
            )

    def _is_valid(self) -> Any:
        return _has_room(self.lower, self.upper).all(axis=self._axis)

    def _polyhedron(self) -> Polyhedron:
        return Polyhedron(self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Simplex(AbstractDomain):
    """Nonnegative variables that add up to `total`, such as a mixed strategy.

    >>> gnep.Player(lambda x: x[0] @ jnp.arange(3.0), 3, domain=gnep.Simplex()).domain
    Simplex(total=1)
    """

    total: Data = 1

    @stackable
    def project(self, own: Array) -> Array:
        # All variables drop by one level, which is the highest of those that leave the k
        # largest with the right sum.
        ranked = jnp.sort(own, axis=self._axis, descending=True)
        counts = jnp.cumsum(jnp.ones_like(ranked), axis=-1)
        levels = (jnp.cumsum(ranked, axis=-1) - _numbers(self.total)) / counts
        return jnp.maximum(own - levels.max(axis=-1, keepdims=self._axis is not None), 0)

    @stackable
    def sample(self, unit: Array, radius: Array) -> Array:
        xp, eps = namespace(unit, self.total), np.finfo(unit.dtype).eps
        # Exponential variates, divided by their sum, are uniform on the simplex.
        shares = -xp.log(xp.clip(unit, eps, 1 - eps))
        return shares / shares.sum(axis=self._axis, keepdims=True) * _numbers(self.total)

    @stackable
    def normal_cone(self, own: Array, distance: Array) -> Array:
        across = jnp.ones_like(own)[None]
        return jnp.concatenate([-_axes(own <= distance, own), across, -across])

    def _shapes(self, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
        return {"total": ()}

    def _check(self, entry: Entry) -> None:
        _require_positive(self.total, f"The simplex total of {entry.who}")

    def _is_valid(self) -> Any:
        return (_numbers(self.total) >= 0).all(axis=self._axis)

    def _polyhedron(self) -> Polyhedron:
        return Polyhedron(lower=0, total=self.total)


@dataclass(frozen=True, eq=False)
class Ball(AbstractDomain):
    """The points within Euclidean distance `radius` of `center`.

    >>> game = gnep.Game([gnep.Player(lambda x: x[0][0], 2, domain=gnep.Ball(0, 2))])
    >>> print(gnep.solve(game).flat[0].round(6))
    -2.0
    """

    center: Data = 0
    radius: Data = 1

    @stackable
    def project(self, own: Array) -> Array:
        center, radius = _numbers(self.center), _numbers(self.radius)
        squared = jnp.sum((own - center) ** 2, axis=self._axis, keepdims=True)
        outside = squared > radius**2
        shrunk = center + (own - center) * radius * jax.lax.rsqrt(jnp.where(outside, squared, 1))
        return jnp.where(outside, shrunk, own)

    @stackable
    def sample(self, unit: Array, radius: Array) -> Array:
        xp, eps = namespace(unit, self.center, self.radius), np.finfo(unit.dtype).eps
        # Each shell of the cube shrinks onto the sphere that it encloses.
        offset = 2 * unit - 1
        length = xp.sqrt(xp.maximum((offset**2).sum(axis=self._axis, keepdims=True), eps**2))
        offset = offset * xp.abs(offset).max(axis=self._axis, keepdims=True) / length
        return _numbers(self.center) + _numbers(self.radius) * offset

    @stackable
    def normal_cone(self, own: Array, distance: Array) -> Array:
        offset, radius = own - _numbers(self.center), _numbers(self.radius)
        length = jnp.sqrt(jnp.sum(offset**2))
        is_point = radius <= distance
        outward = jnp.where(is_point | (length < radius - distance), 0, offset / length)
        # A ball that has shrunk to a point is normal to every direction: these span them all.
        spanning = jnp.concatenate([_axes(is_point, own), -_axes(is_point, own)])
        return jnp.concatenate([outward[None], spanning])

    def _shapes(self, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
        return {"center": shape, "radius": ()}

    def _check(self, entry: Entry) -> None:
        _concrete(self.center, f"The ball's center of {entry.who}")
        _require_positive(self.radius, f"The ball's radius of {entry.who}")

    def _is_valid(self) -> Any:
        return (_numbers(self.radius) >= 0).all(axis=self._axis)


@dataclass(frozen=True, eq=False)
class Projection(AbstractDomain):
    """Any closed convex set, given by its Euclidean projection `fn(own)` or `fn(own, args)`.

    `fn` receives one player's variables, also inside a `Group`.

    >>> cone = gnep.Projection(lambda own: jnp.maximum(own, 0))
    >>> game = gnep.Game([gnep.Player(lambda x: (x[0] + 1) ** 2, domain=cone)])
    >>> print(gnep.solve(game).flat)
    [0.]
    """

    fn: Function

    @property
    def project(self) -> Function:
        """`fn` itself, whose signature tells whether it takes `args`."""
        return self.fn


def fit(value: Any, count: int | None, shape: tuple[int, ...], what: str) -> tuple[int, ...]:
    """The shape in which a domain's parameter broadcasts against `(count, *shape)`."""
    given = np.shape(value)
    target = shape if count is None else (count, *shape)
    per_member = (*given, *(1,) * len(shape)) if given == (count,) else given
    for candidate in (given, per_member):
        sizes = zip(candidate[::-1], target[::-1], strict=False)
        if len(candidate) <= len(target) and all(a in (1, b) for a, b in sizes):
            return candidate
    raise ValueError(
        f"{what} has shape {given}, which does not fit shape {target}. "
        "Give one number, or an array that broadcasts to that shape."
    )


def fit_rows(value: Any, entry: Entry, what: str) -> Any:
    """A value for each variable, as an array that broadcasts against the entry's."""
    if entry.sizes and value.shape == entry.lead != entry.shape[-1:]:
        value = value[np.repeat(np.arange(entry.members), entry.sizes)].reshape(
            -1, *(1,) * len(entry.shape)
        )
    return value.reshape(fit(value, entry.rows[0] if entry.rows else None, entry.shape, what))


def _numbers(value: Any) -> Any:
    return as_floats(value, "Outside a game, a domain's parameter")


def _axes(chosen: Any, own: Array) -> Array:
    """A unit vector along each chosen variable, and zeros for the others."""
    diagonal = jnp.where(chosen, jnp.ones_like(own), 0).ravel()
    return jnp.diag(diagonal).reshape(-1, *own.shape)


def _has_room(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _concrete(value: Any, what: str) -> np.ndarray | None:
    """The value of a domain's parameter, or None if it is known only when the game is solved."""
    if callable(value) or is_traced(value):
        return None
    if value is None:
        raise TypeError(f"{what} is None. Give numbers; a missing bound is -jnp.inf or jnp.inf.")
    array = as_floats(value, what)
    if np.isnan(array).any():
        raise ValueError(f"{what} contains NaN. Give numbers; a missing bound is -inf or inf.")
    return array


def _require_positive(value: Any, what: str) -> None:
    array = _concrete(value, what)
    if array is not None and not np.all((array > 0) & np.isfinite(array)):
        raise ValueError(f"{what} must be positive and finite, but it is {value!r}.")
