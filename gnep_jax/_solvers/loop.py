"""A solve, as one loop. Each pass evaluates the game once, at the point that a phase asked for.

In a direct call this is a Python loop over NumPy arrays. Under a transformation, and for native
code, the same source is traced into one `lax.while_loop`. It then has one call site for the game's
functions, so they are compiled once, and under `vmap` no lane waits in a nested solve.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByVariable, Count, Flag, Scalar
from gnep_jax._linear.base import Linearisation
from gnep_jax._solvers import attempt, conclusion, history, log, restarts, verdict
from gnep_jax._solvers.attempt import Phase, Place
from gnep_jax._solvers.conclusion import Search
from gnep_jax._solvers.failure import Culprit
from gnep_jax._solvers.history import Answer, Counts, Record
from gnep_jax._solvers.phases import homotopy, scan
from gnep_jax._solvers.phases.move import Outcome, no_report
from gnep_jax._solvers.point import examine, linearise
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.state import MAIN, Trail


class Result(NamedTuple):
    status: Count
    culprit: Culprit
    answer: Answer
    counts: Counts
    restarts: Count
    trail: Trail | None


class _State(NamedTuple):
    search: Search
    counts: Counts
    trail: Trail | None


class _Entry(NamedTuple):
    """What a pass has to say to the history and the log."""

    record: Record
    is_recorded: Flag
    stepped: Flag
    phase: Count
    fraction: Scalar


def solve(problem: Problem) -> Result:
    if problem.verbose:
        log.begin(problem)
    first = _State(
        _init(problem), Counts(), history.empty_trail(problem) if problem.records else None
    )
    one_pass = partial(_one_pass, problem)
    search, counts, trail = problem.xp.while_loop(lambda state: ~state.search.done, one_pass, first)
    if problem.verbose:
        log.end(problem, search.verdict.status, counts.steps, search.best.residuals)
    culprit = Culprit() if problem.lean else search.verdict.culprit
    number = conclusion.strategy_of(problem, search).number
    return Result(search.verdict.status, culprit, search.best, counts, number, trail)


def _init(problem: Problem) -> Search:
    return Search(
        attempt=attempt.init(problem, problem.start, problem.request.y, abs(problem.start)),
        strategy=restarts.first_strategy(problem) if problem.restarts else None,
        scan=None if problem.lean else scan.blank(problem),
        verdict=verdict.init(problem),
        best=history.no_answer(problem),
        done=np.False_,
        deadline=restarts.deadline(problem),
    )


def _one_pass(problem: Problem, state: _State) -> _State:
    xp, system, (search, counts, trail) = problem.xp, problem.system, state
    phase, trial = search.attempt.next
    inputs = problem, search, counts, *linearise(problem, trial)
    search, counts, entry = xp.cond(
        problem.predicts and phase == Phase.PREDICTOR_CORRECTOR,
        partial(_predictor_corrector_pass, *inputs),
        partial(_full_pass, *inputs),
    )

    phase, trial = search.attempt.next
    x, y = (xp.asarray(v, system.dtype) for v in (system.domains.keep(trial.x), trial.y))
    search = conclusion.going_to(search, Place(phase, trial._replace(x=x, y=y)))
    if problem.verbose:
        log.step(problem, entry.stepped, entry.record, entry.phase, entry.fraction)
    if trail is not None:  # it stays out of the branches, which would copy it
        trail = history.append(problem, trail, entry.record, entry.is_recorded)
    return _State(search, counts, trail)


def _predictor_corrector_pass(
    problem: Problem, search: Search, counts: Counts, linear: Linearisation, y: ByConstraint
) -> tuple[Search, Counts, _Entry]:
    """This phase keeps its first units, and leaves the stopping test to the finish."""
    after, move = attempt.predict(
        problem, search.attempt, linear, counts.steps < problem.request.max_steps
    )
    assert after.predictor_corrector is not None
    residuals = after.predictor_corrector.measures.residuals
    penalties = no_report(problem, y).penalties
    record = Record(
        search.attempt.next.trial.x, y, residuals, penalties, counts.steps, MAIN, np.int32(0)
    )
    entry = _Entry(record, move.stepped, move.stepped, Phase.PREDICTOR_CORRECTOR, move.fraction)
    return search._replace(attempt=after), counts.with_pass(move.stepped, MAIN), entry


def _full_pass(
    problem: Problem, search: Search, counts: Counts, linear: Linearisation, y: ByConstraint
) -> tuple[Search, Counts, _Entry]:
    xp = problem.xp
    strategy = conclusion.strategy_of(problem, search)
    phase, trial = search.attempt.next
    may_step = counts.steps < search.deadline
    is_active_set = phase == Phase.ACTIVE_SET

    # Examine the point, and let the phases move on from it.
    pull: ByVariable | float = 0.0
    if (path := search.attempt.homotopy) is not None:
        pull = xp.when(
            phase == Phase.HOMOTOPY, partial(homotopy.pull, path, trial.x), xp.zeros_like(trial.x)
        )
    point = examine(
        problem,
        trial,
        linear,
        y,
        pull=pull,
        lengths_are_open=np.False_ | (phase == Phase.START),
        must_test=is_active_set | ~may_step | problem.is_brief,
        allows_noise=is_active_set & search.attempt.active_set.is_at_noise,
    )
    after, move, report, mover = attempt.advance(problem, strategy, search.attempt, point, may_step)

    # Keep the best point. Under the homotopy's pull any start is solved, so the pull counts.
    part = history.part_of_solve(problem, strategy.number, is_active_set)
    converged = move.outcome == Outcome.CONVERGED
    rank = point.residual + (0 if path is None else xp.largest(pull / point.scales.gradient))
    is_judged = (phase >= Phase.BEFORE_MAIN) & (phase != Phase.SCAN)
    is_best = converged | (is_judged & history.replaces(point, rank, search.best, report.accepted))
    best = xp.select(
        is_best, history.answer(point, part, xp.select(converged, -1.0, rank)), search.best
    )

    # Keep the record.
    is_last = move.outcome >= Outcome.CONVERGED
    residuals = xp.select(is_last, point.errors.summary, point.residuals)
    record = Record(
        point.x, report.y, residuals, report.penalties, counts.steps, part, strategy.number
    )
    is_recorded = point.is_finite & (
        report.is_recorded | is_last | (is_active_set & problem.solver.finish)
    )
    stepping_part = history.part_of_solve(problem, strategy.number, mover == Phase.ACTIVE_SET)
    counts = counts.with_pass(move.stepped, stepping_part).with_report(problem, report)

    search = conclusion.after_pass(
        problem, search._replace(attempt=after, best=best), point, phase, move, counts.steps
    )
    return search, counts, _Entry(record, is_recorded, move.stepped, mover, move.fraction)
