"""The start: find the variables' lengths, and tell a good start from a guess. It takes no step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByVariable, Count, Flag
from gnep_jax._solvers import scaling
from gnep_jax._solvers.phases.active_set import NEAR
from gnep_jax._solvers.phases.move import Move, Outcome, first_that_holds, no_move
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem

# A variable within this part of its length from a bound is moved the next part off it.
_TOUCHING, _PUSH = 1e-3, 0.15


class State(NamedTuple):
    sweeps: Count = np.int32(0)


def init(
    problem: Problem, x: ByVariable, y: ByConstraint, length: ByVariable
) -> tuple[State, Trial]:
    """A `length` of 0 is yet to be found."""
    return State(), Trial(x, y, length, problem.xp.zeros_like(x))


def step(
    problem: Problem, state: State, point: Point, is_first_attempt: Flag
) -> tuple[State, Move]:
    """One sweep of `lengths_from_neighbours`. It gives up when the main phase is to begin."""
    xp, system, known = problem.xp, problem.system, point.trial.length
    is_first = state.sweeps == 0
    # Where a curved constraint is all but flat the stretch is far too long, so it is tried once.
    stretches = is_first_attempt | problem.constraints.are_affine
    found = scaling.lengths_from_neighbours(
        point.linear, point.x, known, point.terms, is_first & is_first_attempt, stretches
    )
    unknown = ((found == 0) & ~system.domains.is_fixed).any()
    out_of_reach = (
        scaling.violation(system, point.linear.values.constraints) > point.terms.slope
    ).any()
    learnt = ((known == 0) & (found > 0)).any()
    again = (unknown | (out_of_reach & is_first)) & learnt & (state.sweeps + 1 < scaling.SWEEPS)

    is_near = is_first_attempt & point.is_finite & _is_near(problem, point)
    length = xp.select(again, found, scaling.complete_lengths(system, point.x, found))
    outcome = first_that_holds(problem, (~again & is_near, Outcome.NEAR), (~again, Outcome.GAVE_UP))
    trial = point.trial._replace(length=length)
    if problem.has_stages:
        trial = xp.when(
            ~again & is_near, lambda: _with_units_of_all_stages(problem, trial, point), trial
        )
    return State(state.sweeps + 1), no_move(problem, trial, outcome)


def off_bounds(problem: Problem, trial: Trial, is_finite: Flag) -> Trial:
    """The start of the main phase, which needs room on both sides.

    Functions that are not finite on a bound are steep beside it, so the room is then a length.
    """
    xp, domains, x = problem.xp, problem.system.domains, trial.x
    far = xp.minimum(trial.length, (domains.upper - domains.lower) / 2)
    push = xp.select(is_finite, _PUSH * trial.length, far)
    for side in problem.constraints.sides:
        touches = side.present & (side.sign * (side.limit - x) < _TOUCHING * trial.length)
        x = problem.xp.where(touches, side.limit - side.sign * push, x)
    return trial._replace(x=x)


def _with_units_of_all_stages(problem: Problem, trial: Trial, point: Point) -> Trial:
    """A state or control that has died away late in one plan may still move in the next."""
    stages = problem.system.traced_game.stages
    assert stages is not None
    column = np.argsort(stages.ravel()) % stages.shape[1]
    length, gradient = (
        unit[stages].max(axis=0)[column] for unit in (trial.length, point.scales.gradient)
    )
    return trial._replace(length=length, gradient_unit=gradient)


def _is_near(problem: Problem, point: Point) -> Flag:
    """Whether Newton's method may work from here: the start is an earlier solution, or it is
    nearly feasible, and stationary unless a constraint may hold it."""
    request, (feasibility, stationarity, _) = problem.request, point.residuals
    is_solved = point.residual <= problem.xp.sqrt(request.tol)
    if not problem.solver.finish:
        return is_solved
    is_held = ((point.g > -NEAR * point.scales.value) & ~problem.constraints.is_bound).any()
    looks_near = (feasibility < NEAR) & ((stationarity < NEAR) | is_held)
    return (
        is_solved | (request.max_steps == 0) | request.warm | ((request.x != 0).any() & looks_near)
    )
