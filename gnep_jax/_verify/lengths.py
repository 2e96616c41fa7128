"""Give each variable a length that follows its unit, and measure the game over those lengths.

A variable's length is its own size. But a small one may be 0 with an error, or may be in a small
unit. To tell which, it is set to 0 and then raised until it changes its gradient or one of its
player's constraints by as much as their other terms.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import largest, when
from gnep_jax._kkt.system import System, Values
from gnep_jax._linear.base import finite
from gnep_jax._verify.problem import Problem, over_players
from gnep_jax._verify.units import NEAR, Units, directions
from gnep_jax._verify.wide import least_moves, over_wide_players

# Each pass carries lengths one equation further. Down a long chain they would dwindle.
_PASSES = 4
# A move matters once it changes an equation by this share of its terms.
_MATTERS = 0.1
# Beside an exact 0, anything smaller is taken for the rounding of the model's constants.
_ROUNDING = 1e-15
# A variable that stands for 0 is wrong by its own size. Others forgive it this many times that.
_SAFETY = 100


class _Pass(NamedTuple):
    number: Array
    length: Array  # 0 where it is not known yet
    units: Units


def measure(system: System, given: Array, tol: Array, strict: bool = True) -> Units:
    """If `strict`, a variable that stands for 0 gets no more leeway than its own size calls for."""
    domains, variables = system.domains, system.layout.variables
    x = domains.keep(jnp.where(jnp.isfinite(given), given, 0))
    outside = jnp.abs(given - x)
    size = jnp.maximum(jnp.abs(x), finite(outside))

    def shared(values: Array) -> Array:
        """On a simplex or under a projection, a block's variables have one unit."""
        alike = domains.on_simplex | domains.is_projected
        return jnp.where(alike, domains.pooled(values), values) if alike.any() else values

    # A limit that stands for "none", or a slight regulariser, must not make a length huge.
    longest = jnp.maximum(largest(x), tol**-0.5)
    room = shared(_room(system, x, longest))
    room = jnp.where(room > 0, room, jnp.inf)
    leeway = shared(_SAFETY * size + _ROUNDING) / tol if strict else jnp.inf

    def completed(length: Array) -> Array:
        """Where nothing gives a length: that of the block or player, of the domain, or 1."""
        guess = jnp.minimum(domains.pooled(length), tol**-0.5)
        guess = jnp.where(guess > 0, guess, jnp.where(room < longest / 2, room, 1))
        guess = jnp.maximum(jnp.abs(x), jnp.minimum(guess, room))
        return shared(jnp.where(length > 0, length, guess))

    def raised(state: _Pass, units: Units) -> Array:
        terms = units._replace(
            length=state.length,
            leeway=x,
            drift=jnp.abs(units.values.gradient) + units.drift,
            slope=jnp.abs(units.values.constraints) + units.slope,
        )
        by_cost = state.number == _PASSES - 1
        known = over_wide_players(system, terms, partial(least_moves, by_cost=by_cost))
        search = partial(_least_moves, longest=longest, by_cost=by_cost)
        moves = over_players(system, terms, 1, search, follows=True, known=known)[0]
        found = jnp.maximum(jnp.abs(x), jnp.minimum(moves, jnp.minimum(room, longest)))
        found = jnp.where((moves > 0) & ((x != 0) | (moves > _ROUNDING)), found, 0)
        # If the functions are singular at 0, the largest of the variables set to 0 are to blame.
        singular = (state.length == 0) & ~jnp.isfinite(units.values.gradient)
        blamed = singular & (jnp.abs(x) >= NEAR * largest(jnp.where(singular, x, 0)))
        found = jnp.where(blamed, jnp.abs(x), found)
        return shared(jnp.where(state.length > 0, state.length, found))

    def advance(state: _Pass) -> _Pass:
        # The last pass measures at `x` itself. It is in the loop so that it is compiled once.
        known = state.length > 0
        last = known.all() | (state.number == _PASSES)
        length = jnp.where(last, completed(state.length), state.length)
        point = jnp.where(last, x, domains.keep(jnp.where(known, x, 0)))
        spread = jnp.where(last, jnp.minimum(length, leeway), length)
        values, drift, slope = _differences(system, point, spread)
        units = Units(point, values, outside, length, spread, drift, slope)
        length = when(~last, lambda: raised(state, units), length)
        return _Pass(jnp.where(last, _PASSES + 1, state.number + 1), length, units)

    is_small = jnp.abs(x) < NEAR * jnp.maximum(largest(x), 1)
    length = shared(jnp.where(is_small & ~domains.on_simplex, 0, jnp.abs(x)))
    constraints, costs = (jnp.zeros(count, x.dtype) for count in (system.m, variables.owners))
    blank = Units(x, Values(x, constraints, costs), x, x, x, x, constraints)
    first = _Pass(jnp.int32(0), length, blank)
    return jax.lax.while_loop(lambda state: state.number <= _PASSES, advance, first).units


def _room(system: System, x: Array, far: Array) -> Array:
    """How far each variable can move in its domain, up to `far`."""
    ends = jax.vmap(system.domains.keep)(jnp.stack([x - far, x + far]))
    room = jnp.abs(ends - x[None, :]).max(axis=0)
    # A cone can send both of those moves back to its apex, and then says nothing.
    return jnp.where(system.domains.is_projected & (room < NEAR * jnp.abs(x)), 0, room)


def _differences(system: System, x: Array, length: Array) -> tuple[Values, Array, Array]:
    """The values at `x`, and how far the gradients and the constraints move over `length`."""
    domains = system.domains
    moves = directions(system.n, system.dtype) * (NEAR * length)[None, :]
    # Halfway to a bound at most, since gradients may be infinite on it.
    moves = jnp.clip(moves, ((domains.lower - x) / 2)[None, :], ((domains.upper - x) / 2)[None, :])
    free = jnp.zeros(system.m, system.dtype)
    # Not rescaled onto a simplex, or constraints that are constant there would have no slope.
    tables = jax.lax.map(lambda move: system.evaluate(domains.project(x + move), free), moves)

    def change(table: Array, first: int) -> Array:
        return finite(jnp.abs(table[first:] - table[:1])).max(axis=0) / NEAR

    values = Values(*(table[0] for table in tables))
    return values, change(tables.gradient, 1), change(tables.constraints, 1)


def _least_moves(problem: Problem, longest: Array, by_cost: Array) -> tuple[Array, None]:
    """For each variable with no length, the move that matters as much as the other terms, or 0.

    Here `drift` and `slope` hold the sizes of those terms, and `leeway` the given point.
    """
    facts = problem.facts
    cost = jnp.where(by_cost, finite(facts.drift) @ facts.length, 0)

    def least(index: Array) -> Array:
        axis = (jnp.arange(len(facts.x)) == index).astype(facts.x.dtype)

        side = jnp.where(facts.leeway[index] < 0, -1, 1)

        def equations(step: Array) -> Array:
            own = problem.keep(facts.x + side * step * axis)
            (cost, constraints), (gradient, _) = jax.jvp(problem.values, (own,), (axis,))
            return jnp.concatenate([gradient[None], cost[None], constraints])

        def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step = 4 * carry[0]
            table = jax.vmap(equations)(step * np.array([0, 1, -1, 1 / 2, 1 / 4], step.dtype))
            slope = jnp.where(step < _MATTERS * longest, facts.slope, 0)
            terms = jnp.concatenate([facts.drift[index][None], cost[None], slope])
            share = largest(finite((table[1:3] - table[:1]) / terms[None, :]))
            # A gradient that is 0 at 0 has no other terms, but may stop being a plain power.
            bend = jnp.log(jnp.abs(table[1, 0] / table[3, 0] * (table[4, 0] / table[3, 0])))
            bends = (terms[0] == 0) & (facts.leeway[index] != 0)
            return step, jnp.maximum(share, jnp.where(bends, jnp.abs(finite(bend)), 0))

        def going(carry: tuple[Array, Array]) -> Array:
            return unknown & (carry[1] < _MATTERS) & (carry[0] < longest / NEAR**3)

        unknown = (facts.length[index] == 0) & (facts.lower[index] < facts.upper[index])
        step = _MATTERS / 4 * jnp.maximum(jnp.abs(facts.leeway[index]), _ROUNDING)
        step, share = jax.lax.while_loop(going, grow, (step, jnp.zeros_like(step)))
        return jnp.where(share < _MATTERS, 0, step / jnp.minimum(share, 1))

    return jax.lax.map(least, jnp.arange(len(facts.x), dtype=np.int32)), None
