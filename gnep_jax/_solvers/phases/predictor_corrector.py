"""Mehrotra's predictor-corrector steps, with Gondzio's further correctors.

Among thousands of inequalities, some slack cuts nearly every step of the main method short. Here
each inequality and bound has a slack s and a multiplier y, and each step aims their products at a
common level, which it chooses from how far a step that aims at 0 would get.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByRow, ByVariable, Count, Flag, Residuals, Scalar
from gnep_jax._linear.base import Linearisation
from gnep_jax._solvers.newton_step import Iterate, NewtonSystem, Residual
from gnep_jax._solvers.phases.move import Move, Outcome, first_that_holds, no_move
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.scaling import Scales

FINISH_STEPS = 4  # a finish that takes more has the active set wrong

# The residual at which the finish is tried: first as a power of ε, then as a part of the last.
_FIRST_GOAL, _NEXT_GOAL, _LAST_GOAL = 0.3, 0.03, 0.7
_PROMISING = 1e-2  # a residual from which the finish is worth a try even if these steps stall
_REGULARISATION = 1e-7  # of both diagonals: its square must stand clear of rounding
_LEAST_LEVEL = 1e-10
_LEAST_MARGIN, _MOST_MARGIN = 1e-6, 0.005  # a step leaves the part `residual` of each slack
_WAIT = 0.1  # times the gradients' residual: the least that the products aim at
_CORRECTORS = 2
_CENTRED = 10  # a further corrector brings the products within this factor of their aim (Gondzio)
_TOLERATED_RISE = 10
_PROGRESS = 0.9  # of the record
_PATIENCE, _MOST_CUTS, _MOST_STEPS = 20, 10, 200
K = dict(push=1.0, worth="own", gn=1e-3, slack=1.0, mu=1.0)


class State(NamedTuple):
    start: Trial  # where the main phase is to begin if these steps lead nowhere
    scales: Scales  # at the start, for all steps
    iterate: Iterate
    centre: Iterate  # the last that was accepted
    residuals: Residuals  # there
    merit: Scalar  # the larger of the mean product and the typical infeasibility, there
    goal: Scalar  # the residual at which to hand over, or 0 if there has been a last try
    record: Scalar
    idle_steps: Count
    cuts: Count
    steps: Count


class _Direction(NamedTuple):
    dx: ByVariable
    dy: ByRow
    ds: ByRow
    room: Scalar  # the part of it at which a slack or a multiplier reaches 0


def blank(problem: Problem) -> State:
    xp, system = problem.xp, problem.system
    x, y = (xp.ones(size, system.dtype) for size in (system.n, problem.constraints.size))
    return _opened(problem, Trial(x, y[: system.m], x, x), Scales(x, x, y, y, y, y), Iterate(x, y, y))


def init(problem: Problem, point: Point) -> tuple[State, Move]:
    """A start that is a length inside the bounds. The first step chooses its multipliers."""
    xp, domains, scales = problem.xp, problem.system.domains, point.scales
    from gnep_jax._solvers.phases import _trial_scaling
    x, scales = _trial_scaling.place(problem, point, K)
    ones = xp.ones_like(point.g)
    state = _opened(problem, point.trial, scales, Iterate(x, 0 * ones, ones))
    return state, no_move(problem, _trial(problem, state))


def step(problem: Problem, state: State, trial: Trial, linear: Linearisation, may_step: Flag) -> tuple[State, Move]:
    xp, system, constraints = problem.xp, problem.system, problem.constraints
    g, is_pair = constraints.values(linear.values.constraints, trial.x), constraints.is_one_sided
    now, gradient = state.iterate._replace(x=trial.x), linear.values.gradient
    terms = abs(gradient - linear.apply_transpose(trial.y)) + linear.row_sums(abs(trial.x))[0]
    now, gradient, scales = xp.when(
        state.steps == 0, lambda: _centred(problem, state, linear, trial.x, g, terms), (now, gradient, state.scales)
    )
    gradient = xp.where(system.domains.is_fixed, 0, gradient)

    # Gradients may be far smaller here than at the start.
    level = _typical(problem, xp.where(system.domains.is_fixed, 0, terms) / scales.gradient)
    level = xp.select(level > 0, xp.clip(level, _LEAST_LEVEL, 1), 1.0)
    dual = (gradient + constraints.bound_sum(now.y, signed=True)) / scales.gradient
    primal = xp.where(is_pair, g + now.slack, g)
    scaled = (primal / scales.value)[: system.m]
    gaps = xp.where(is_pair, xp.minimum(now.slack / scales.value, now.y / (level * scales.multiplier)), 0)
    residuals = xp.array([xp.largest(scaled), xp.largest(dual) / level, xp.largest(gaps)])
    barrier, typical_dual = _mean_product(problem, scales, now.slack * now.y), _typical(problem, dual)
    infeasibility = xp.maximum(typical_dual, _typical(problem, scaled))
    is_finite = xp.isfinite(residuals.sum() + linear.values.costs.sum())
    accepted = is_finite & (infeasibility <= _TOLERATED_RISE * state.merit)

    merit = xp.maximum(infeasibility, barrier)
    improved = merit < _PROGRESS * state.record
    judged = state._replace(
        scales=scales,
        iterate=now,
        centre=now,
        residuals=residuals,
        merit=merit,
        record=xp.select(improved, merit, state.record),
        idle_steps=xp.select(improved, np.int32(0), state.idle_steps + 1),
        cuts=np.int32(0),
    )
    shorter = Iterate(*(old + (new - old) / 3 for old, new in zip(state.centre, now, strict=True)))
    state = xp.select(accepted, judged, state._replace(iterate=shorter, cuts=state.cuts + 1))

    error = state.residuals.max()
    is_stuck = (state.idle_steps > _PATIENCE) | (state.steps >= _MOST_STEPS) | (state.cuts > _MOST_CUTS)
    is_stuck |= ~accepted & (state.steps == 0)
    is_near = accepted & (error <= state.goal)
    outcome = first_that_holds(
        problem,
        (state.goal == 0, Outcome.GAVE_UP),
        # Out of steps, the finish still judges the point, which then is the one returned.
        (is_near | ~may_step | (is_stuck & (error < _PROMISING)), Outcome.NEAR),
        (is_stuck, Outcome.GAVE_UP),
    )
    goal = xp.select(is_near & (_NEXT_GOAL * error > system.eps**_LAST_GOAL), _NEXT_GOAL * error, 0.0)
    state = xp.select(outcome == Outcome.NEAR, state._replace(iterate=state.centre, goal=goal), state)

    def advance() -> tuple[State, Scalar]:
        direction = _newton(problem, scales, linear, now, gradient, primal, level)
        # Curvature may hold the gradients back, and then the products must wait for them.
        least = xp.select(residuals[1] > _WAIT * residuals[2], _WAIT * typical_dual, 0.0)
        move = _predict_and_correct(problem, scales, direction, now, barrier, least)
        fraction = xp.minimum(1, (1 - xp.clip(error, _LEAST_MARGIN, _MOST_MARGIN)) * move.room)
        ahead = Iterate(*(value + fraction * change for value, change in zip(now, move, strict=False)))
        return state._replace(iterate=ahead, steps=state.steps + 1), fraction

    steps = accepted & (outcome == Outcome.CONTINUE)
    state, fraction = xp.when(steps, advance, (state, system.dtype.type(np.nan)))
    return state, no_move(problem, _trial(problem, state), outcome)._replace(stepped=steps, fraction=fraction)


def _centred(
    problem: Problem, state: State, linear: Linearisation, x: ByVariable, g: ByRow, terms: ByVariable
) -> tuple[Iterate, ByVariable, Scales]:
    """Slacks and multipliers whose products are all alike, and the gradient with those."""
    xp, constraints, scales = problem.xp, problem.constraints, state.scales
    from gnep_jax._solvers.phases import _trial_scaling
    scales = _trial_scaling.centre(problem, scales, terms, K)
    slack = xp.where(constraints.is_bound, -g, xp.maximum(-g, K["slack"] * scales.value))
    slack = xp.where(constraints.is_one_sided, slack, 1)
    y = xp.where(constraints.is_one_sided, K["mu"] * scales.cost / slack, 0)
    gradient = linear.values.gradient + linear.apply_transpose(y[: constraints.m])
    return Iterate(x, y, slack), gradient, scales


def _newton(
    problem: Problem,
    scales: Scales,
    linear: Linearisation,
    now: Iterate,
    gradient: ByVariable,
    primal: ByRow,
    level: Scalar,
) -> Callable[[ByRow], _Direction]:
    """From a change of the products, y ds + s dy, to the step that makes it and meets g + s = 0."""
    xp, constraints, is_pair = problem.xp, problem.constraints, problem.constraints.is_one_sided
    y = xp.where(is_pair, now.y, np.inf)  # so that the other rows have no slack to move
    regular = ~constraints.is_bound * (_REGULARISATION / level * scales.value / scales.multiplier)
    compliance = constraints.masked(now.slack / y + regular, np.inf)
    matrix = NewtonSystem(linear, constraints, compliance, scales, None)
    solve = matrix.solver(problem.linear_solver, _REGULARISATION * level, reused=True, refined=False)
    gaps = xp.where(constraints.is_bound, 0, primal)

    def direction(change: ByRow) -> _Direction:
        dx, dy = solve(Residual(gradient, gaps + change / y, now.y, None))
        ds = constraints.signed(((change - now.slack * dy) / y)[: constraints.m], -dx)
        ds = constraints.masked(ds, 0)
        return _Direction(dx, dy, ds, 1 / xp.maximum(-xp.minimum(ds / now.slack, dy / y).min(initial=0), 1e-30))

    return direction


def _predict_and_correct(
    problem: Problem,
    scales: Scales,
    direction: Callable[[ByRow], _Direction],
    now: Iterate,
    barrier: Scalar,
    least: Scalar,
) -> _Direction:
    """The products aim at μ (μ after the predictor / μ)³, but at `least`."""
    xp, products = problem.xp, now.slack * now.y

    def after(move: _Direction, part: Scalar) -> ByRow:
        return (now.slack + part * move.ds) * (now.y + part * move.dy)

    predictor = direction(-products)
    reach = xp.minimum(predictor.room, 1)
    ratio = _mean_product(problem, scales, after(predictor, reach)) / barrier
    aim = xp.fmin(barrier, xp.maximum(barrier * ratio**3, least)) * scales.cost
    # The second-order term of a predictor that is cut very short would mislead.
    change = aim - products - xp.select(reach < 0.1, reach, 1.0) * predictor.ds * predictor.dy

    # The first pass is Mehrotra's corrector. Each further one is kept if it lengthens the step.
    def correct(carry: tuple[Count, ByRow, _Direction]) -> tuple[Count, ByRow, _Direction]:
        count, change, move = carry
        other = direction(change)
        is_longer = (count == 0) | (other.room > 1.01 * move.room)
        trial = after(other, xp.minimum(1.5 * other.room + 0.2, 1))
        nudge = xp.maximum(xp.clip(trial, aim / _CENTRED, aim * _CENTRED) - trial, -aim * _CENTRED)
        count = xp.select(is_longer & (other.room < 0.9), count + 1, np.int32(_CORRECTORS + 1))
        return count, change + nudge, xp.select(is_longer, other, move)

    return xp.while_loop(lambda carry: carry[0] <= _CORRECTORS, correct, (np.int32(0), change, predictor))[2]


def _mean_product(problem: Problem, scales: Scales, products: ByRow) -> Scalar:
    is_pair = problem.constraints.is_one_sided
    return problem.xp.where(is_pair, products / scales.cost, 0).sum() / problem.xp.maximum(is_pair.sum(), 1)


def _typical(problem: Problem, values: ByVariable) -> Scalar:
    """The root mean square."""
    return problem.xp.sqrt((values * values).sum() / max(len(values), 1))


def _opened(problem: Problem, start: Trial, scales: Scales, iterate: Iterate) -> State:
    system, count = problem.system, np.int32(0)
    residuals, unknown = problem.xp.full(3, np.inf, system.dtype), system.dtype.type(np.inf)
    goal = system.dtype.type(system.eps**_FIRST_GOAL)
    return State(start, scales, iterate, iterate, residuals, unknown, goal, unknown, count, count, count)


def _trial(problem: Problem, state: State) -> Trial:
    x, y, _ = state.iterate
    length = problem.xp.maximum(state.scales.length, abs(x))
    gauss_newton = (state.merit > K["gn"]) & problem.has_stages
    return Trial(x, y[: problem.system.m], length, problem.xp.zeros_like(x), gauss_newton)
