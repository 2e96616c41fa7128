"""The rescue's path: a homotopy from the start to a KKT point, followed by arc length.

With a barrier weight μ that starts at 1, the path solves

    ∇L + μ (K (x - a) + r) = 0,     g + s = μ (c + R y),     y s = μ w.

The offsets r and c put the start a on it, and K and R make that its only point for large μ. For
almost all weights w it is a smooth curve, which can only end at μ = 0 or run off to infinity
(Chow, Mallet-Paret and Yorke, 1978). It may turn back in μ, so μ is one more unknown.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByRow, ByVariable, Count, Flag, Scalar
from gnep_jax._solvers import general_position, scaling
from gnep_jax._solvers.methods.adaptive import first_multipliers, first_slacks
from gnep_jax._solvers.methods.schedule import least_barrier
from gnep_jax._solvers.newton_step import Direction, Iterate, NewtonSystem, Residual
from gnep_jax._solvers.phases.move import Move, Outcome, Report, first_that_holds
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.runaway import Baseline, Growth

Joined = Any  # x, y, the slacks and μ in one vector

_STIFFNESS = 3.0  # K. Above 1 it outweighs the game's own scaled Jacobian.
_SOFTNESS = 0.3  # R
# Strides and corrections are relative changes of the unknown that changes most.
_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE = 0.4, 0.8, 1e-5
_KINK_STRIDE = 1e-2  # below it, a sharp turn is taken for a kink of the game
# A correction grows with the stride's square, which gives the next stride (Allgower and Georg, §6).
_AIMED_CORRECTION, _LARGEST_CORRECTION = 0.15, 0.5
_STRIDE_CUT = 0.4  # after a point that is refused
_LEAST_COSINE = 0.6  # between two tangents: a sharper turn may be a jump to another curve
_LEAST_SIZE = 0.2  # of a variable, as a part of its length, so that it can pass through 0
_HIGHEST_BARRIER = 1e6  # the path has turned back for good


class Homotopy(NamedTuple):
    anchor: ByVariable  # a
    stiffness: ByVariable  # K
    offset: ByVariable  # r
    weight: ByRow  # w
    softness: ByRow  # R
    relaxation: ByRow  # c


class State(NamedTuple):
    homotopy: Homotopy
    iterate: Iterate  # the trial point,
    barrier: Scalar  # and μ there
    base: Joined  # the last point on the path
    heading: Joined  # the tangent there, relative to the sizes of the unknowns
    stride: Scalar
    is_resumed: Flag  # the active-set phase has failed from the trial point


def blank(problem: Problem) -> State:
    xp, system = problem.xp, problem.system
    x, y = (xp.zeros(size, system.dtype) for size in (system.n, problem.constraints.size))
    return _opened(problem, Homotopy(x, x, x, y, y, y), Iterate(x, y, y))


def init(problem: Problem, baseline: Baseline, point: Point, draw: Count) -> tuple[State, Trial]:
    """The homotopy whose path passes through `point`."""
    xp, system, constraints = problem.xp, problem.system, problem.constraints
    g, scales, has_slack = point.g, point.scales, constraints.is_one_sided
    uneven = general_position.uneven(
        system, draw, general_position.FULL_SPREAD, constraints.places_in_all
    )
    y = constraints.masked(first_multipliers(constraints, scales) * uneven[constraints.places], 1)
    slack = xp.maximum(first_slacks(constraints, g, scales), system.eps**2 * scales.value)
    softness = xp.where(constraints.is_domain, 0, _SOFTNESS * scales.value / scales.multiplier)
    gradient = point.linear.values.gradient + constraints.bound_sum(y, signed=True)
    gradient += point.linear.apply_transpose(y[: system.m] - point.y)
    homotopy = Homotopy(
        anchor=point.x,
        stiffness=_STIFFNESS * scales.gradient / scales.length,
        offset=system.domains.unless_fixed(-gradient),
        weight=xp.where(has_slack, y * slack, 0),
        softness=softness,
        relaxation=xp.where(constraints.is_domain, 0, g + has_slack * slack - softness * y),
    )
    state = _opened(problem, homotopy, Iterate(point.x, y, slack))
    return state, _trial(problem, baseline, state, point)


def pull(state: State, x: ByVariable) -> ByVariable:
    """What the homotopy adds to the gradient."""
    homotopy = state.homotopy
    return state.barrier * (homotopy.stiffness * (x - homotopy.anchor) + homotopy.offset)


def step(
    problem: Problem,
    baseline: Baseline,
    state: State,
    point: Point,
    may_step: Flag,
    is_near: Callable[[Scalar, Flag], Flag],
) -> tuple[State, Move, Report]:
    xp, system, constraints = problem.xp, problem.system, problem.constraints
    gaps = xp.maximum(-point.g, system.eps**2 * point.scales.value)
    now = Iterate(
        point.x, state.iterate.y, xp.where(constraints.is_bound, gaps, state.iterate.slack)
    )
    compliance = xp.where(constraints.is_equality, 0, now.slack / now.y)
    compliance = constraints.masked(compliance + state.barrier * state.homotopy.softness, np.inf)

    growth = Growth(point, baseline)
    is_within = (state.barrier > least_barrier(constraints)) & (state.barrier < _HIGHEST_BARRIER)
    is_lost = ~is_within | (state.stride < _SHORTEST_STRIDE) | growth.is_remote.any()
    outcome = first_that_holds(
        problem,
        (is_lost | (point.is_finite & (growth.is_hopeless | growth.has_run_away)), Outcome.FAILED),
        (point.is_finite & ~state.is_resumed & is_near(state.barrier, np.True_), Outcome.NEAR),
        (~may_step, Outcome.OUT_OF_STEPS),
    )
    goes_on = outcome == Outcome.CONTINUE
    waiting = state._replace(iterate=now, is_resumed=np.True_)
    after = xp.when(goes_on, lambda: _stride(problem, state, point, now, compliance), waiting)

    costs = scaling.with_common(system, scaling.players_costs(system, point.scales))
    report = Report(
        point.y, 1 / (state.barrier * costs), outcome != Outcome.NEAR, np.False_, np.True_
    )
    return (
        after,
        Move(outcome, _trial(problem, baseline, after, point), compliance, goes_on, after.stride),
        report,
    )


def _directions(
    problem: Problem, state: State, point: Point, now: Iterate, compliance: ByRow
) -> tuple[Direction, Direction]:
    """Newton's correction at this μ, and the path's derivative in log μ."""
    xp = problem.xp
    constraints = problem.constraints
    homotopy = state.homotopy
    scales = point.scales
    barrier = xp.where(constraints.is_equality, 0, homotopy.weight / now.y)
    drift = state.barrier * (barrier - homotopy.relaxation - homotopy.softness * now.y)
    zero = xp.zeros_like
    correcting = Residual(point.gradient, point.g + drift, now.y, point.y, zero(now.x))
    following = Residual(zero(now.x), drift, zero(now.y), zero(point.y), pull(state, now.x))
    matrix = NewtonSystem(point.linear, constraints, compliance, scales, point.projection)
    solve = matrix.solver(
        problem.linear_solver, state.barrier * homotopy.stiffness * scales.length / scales.gradient
    )

    # In a loop whose length is not seen while tracing, the solve is compiled once.
    def solve_next(carry: tuple[Count, Direction, Direction]) -> tuple[Count, Direction, Direction]:
        return carry[0] + 1, carry[2], solve(xp.select(carry[0] == 0, correcting, following))

    nothing = Direction(zero(now.x), zero(now.y))
    return xp.while_loop(lambda carry: carry[0] < 2, solve_next, (np.int32(0), nothing, nothing))[
        1:
    ]


def _stride(problem: Problem, state: State, point: Point, now: Iterate, compliance: ByRow) -> State:
    """Correct the trial point onto the path and stride on, or go back and stride less far."""
    xp = problem.xp
    constraints = problem.constraints
    has_slack = problem.constraints.is_one_sided
    correction, tangent = _directions(problem, state, point, now, compliance)
    target, no_change = state.barrier * state.homotopy.weight, 0 * state.barrier

    def change(direction: Direction, of_products: ByRow, of_barrier: Scalar) -> Joined:
        dy = constraints.masked(direction.dy, 0)
        ds = constraints.signed(
            ((of_products - now.slack * dy) / now.y)[: constraints.m], -direction.dx
        )
        return _joined(problem, Iterate(direction.dx, dy, xp.where(has_slack, ds, 0)), of_barrier)

    # Slacks and their multipliers change by factors. The other unknowns may pass through 0.
    least = Iterate(
        _LEAST_SIZE * point.scales.length,
        xp.where(has_slack, 0, point.scales.multiplier),
        xp.where(has_slack, 0, xp.ones_like(now.y)),
    )

    def sizes(joined: Joined) -> Joined:
        return xp.maximum(abs(joined), _joined(problem, least, no_change))

    here = _joined(problem, now, state.barrier)
    unit = sizes(here)
    across = change(correction, target - now.slack * now.y, no_change) / unit
    along = change(tangent, target, state.barrier) / unit
    along /= xp.largest(along)
    # The shortest correction is the one at right angles to the path.
    across -= along * (across @ along) / (along @ along)
    error = xp.largest(across)
    cosine = along @ state.heading / xp.sqrt((along @ along) * (state.heading @ state.heading))
    is_first = xp.largest(state.heading[:-1]) == 0
    is_straight = (abs(cosine) > _LEAST_COSINE) | (state.stride < _KINK_STRIDE) | is_first
    accepted = point.is_finite & (error < _LARGEST_CORRECTION) & is_straight

    base = here + unit * across
    heading = xp.sign(cosine) * along * unit / sizes(base)
    growth = xp.clip(xp.sqrt(_AIMED_CORRECTION / error), 0.5, 2)
    onward = (
        base,
        heading / xp.largest(heading),
        xp.minimum(state.stride * growth, _LONGEST_STRIDE),
    )
    base, heading, stride = xp.select(
        accepted, onward, (state.base, state.heading, _STRIDE_CUT * state.stride)
    )
    ahead = base + stride * heading * sizes(base)
    n, rows = constraints.n, constraints.size
    iterate = Iterate(ahead[:n], ahead[n : n + rows], ahead[n + rows : -1])
    return State(state.homotopy, iterate, ahead[-1], base, heading, stride, np.False_)


def _opened(problem: Problem, homotopy: Homotopy, iterate: Iterate) -> State:
    one = problem.system.dtype.type(1)
    base = _joined(problem, iterate, one)
    downwards = problem.xp.asarray(np.append(np.zeros(len(base) - 1), -1), one.dtype)
    return State(homotopy, iterate, one, base, downwards, one * _FIRST_STRIDE, np.False_)


def _trial(problem: Problem, baseline: Baseline, state: State, point: Point) -> Trial:
    (x, y, _), system = state.iterate, problem.system
    length = scaling.decay_lengths(system, point.scales.length, baseline.length)
    gradient = problem.xp.select(point.is_finite, point.scales.gradient, point.trial.gradient_unit)
    return Trial(x, y[: system.m], length, gradient)


def _joined(problem: Problem, iterate: Iterate, barrier: Scalar) -> Joined:
    return problem.xp.concatenate([*iterate, barrier[None]])
