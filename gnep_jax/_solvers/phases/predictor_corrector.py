"""Mehrotra's predictor-corrector steps (1992), with Gondzio's further correctors (1996).

Among thousands of inequalities, some slack cuts nearly every step of the main method short. Here
each inequality and bound has a slack s and a multiplier y, and each step aims their products at a
common level μ, which it chooses from how far a step that aims at 0 would get.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByRow, ByVariable, Count, Flag, Residuals, Scalar
from gnep_jax._linear.base import Linearisation
from gnep_jax._solvers import scaling
from gnep_jax._solvers.newton_step import Iterate, NewtonSystem, Residual
from gnep_jax._solvers.phases.move import Move, Outcome, first_that_holds, no_move
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.scaling import Scales

FINISH_STEPS = 4  # a finish that takes more has the active set wrong

# The finish is tried at a residual of ε^0.3, and again each time that has fallen by the factor,
# down to ε^0.7.
_FIRST_GOAL, _GOAL_FACTOR, _LAST_GOAL = 0.3, 0.03, 0.7
_PROMISING = 1e-2  # a residual from which the finish is worth a try even if these steps stall

# Both diagonals are regularised, so that any order of pivots is safe. The square must stand clear
# of rounding. On a nearly linear game that can hold the steps back, so slow ones are refined.
_REGULARISATION, _REFINED_REGULARISATION = 1e-7, 1e-10
_LEAST_LEVEL = 1e-10  # of the gradients, as a part of that at the start
# A step leaves the part clip(residual, least, most) of each slack.
_LEAST_MARGIN, _MOST_MARGIN = 1e-6, 0.005
_WAIT = 0.1  # μ stays above this times the gradients' residual, which curvature may hold back
_CORRECTORS, _CORRECTORS_FOR_DEAR_FACTORS = 2, 6
_CENTRED = 10  # a further corrector brings the products within this factor of μ, as in Gondzio
_TOLERATED_RISE = 10  # of the infeasibility over the last merit. Then the step is cut to a third.
_PROGRESS = 0.9  # a step makes progress if it brings the merit below this part of the record

# Among obstacles Newton's method is drawn to saddles, and Gauss–Newton is not. So a trajectory game
# takes Gauss–Newton steps down to this merit. They make no progress while they leave a saddle.
_EXACT_HESSIAN_BELOW = 1e-3
_PATIENCE, _GAUSS_NEWTON_PATIENCE = 20, 50
_MOST_CUTS, _MOST_STEPS = 10, 200


class State(NamedTuple):
    start: Trial  # where the main phase is to begin if these steps lead nowhere
    scales: Scales  # for all steps
    iterate: Iterate  # the trial point
    centre: Iterate  # the last one that was accepted
    measures: _Measures  # there
    goal: Scalar  # the residual at which to hand over, or 0 after the last try
    record: Scalar  # of the merit
    idle_steps: Count
    cuts: Count
    steps: Count


class _Measures(NamedTuple):
    residuals: Residuals
    level: Scalar  # the typical size of the gradients' terms, as a part of that at the start
    barrier: Scalar  # the mean product
    stationarity: Scalar  # root mean squares, which are steadier than the largest entries
    feasibility: Scalar

    def merit(self, problem: Problem) -> Scalar:
        return problem.xp.maximum(
            problem.xp.maximum(self.stationarity, self.feasibility), self.barrier
        )


class _Direction(NamedTuple):
    dx: ByVariable
    dy: ByRow
    ds: ByRow
    room: Scalar  # the part of it at which a slack or a multiplier reaches 0


def blank(problem: Problem) -> State:
    xp, system = problem.xp, problem.system
    x, y = (xp.ones(size, system.dtype) for size in (system.n, problem.constraints.size))
    return _opened(problem, Trial(x, y[: system.m], x, x), Scales(x, x, y, y, y, y), x)


def init(problem: Problem, point: Point) -> tuple[State, Trial]:
    """A start that is a length inside the bounds. The first step chooses its multipliers."""
    xp, domains = problem.xp, problem.system.domains
    scales = scaling.equilibrated(point.linear, problem.constraints, point.scales.length)
    margin = xp.minimum(scales.length, (domains.upper - domains.lower) / 2)
    x = xp.clip(point.x, domains.lower + margin, domains.upper - margin)
    state = _opened(problem, point.trial, scales, x)
    return state, _trial(problem, state)


def step(
    problem: Problem, state: State, trial: Trial, linear: Linearisation, may_step: Flag
) -> tuple[State, Move]:
    xp, system, constraints = problem.xp, problem.system, problem.constraints
    g = constraints.values(linear.values.constraints, trial.x)
    gradient = linear.values.gradient
    terms = abs(gradient - linear.apply_transpose(trial.y)) + linear.row_sums(abs(trial.x))[0]
    terms = system.domains.unless_fixed(terms)
    now = state.iterate._replace(x=trial.x)
    now, gradient, scales = xp.when(
        state.steps == 0,
        lambda: _first_multipliers(problem, state.scales, linear, trial.x, g, terms),
        (now, gradient, state.scales),
    )
    gradient = system.domains.unless_fixed(gradient)
    violation = xp.where(constraints.is_one_sided, g + now.slack, g)
    measures = _measure(problem, scales, now, gradient, violation, terms)

    last_merit = state.measures.merit(problem)
    rise = xp.maximum(measures.stationarity, measures.feasibility)
    is_finite = xp.isfinite(measures.residuals.sum() + linear.values.costs.sum())
    accepted = is_finite & (rise <= _TOLERATED_RISE * last_merit)
    state = xp.cond(
        accepted,
        lambda: _accept(problem, state._replace(scales=scales), now, measures),
        lambda: _cut(state, now),
    )
    state, outcome = _decide(problem, state, accepted, trial.gauss_newton, may_step)

    def advance() -> tuple[State, Scalar]:
        residual = measures.residuals.max()
        is_slow = (residual < _PROMISING) & (measures.merit(problem) > last_merit / 2)
        direction = _newton(
            problem, scales, linear, now, gradient, violation, measures.level, is_slow
        )
        correctors = _CORRECTORS_FOR_DEAR_FACTORS if linear.has_dear_factors else _CORRECTORS
        move = _predict_and_correct(problem, scales, direction, now, measures, correctors)
        fraction = xp.minimum(1, (1 - xp.clip(residual, _LEAST_MARGIN, _MOST_MARGIN)) * move.room)
        ahead = Iterate(
            *(value + fraction * change for value, change in zip(now, move[:3], strict=True))
        )
        return state._replace(iterate=ahead, steps=state.steps + 1), fraction

    steps = accepted & (outcome == Outcome.CONTINUE)
    after, fraction = xp.when(steps, advance, (state, system.dtype.type(np.nan)))
    return after, no_move(problem, _trial(problem, after), outcome)._replace(
        stepped=steps, fraction=fraction
    )


def _first_multipliers(
    problem: Problem,
    scales: Scales,
    linear: Linearisation,
    x: ByVariable,
    g: ByRow,
    terms: ByVariable,
) -> tuple[Iterate, ByVariable, Scales]:
    """Multipliers as large as the gradients, with all products alike, and the new gradient."""
    xp, constraints = problem.xp, problem.constraints
    size = _root_mean_square(problem, terms / scales.gradient)
    scales = scaling.with_costs_times(scales, xp.select(size > 0, size, 1.0))
    slack = xp.where(constraints.is_bound, -g, xp.maximum(-g, scales.value))
    slack = xp.where(constraints.is_one_sided, slack, 1)
    y = xp.where(constraints.is_one_sided, scales.cost / slack, 0)
    return (
        Iterate(x, y, slack),
        linear.values.gradient + linear.apply_transpose(y[: constraints.m]),
        scales,
    )


def _measure(
    problem: Problem,
    scales: Scales,
    now: Iterate,
    gradient: ByVariable,
    violation: ByRow,
    terms: ByVariable,
) -> _Measures:
    xp, constraints = problem.xp, problem.constraints
    level = _root_mean_square(problem, terms / scales.gradient)
    level = xp.select(level > 0, xp.clip(level, _LEAST_LEVEL, 1), 1.0)
    dual = (gradient + constraints.bound_sum(now.y, signed=True)) / scales.gradient
    primal = violation[: constraints.m] / scales.value[: constraints.m]
    pairs = xp.minimum(now.slack / scales.value, now.y / (level * scales.multiplier))
    gap = xp.largest(xp.where(constraints.is_one_sided, pairs, 0))
    return _Measures(
        residuals=xp.array([xp.largest(primal), xp.largest(dual) / level, gap]),
        level=level,
        barrier=_mean_product(problem, scales, now.slack * now.y),
        stationarity=_root_mean_square(problem, dual),
        feasibility=_root_mean_square(problem, primal),
    )


def _accept(problem: Problem, state: State, now: Iterate, measures: _Measures) -> State:
    merit, count = measures.merit(problem), np.int32(0)
    record, idle = problem.xp.select(
        merit < _PROGRESS * state.record, (merit, count), (state.record, state.idle_steps + 1)
    )
    return state._replace(
        iterate=now, centre=now, measures=measures, record=record, idle_steps=idle, cuts=count
    )


def _cut(state: State, rejected: Iterate) -> State:
    shorter = Iterate(
        *(old + (new - old) / 3 for old, new in zip(state.centre, rejected, strict=True))
    )
    return state._replace(iterate=shorter, cuts=state.cuts + 1)


def _decide(
    problem: Problem, state: State, accepted: Flag, is_gauss_newton: Flag, may_step: Flag
) -> tuple[State, Count]:
    xp, residual = problem.xp, state.measures.residuals.max()
    is_stuck = state.idle_steps > xp.select(is_gauss_newton, _GAUSS_NEWTON_PATIENCE, _PATIENCE)
    is_stuck |= (state.steps >= _MOST_STEPS) | (
        state.cuts > xp.select(state.steps == 0, 0, _MOST_CUTS)
    )
    meets_goal = accepted & (residual <= state.goal)
    outcome = first_that_holds(
        problem,
        (state.goal == 0, Outcome.GAVE_UP),
        # Out of steps, the finish still judges the point, which then is the one returned.
        (meets_goal | ~may_step | (is_stuck & (residual < _PROMISING)), Outcome.NEAR),
        (is_stuck, Outcome.GAVE_UP),
    )
    goal = _GOAL_FACTOR * residual
    goal = xp.select(meets_goal & (goal > problem.system.eps**_LAST_GOAL), goal, 0.0)
    return xp.select(
        outcome == Outcome.NEAR, state._replace(iterate=state.centre, goal=goal), state
    ), outcome


def _newton(
    problem: Problem,
    scales: Scales,
    linear: Linearisation,
    now: Iterate,
    gradient: ByVariable,
    violation: ByRow,
    level: Scalar,
    refined: Flag,
) -> Callable[[ByRow], _Direction]:
    """From a change of the products, y ds + s dy, to the step that makes it and meets g + s = 0."""
    xp, constraints = problem.xp, problem.constraints
    y = xp.where(constraints.is_one_sided, now.y, np.inf)  # no other row has a slack to move
    regularisation = xp.select(refined, _REFINED_REGULARISATION, _REGULARISATION)
    give = ~constraints.is_bound * (regularisation / level * scales.value / scales.multiplier)
    matrix = NewtonSystem(
        linear, constraints, constraints.masked(now.slack / y + give, np.inf), scales, None
    )
    solve = matrix.solver(
        problem.linear_solver, regularisation * level, reused=True, refined=refined
    )
    gap = xp.where(constraints.is_bound, 0, violation)

    def direction(change: ByRow) -> _Direction:
        dx, dy = solve(Residual(gradient, gap + change / y, now.y, None))
        general = (change - now.slack * dy)[: constraints.m] / y[: constraints.m]
        ds = constraints.masked(constraints.signed(general, -dx), 0)
        return _Direction(dx, dy, ds, 1 / abs(xp.minimum(ds / now.slack, dy / y).min(initial=0)))

    return direction


def _predict_and_correct(
    problem: Problem,
    scales: Scales,
    direction: Callable[[ByRow], _Direction],
    now: Iterate,
    measures: _Measures,
    correctors: int,
) -> _Direction:
    """The products aim at μ (μ after the predictor / μ)³."""
    xp, products, barrier = problem.xp, now.slack * now.y, measures.barrier

    def products_after(move: _Direction, part: Scalar) -> ByRow:
        return (now.slack + part * move.ds) * (now.y + part * move.dy)

    predictor = direction(-products)
    reach = xp.minimum(predictor.room, 1)
    ratio = _mean_product(problem, scales, products_after(predictor, reach)) / barrier
    _, stationarity, complementarity = measures.residuals
    least = xp.select(stationarity > _WAIT * complementarity, _WAIT * measures.stationarity, 0.0)
    aim = xp.fmin(barrier, xp.maximum(barrier * ratio**3, least)) * scales.cost
    # The second-order term of a predictor that is cut very short would mislead.
    change = aim - products - xp.select(reach < 0.1, reach, 1.0) * predictor.ds * predictor.dy

    def centred(change: ByRow, move: _Direction) -> ByRow:
        """Gondzio: aim at a longer step, and pull in the products that it would leave far out."""
        trial = products_after(move, xp.minimum(1.5 * move.room + 0.2, 1))
        return change + xp.maximum(
            xp.clip(trial, aim / _CENTRED, aim * _CENTRED) - trial, -aim * _CENTRED
        )

    # The first pass is Mehrotra's corrector. Each further one is kept if it lengthens the step.
    def correct(carry: tuple[Count, ByRow, _Direction]) -> tuple[Count, ByRow, _Direction]:
        count, change, move = carry
        other = direction(change)
        is_longer = (count == 0) | (other.room > 1.01 * move.room)
        goes_on = is_longer & (other.room < 0.9) & (count < correctors)
        change = xp.when(goes_on, lambda: centred(change, other), change)
        return (
            xp.select(goes_on, count + 1, np.int32(-1)),
            change,
            xp.select(is_longer, other, move),
        )

    return xp.while_loop(lambda carry: carry[0] >= 0, correct, (np.int32(0), change, predictor))[2]


def _mean_product(problem: Problem, scales: Scales, products: ByRow) -> Scalar:
    xp, is_pair = problem.xp, problem.constraints.is_one_sided
    return xp.where(is_pair, products / scales.cost, 0).sum() / xp.maximum(
        is_pair.sum(dtype=products.dtype), 1
    )


def _root_mean_square(problem: Problem, values: ByVariable) -> Scalar:
    return problem.xp.sqrt((values * values).sum() / max(len(values), 1))


def _opened(problem: Problem, start: Trial, scales: Scales, x: ByVariable) -> State:
    xp, dtype, count = problem.xp, problem.system.dtype, np.int32(0)
    unknown, ones = dtype.type(np.inf), xp.ones_like(scales.value)
    iterate = Iterate(x, 0 * ones, ones)
    measures = _Measures(xp.full(3, np.inf, dtype), dtype.type(1), unknown, unknown, unknown)
    goal = dtype.type(problem.system.eps**_FIRST_GOAL)
    return State(start, scales, iterate, iterate, measures, goal, unknown, count, count, count)


def _trial(problem: Problem, state: State) -> Trial:
    """The finish takes these units, since those of a variable with no cost vanish at the answer."""
    (x, y, _), scales = state.iterate, state.scales
    length = problem.xp.maximum(scales.length, abs(x))
    gradient = state.measures.level * scales.gradient
    gauss_newton = (state.record > _EXACT_HESSIAN_BELOW) & problem.has_stages
    return Trial(x, y[: problem.system.m], length, gradient, gauss_newton)
