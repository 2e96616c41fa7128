"""How much of a gain an error of `tol` in the point can explain.

Let an equilibrium lie within r = `tol` × `leeway` of the point x. Then a player's move d gains
for two reasons only:

- Its own variables are off. That is worth at most f(x) - min f over the box x ± r, whatever d is.
- The rivals are off, and so is what it takes as given. That tilts its gradient by some t, which is
  worth t · d.

Neither is bounded entry by entry. For an ill-conditioned cost that would forgive a gain along
the valley with the steepness of the walls.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import largest, select, wave
from gnep_jax._kkt.system import System
from gnep_jax._linear.base import finite
from gnep_jax._verify.problem import Problem
from gnep_jax._verify.units import NEAR, Units, directions

_MARGIN = 2  # a few directions understate the largest tilt
_CONJUGATE_STEPS = 8  # each removes one stiff direction
_ROUNDINGS = 16


class Allowance(NamedTuple):
    own: Array  # for the error in the player's own variables
    slope: Array  # for each variable: the error in its gradient that is not the rivals'
    tilts: Array
    rounding: Array  # for each variable: the most that rounding may have done to its gradient

    @staticmethod
    def of(problem: Problem, tol: Array) -> Allowance:
        facts, dtype = problem.facts, problem.facts.x.dtype
        assert facts.tilts is not None
        is_free, blur = facts.lower < facts.upper, _ROUNDINGS * jnp.finfo(dtype).eps
        evaluate = jax.jit(partial(_evaluate, problem))
        inward = jnp.where(facts.upper - facts.x < facts.x - facts.lower, -1, 1)
        way = inward * facts.length * (1.5 + wave(len(facts.x), dtype)) / 2.5
        room = jnp.minimum(facts.upper - facts.x, facts.x - facts.lower)
        back = jnp.where(room > NEAR * facts.length, -way, way)
        moves = jnp.stack([0 * way, tol * way, NEAR * way, NEAR * back])
        costs, gradients = jax.lax.map(evaluate, moves)
        gradient, changes = gradients[0], jnp.abs(gradients[1:] - gradients[:1])
        # On the flatter side, so that a wall nearby does not count.
        bend = changes[1:].min(axis=0) / NEAR

        own, relaxed = _own_error(problem, evaluate, tol, costs[0], gradient)
        # A minimum as flat as that of x⁴ can be placed only as well as the cost's rounding allows.
        # Its terms are larger than its bend by 1 / NEAR².
        is_flat = changes[0] / tol < 10 * NEAR * bend
        own += blur / NEAR**2 * jnp.where(is_flat, bend, 0) @ facts.length

        terms = jnp.where(is_free, jnp.maximum(jnp.abs(gradient), facts.drift), 0)
        rounding = blur * largest(terms * facts.leeway) / facts.length
        # The constraints that balance a gradient are tilted too, by a part `tol` of it. And a
        # player who is indifferent to a variable has a slope in it from the rounding of the data.
        is_linear = (changes == 0).all(axis=0)
        slope = tol * jnp.minimum(jnp.abs(gradient), jnp.abs(relaxed)) + rounding * is_linear
        return Allowance(own, slope, facts.tilts, rounding)

    def for_move(self, move: Array) -> Array:
        return self.own + _MARGIN * largest(self.tilts @ move) + self.slope @ jnp.abs(move)


def measure_tilts(system: System, units: Units, tol: Array) -> Array:
    """`Units.tilts`: each player stays at the point, while all that it sees is moved."""
    domains, layout, x = system.domains, system.variable_layout, units.x

    def gradients(move: Array) -> Array:
        seen = layout.split(domains.project(jnp.clip(x + move, domains.lower, domains.upper)))

        def of_member(index: int, member: Array, own: Array) -> Array:
            return jax.grad(lambda own: system.deviate(index, member, own, seen)[0])(own)

        tables = (
            system.over_members(index, "tilt", partial(of_member, index), entry.table(x[span]))
            for index, (entry, span) in enumerate(
                zip(layout.entries, layout.variable_spans, strict=True)
            )
        )
        return jnp.concatenate([e.vector(t) for e, t in zip(layout.entries, tables, strict=True)])

    table = jax.lax.map(gradients, directions(system.n, x.dtype) * (tol * units.leeway)[None, :])
    return finite(table[1:] - table[:1])


def _evaluate(problem: Problem, move: Array) -> tuple[Array, Array]:
    facts = problem.facts
    own = jnp.clip(facts.x + move, facts.lower, facts.upper)
    cost, gradient = jax.value_and_grad(lambda own: problem.values(own)[0])(own)
    return cost, jnp.where(facts.lower < facts.upper, finite(gradient), 0)


class _Conjugate(NamedTuple):
    """Conjugate gradients on the cost, over moves in units of r."""

    move: Array
    gradient: Array
    direction: Array
    bound: Array  # the least so far,
    relaxed: Array  # and the gradient where it was found


def _own_error(
    problem: Problem,
    evaluate: Callable[[Array], tuple[Array, Array]],
    tol: Array,
    cost: Array,
    gradient: Array,
) -> tuple[Array, Array]:
    """A bound on f(x) - min f over x ± r, and the gradient at the point p that gives it.

    Where f is convex, any p gives the bound f(x) - f(p) + ∇f(p) · (p - x) + |∇f(p)| · r. It is
    tight once p has come down the steep walls, which conjugate gradients do first.
    """
    facts = problem.facts
    radius = tol * facts.leeway
    below, above = (jnp.minimum(abs(facts.x - side), radius) for side in (facts.lower, facts.upper))
    moves = jnp.where(gradient > 0, below, above) > 0
    noise = _ROUNDINGS * jnp.finfo(cost.dtype).eps * jnp.abs(cost)

    def bound(move: Array, reached: Array, slope: Array) -> Array:
        # The trapezoid rule gives the fall where a constant in the cost swamps it.
        fall = jnp.clip(
            -(gradient + slope) @ move / 2, cost - reached - noise, cost - reached + noise
        )
        return fall + slope @ move + jnp.abs(slope) @ jnp.where(slope > 0, below, above)

    def advance(number: Array, state: _Conjugate) -> _Conjugate:
        """An even pass probes the curvature along the direction, and an odd one takes the step."""
        is_probe = number % 2 == 0
        unit = finite(state.direction / largest(state.direction))
        trial = state.move + jnp.where(is_probe, unit, state.direction)
        move = jnp.clip(trial * radius, facts.lower - facts.x, facts.upper - facts.x)
        reached, slope = evaluate(move)
        scaled = jnp.where(moves, slope * radius, 0)

        curvature = (scaled - state.gradient) @ unit
        step = jnp.where(curvature > 0, -(state.gradient @ unit) / curvature, 0)
        probed = state._replace(direction=jnp.clip(step, -2, 2) * unit)
        change = scaled - state.gradient
        weight = finite((scaled @ change) / (state.direction @ change))  # Hestenes and Stiefel
        stepped = state._replace(
            move=trial, gradient=scaled, direction=weight * state.direction - scaled
        )
        found = bound(move, reached, slope)
        is_lower = ~is_probe & (found >= 0) & (found < state.bound)
        least, relaxed = select(is_lower, (found, slope), (state.bound, state.relaxed))
        return select(is_probe, probed, stepped)._replace(bound=least, relaxed=relaxed)

    zero, scaled = jnp.zeros_like(gradient), jnp.where(moves, gradient * radius, 0)
    first = _Conjugate(zero, scaled, -scaled, bound(zero, cost, gradient), gradient)
    passes = 2 * min(len(gradient), _CONJUGATE_STEPS)
    last = jax.lax.fori_loop(np.int32(0), np.int32(passes), advance, first)
    # The last digits of the bound are not to decide a verdict.
    return (1 + NEAR) * last.bound, last.relaxed
