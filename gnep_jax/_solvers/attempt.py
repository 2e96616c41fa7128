"""One attempt: which phase follows which.

    start ─→ predictor-corrector ─→ interior, or homotopy
      ↓              ↕                   ↕
      └────────→  active set  ←──────────┘

Each of the others hands a point that looks near an answer to the active-set phase, and resumes if
that gives up. `advance` takes one evaluated point through the phases from top to bottom, so a
point that is handed over is not evaluated again.
"""

from __future__ import annotations

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByVariable, Count, Flag, Scalar
from gnep_jax._linear.base import Linearisation
from gnep_jax._solvers import runaway
from gnep_jax._solvers.phases import active_set, homotopy, interior, predictor_corrector, start
from gnep_jax._solvers.phases.move import Move, Outcome, Report, no_move, no_report
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.runaway import Baseline
from gnep_jax._solvers.strategy import Strategy


class Phase(IntEnum):
    START = 0
    BEFORE_PREDICTOR_CORRECTOR = 1  # its `init` is due
    PREDICTOR_CORRECTOR = 2
    BEFORE_MAIN = 3  # the `init` of the interior phase or of the homotopy is due
    INTERIOR = 4
    HOMOTOPY = 5
    ACTIVE_SET = 6
    SCAN = 7  # between two attempts


class Place(NamedTuple):
    """A point to evaluate, and the phase that is to look at it."""

    phase: Count
    trial: Trial


class Attempt(NamedTuple):
    """A phase that this solve cannot reach has no state."""

    next: Place
    fallback: Place  # where to resume if the active-set phase gives up
    baseline: Baseline
    start: start.State
    predictor_corrector: predictor_corrector.State | None
    interior: interior.State
    homotopy: homotopy.State | None
    active_set: active_set.State


class Pass(NamedTuple):
    """An attempt, and what its phases have made of the latest point."""

    attempt: Attempt
    move: Move
    report: Report
    mover: Count  # the phase that made the move


def init(problem: Problem, x: ByVariable, y: ByConstraint, length: ByVariable) -> Attempt:
    first, trial = start.init(problem, x, y, length)
    return Attempt(
        next=Place(Phase.START, trial),
        fallback=Place(Phase.START, trial),
        baseline=runaway.blank(problem.system),
        start=first,
        predictor_corrector=predictor_corrector.blank(problem) if problem.predicts else None,
        interior=interior.blank(problem),
        homotopy=homotopy.blank(problem) if problem.restarts else None,
        active_set=active_set.blank(problem),
    )


def advance(
    problem: Problem, strategy: Strategy, attempt: Attempt, point: Point, may_step: Flag
) -> Pass:
    xp, phase = problem.xp, attempt.next.phase
    now = Pass(attempt, no_move(problem, point.trial), no_report(problem, point.y), phase)

    now = xp.when(phase == Phase.START, partial(_start, problem, strategy, now, point), now)
    if problem.predicts:
        is_due = phase == Phase.BEFORE_PREDICTOR_CORRECTOR
        now = xp.when(is_due, partial(_begin_predictor_corrector, problem, now, point), now)

    begins = phase == Phase.BEFORE_MAIN
    now = xp.when(begins, partial(_begin_main, problem, strategy, now, point), now)
    is_interior = (phase == Phase.INTERIOR) | (begins & point.is_finite & ~strategy.homotopy)
    now = xp.when(is_interior, partial(_interior, problem, strategy, now, point, may_step), now)
    if problem.restarts:
        now = xp.when(
            phase == Phase.HOMOTOPY, partial(_homotopy, problem, now, point, may_step), now
        )

    finishes = (phase == Phase.ACTIVE_SET) | (
        (phase != Phase.START) & (now.move.outcome == Outcome.NEAR)
    )
    return xp.when(finishes, partial(_active_set, problem, strategy, now, point, may_step), now)


def predict(
    problem: Problem, attempt: Attempt, linear: Linearisation, may_step: Flag
) -> tuple[Attempt, Move]:
    """A pass of the predictor-corrector phase, which needs no more of a point than `linear`."""
    xp, trial = problem.xp, attempt.next.trial
    assert attempt.predictor_corrector is not None
    state, move = predictor_corrector.step(
        problem, attempt.predictor_corrector, trial, linear, may_step
    )
    attempt = attempt._replace(predictor_corrector=state)
    here = Place(Phase.PREDICTOR_CORRECTOR, move.trial)

    # Its lengths are those at the start, where the answer may lie many lengths away.
    length = xp.maximum(attempt.baseline.length, abs(move.trial.x))
    finishing = attempt._replace(
        next=Place(Phase.ACTIVE_SET, move.trial._replace(gauss_newton=np.False_)),
        fallback=here,
        baseline=attempt.baseline._replace(length=length),
        active_set=active_set.init_from_start(problem, attempt.active_set, np.True_),
    )
    # If it leads nowhere, the main phase begins as if it had not been tried.
    anew = attempt._replace(
        next=Place(Phase.BEFORE_MAIN, state.start),
        baseline=attempt.baseline._replace(length=state.start.length),
        active_set=active_set.blank(problem),
    )
    following = xp.select(move.outcome == Outcome.GAVE_UP, anew, attempt._replace(next=here))
    return xp.select(move.outcome == Outcome.NEAR, finishing, following), move


def _start(problem: Problem, strategy: Strategy, now: Pass, point: Point) -> Pass:
    xp, attempt, is_first = problem.xp, now.attempt, strategy.number == 0
    state, move = start.step(problem, attempt.start, point, is_first)
    first_phase = xp.select(
        is_first & problem.predicts, Phase.BEFORE_PREDICTOR_CORRECTOR, Phase.BEFORE_MAIN
    )
    main = Place(first_phase, start.off_bounds(problem, move.trial, point.is_finite))
    is_near = move.outcome == Outcome.NEAR
    here = Place(xp.select(is_near, Phase.ACTIVE_SET, Phase.START), move.trial)
    attempt = attempt._replace(
        next=xp.select(move.outcome == Outcome.GAVE_UP, main, here),
        fallback=main,
        baseline=attempt.baseline._replace(length=move.trial.length),
        start=state,
        active_set=active_set.init_from_start(problem, attempt.active_set, problem.request.warm),
    )
    return now._replace(attempt=attempt, move=move)


def _begin_predictor_corrector(problem: Problem, now: Pass, point: Point) -> Pass:
    state, trial = predictor_corrector.init(problem, point)
    place = problem.xp.select(
        point.is_finite,
        Place(Phase.PREDICTOR_CORRECTOR, trial),
        Place(Phase.BEFORE_MAIN, point.trial),
    )
    return now._replace(attempt=now.attempt._replace(next=place, predictor_corrector=state))


def _begin_main(problem: Problem, strategy: Strategy, now: Pass, point: Point) -> Pass:
    xp, attempt, length = problem.xp, now.attempt, now.attempt.baseline.length

    def with_interior() -> Attempt:
        state, baseline = interior.init(problem, strategy, length, point)
        return attempt._replace(interior=state, baseline=baseline)

    def with_homotopy() -> Attempt:
        baseline = runaway.baseline_at(point, point.scales, length)
        state, trial = homotopy.init(problem, baseline, point, strategy.number)
        return attempt._replace(
            next=Place(Phase.HOMOTOPY, trial), homotopy=state, baseline=baseline
        )

    begun = xp.when(
        point.is_finite, lambda: xp.cond(strategy.homotopy, with_homotopy, with_interior), attempt
    )
    outcome = xp.select(point.is_finite, Outcome.CONTINUE, Outcome.FAILED)
    return now._replace(attempt=begun, move=now.move._replace(outcome=outcome))


def _interior(
    problem: Problem, strategy: Strategy, now: Pass, point: Point, may_step: Flag
) -> Pass:
    attempt = now.attempt
    is_near = partial(active_set.is_due, problem, attempt.active_set, point, attempt.baseline)
    state, move, report = interior.step(
        problem, strategy, attempt.baseline, attempt.interior, point, may_step, is_near
    )
    attempt = _after_main(
        problem, attempt._replace(interior=state), Phase.INTERIOR, move, state.outer.barrier
    )
    return Pass(attempt, move, report, Phase.INTERIOR)


def _homotopy(problem: Problem, now: Pass, point: Point, may_step: Flag) -> Pass:
    attempt = now.attempt
    assert attempt.homotopy is not None
    is_near = partial(active_set.is_due, problem, attempt.active_set, point, attempt.baseline)
    state, move, report = homotopy.step(
        problem, attempt.baseline, attempt.homotopy, point, may_step, is_near
    )
    attempt = _after_main(
        problem, attempt._replace(homotopy=state), Phase.HOMOTOPY, move, state.barrier
    )
    return Pass(attempt, move, report, Phase.HOMOTOPY)


def _after_main(
    problem: Problem, attempt: Attempt, phase: Phase, move: Move, barrier: Scalar
) -> Attempt:
    place, last_try = Place(phase, move.trial), attempt.active_set
    new_try = problem.xp.select(
        move.outcome == Outcome.NEAR, active_set.init(problem, last_try, barrier), last_try
    )
    return attempt._replace(next=place, fallback=place, active_set=new_try)


def _active_set(
    problem: Problem, strategy: Strategy, now: Pass, point: Point, may_step: Flag
) -> Pass:
    xp, attempt = problem.xp, now.attempt
    # Its first step is checked, and every step once a saddle has drawn an attempt in.
    must_descend = attempt.active_set.is_handed_over | strategy.after_saddle
    must_descend &= attempt.fallback.phase == Phase.INTERIOR
    state, move = active_set.step(
        problem, attempt.baseline, attempt.active_set, point, may_step, must_descend
    )
    gives_up = move.outcome == Outcome.GAVE_UP
    if problem.predicts:
        is_slow = (attempt.fallback.phase == Phase.PREDICTOR_CORRECTOR) & (
            move.outcome == Outcome.CONTINUE
        )
        gives_up |= is_slow & (state.steps > predictor_corrector.FINISH_STEPS)
    place = xp.select(gives_up, attempt.fallback, Place(Phase.ACTIVE_SET, move.trial))
    report = now.report
    if problem.keeps_record:  # the penalties are still those that the interior phase left
        is_kept = (now.mover == Phase.ACTIVE_SET) & (attempt.fallback.phase == Phase.INTERIOR)
        kept = problem.schedule.penalties(attempt.interior.outer, point.scales)
        report = report._replace(penalties=xp.select(is_kept, kept, report.penalties))
    return Pass(attempt._replace(next=place, active_set=state), move, report, Phase.ACTIVE_SET)
