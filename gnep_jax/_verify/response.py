"""One player's best response: search from many starts, then where a scan or curvature leads."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import select, wave
from gnep_jax._verify import search
from gnep_jax._verify.cone import downhill
from gnep_jax._verify.gain import Baseline
from gnep_jax._verify.problem import Problem, over_starts
from gnep_jax._verify.scan import scan
from gnep_jax._verify.search import Gauge, Search, State
from gnep_jax._verify.units import NEAR, violation

# Beside the seeded starts: the point held in place, the point itself, and two near it.
LOCAL_STARTS = 4
# The most points of a scan that are searched from.
_FAR_STARTS = 4
_PIN = 10
# One from the seeded starts, one from the scan, and those that refine where its searches ended.
_MOST_ROUNDS = 4


class Response(NamedTuple):
    regret: Array
    improves: Array
    unbounded: Array
    failed: Array
    second_order: Array


class Effort(NamedTuple):
    cube: Array  # a point of the unit cube for each seeded start, as wide as the widest player
    tol: Array
    max_steps: Array


class _Round(NamedTuple):
    number: Array
    wanted: Array
    starts: Array
    is_far: Array  # for each start: whether it comes from the scan
    move: Array
    response: Response


def respond(problem: Problem, effort: Effort) -> tuple[Array, Response]:
    facts, x = problem.facts, problem.facts.x
    starts = starts_of(problem, effort.cube)
    baseline = Baseline.of(problem, starts[1:LOCAL_STARTS], effort.tol, effort.max_steps)
    pins = _PIN * (np.arange(len(starts)) == 0).astype(x.dtype)

    def lane(start: Array, pin: Array, is_far: Array) -> tuple[State, Array, Array, Array, Array]:
        centre = jnp.where(is_far, start, x)
        descent = Search(*_recentred(baseline, centre), pin)
        state = descent.run(start)
        feasible, (gain, counts) = descent.is_feasible(state), baseline.gain(state, centre)
        rough = feasible & is_far & ~descent.is_precise(state, baseline.gauge)
        feasible &= ~rough
        return state, feasible, jnp.where(feasible, gain, 0), feasible & counts, rough & counts

    def advance(last: _Round) -> _Round:
        is_first = last.number == 0
        states, feasible, gains, counts, rough = over_starts(lane, last.starts, pins, last.is_far)
        best = jnp.argmax(jnp.where(counts.any() & ~counts, -1, gains))
        move = jnp.where(gains[best] > 0, states.base.own[best], x)
        ended = states.status != search.GAVE_UP
        settled = feasible & ended
        failed = ~settled[1] | ~ended[LOCAL_STARTS if len(effort.cube) else 1 :].any()
        ran_away = (counts & (states.status == search.RAN_AWAY) & ~last.is_far).any()
        unbounded = ran_away & jnp.isinf(facts.upper - facts.lower).any()

        pinned = jax.tree.map(lambda leaf: leaf[0], states)
        stayed = jnp.all(jnp.abs(pinned.base.own - x) <= 10 * effort.tol * facts.length)
        stationary = settled[0] & stayed & ~counts[0]
        curves_down, direction = downhill(problem, baseline.gauge, pinned)
        regret = undiscounted(gains[best], states.discount[best])
        response = Response(regret, counts.any(), unbounded, failed, stationary & ~curves_down)
        before = last.response
        later = before._replace(regret=regret, improves=counts.any(), unbounded=unbounded)
        better = counts.any() & (~before.improves | (gains[best] > before.regret))
        found = select(is_first, (move, response), select(better, (move, later), last[-2:]))

        # Seeded starts can miss a narrow way down, or a distant well. A second round goes there.
        distances = np.append(0, np.geomspace(1e-3, 1, len(starts) - 1)).astype(x.dtype)
        onward = x[None, :] + distances[:, None] * (facts.length * direction)[None, :]
        follows = stationary & curves_down & ~counts.any()
        onward, is_far = jax.vmap(problem.keep)(jnp.where(follows, onward, x[None, :])), last.is_far
        if len(effort.cube):
            record = jnp.where(counts.any(), gains[best], 0)
            outlook, count = partial(baseline.outlook, pinned, record), min(_FAR_STARTS, len(x))
            points, worthwhile = scan(problem, outlook, effort.tol, is_first & ~unbounded, count)
            slots = slice(1, 1 + count)
            onward = onward.at[slots].set(jnp.where(worthwhile[:, None], points, onward[slots]))
            is_far = is_far.at[slots].set(worthwhile)
        # A gain that rests on a roughly met constraint is sought again from where it was found.
        onward = jnp.where(rough[:, None], states.base.own, onward)
        is_far = jnp.where(is_first, is_far, rough)
        wanted = ((is_first & follows) | is_far.any()) & (last.number + 1 < _MOST_ROUNDS)
        return _Round(last.number + 1, wanted, onward, is_far, *found)

    no = jnp.bool_(False)
    nothing = Response(jnp.zeros_like(baseline.cost), no, no, no, no)
    first = _Round(jnp.int32(0), ~no, starts, jnp.zeros(len(starts), bool), x, nothing)
    return jax.lax.while_loop(lambda last: last.wanted, advance, first)[-2:]


def undiscounted(gain: Array, discount: Array) -> Array:
    """Moves are judged net of what a violation can have gained, and reported as the cost's fall."""
    return jnp.where(gain > 0, gain + discount, 0)


def _recentred(baseline: Baseline, centre: Array) -> tuple[Problem, Gauge]:
    """The problem in the lengths of a far start, where those of the given point mean nothing."""
    problem, gauge, facts = baseline.problem, baseline.gauge, baseline.problem.facts
    moved, size, constraints = centre != facts.x, jnp.abs(centre), problem.values(centre)[1]
    # The variables that stayed have as far to go as it takes to meet the constraints again.
    excess = violation(facts.is_equality, constraints)[:, None]
    way = jnp.where(excess > gauge.tol * facts.slope[:, None], excess / baseline.jacobian, jnp.inf)
    length = jnp.maximum(size, jnp.where(moved, 0, way.min(axis=0)))
    if problem.is_projected:
        length = jnp.full_like(size, size.max())
    usable = moved.any() & (length > 0) & jnp.isfinite(length) & ~facts.on_simplex
    length = jnp.where(usable, length, facts.length)
    unit = jnp.maximum(baseline.jacobian @ length, jnp.abs(constraints))
    unit = jnp.where(moved.any() & (unit > 0), unit, gauge.unit)
    weight = jnp.where(moved.any(), 0, gauge.weight)
    facts = facts._replace(x=centre, length=length)
    return problem._replace(facts=facts), gauge._replace(unit=unit, weight=weight)


def starts_of(problem: Problem, cube: Array) -> Array:
    """Most of the seeded starts spread over a bounded set, and the rest at growing distances."""
    facts = problem.facts
    x, lower, upper, length = (
        v[None, :] for v in (facts.x, facts.lower, facts.upper, facts.length)
    )
    count, width = len(cube), len(facts.x)
    cube = cube[:, :width]
    near = NEAR * length * (np.array([0, 0, 1, -1], x.dtype)[:, None] * wave(width, x.dtype))
    near = jnp.clip(near, (lower - x) / 2, (upper - x) / 2)

    growth = np.linspace(0, 1, count, dtype=x.dtype)[:, None]
    # In many variables a far start lands nowhere useful, and takes long to come back.
    farthest = 100 ** min(1, 8 / width)
    around = x + length * farthest**growth**2 * (2 * cube - 1)
    # Mirrored in a lone bound, so that half of the starts do not pile up on it.
    around = jnp.where(jnp.isinf(upper) & (around < lower), 2 * lower - around, around)
    around = jnp.where(jnp.isinf(lower) & (around > upper), 2 * upper - around, around)
    across = jnp.isfinite(upper - lower) & (np.arange(count) % 4 != 3)[:, None]
    seeded = jnp.where(across, lower + cube * (upper - lower), around)
    shares = jnp.where(
        facts.on_simplex[None, :], (-jnp.log1p(-0.999 * cube)) ** (1 + 3 * growth), 0
    )
    shares *= facts.sums(facts.x)[None, :] / facts.sums(shares)
    seeded = jnp.where(facts.on_simplex[None, :], shares, seeded)
    return jax.vmap(problem.keep)(jnp.concatenate([x + near, seeded]))
