"""What follows when an attempt or a scan ends.

| it ended | next |
|---|---|
| at a KKT point that leaves no doubt | the solve is done |
| at a KKT point with flat variables | scan them, and stop if nothing is better |
| where a function is not finite | scan every variable |
| stalled where a cost is flat or concave | scan those variables |
| otherwise, or at a player's saddle | count its vote, and restart unless that settles the verdict |
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByVariable, Count, Flag, VariableMask
from gnep_jax._linear import curvature
from gnep_jax._solvers import convexity, failure, history, restarts, verdict
from gnep_jax._solvers.attempt import Attempt, Phase, Place
from gnep_jax._solvers.failure import Blame, Culprit
from gnep_jax._solvers.history import Answer
from gnep_jax._solvers.newton_step import NewtonSystem
from gnep_jax._solvers.phases import scan
from gnep_jax._solvers.phases.move import Move, Outcome
from gnep_jax._solvers.point import Point
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.runaway import Growth
from gnep_jax._solvers.status import Status
from gnep_jax._solvers.strategy import Strategy
from gnep_jax._solvers.verdict import Verdict

_SCANNED_ATTEMPTS = 4  # a stall leads to a scan only in the first so many


class Search(NamedTuple):
    """The present attempt, and what the earlier ones have found."""

    attempt: Attempt
    strategy: Strategy | None  # None if there can be only the first attempt
    scan: scan.State | None  # None in a lean solve
    verdict: Verdict
    best: Answer
    done: Flag


class _Finding(NamedTuple):
    """What an attempt or a scan has shown."""

    status: Count
    culprit: Culprit
    votes: Flag
    is_answer: Flag  # a KKT point that leaves no doubt
    at_saddle: Flag
    suspects: VariableMask  # the variables to scan, if any
    is_final: Flag = np.False_  # no other attempt can do better


def strategy_of(problem: Problem, search: Search) -> Strategy:
    return search.strategy or restarts.first_strategy(problem)


def after_pass(problem: Problem, search: Search, point: Point, phase: Count, move: Move) -> Search:
    """`phase` is the one for which `point` was evaluated."""
    xp = problem.xp
    converged = move.outcome == Outcome.CONVERGED
    has_ended = converged | (move.outcome == Outcome.FAILED)
    if problem.lean:
        is_clear = xp.when(converged, partial(_leaves_no_doubt, problem, point, move), np.False_)
        status = xp.select(is_clear, Status.CONVERGED, Status.STALLED)
        search = search._replace(
            verdict=search.verdict._replace(status=status), done=np.False_ | has_ended
        )
    else:
        is_feasible = point.is_finite & (point.errors.summary[0] <= problem.request.tol)
        seen = search.verdict.saw_feasible_point | is_feasible
        search = search._replace(verdict=search.verdict._replace(saw_feasible_point=seen))
        search = xp.when(phase == Phase.SCAN, partial(_scan_step, problem, search, point), search)
        assert search.scan is not None
        has_ended |= (phase == Phase.SCAN) & search.scan.is_over
        search = xp.when(has_ended, partial(_conclude, problem, search, point, phase, move), search)

    # A saddle that an earlier attempt found is still a KKT point.
    is_stopped = move.outcome == Outcome.OUT_OF_STEPS
    status = search.verdict.status
    status = xp.select(is_stopped & (status != Status.CONVERGED), Status.STEP_LIMIT, status)
    return search._replace(
        verdict=search.verdict._replace(status=status), done=search.done | is_stopped
    )


def going_to(search: Search, place: Place) -> Search:
    return search._replace(attempt=search.attempt._replace(next=place))


def _scan_step(problem: Problem, search: Search, point: Point) -> Search:
    assert search.scan is not None
    state, trial = scan.step(problem, search.scan, point)
    return going_to(search._replace(scan=state), Place(Phase.SCAN, trial))


def _conclude(problem: Problem, search: Search, point: Point, phase: Count, move: Move) -> Search:
    xp = problem.xp
    strategy = strategy_of(problem, search)
    is_scan = phase == Phase.SCAN
    growth, scanned = Growth(point, search.attempt.baseline), search.scan
    assert scanned is not None
    finding = xp.cond(
        is_scan,
        partial(_scan_finding, problem, scanned),
        partial(_attempt_finding, problem, strategy, point, growth, phase, move),
    )

    counted = verdict.count(
        problem, search.verdict, finding.status, finding.culprit, strategy.homotopy, growth.is_far
    )
    counted = xp.select(finding.votes, counted, search.verdict)
    is_last = strategy.number + 1 >= (restarts.MOST_ATTEMPTS if problem.restarts else 1)
    done = (
        finding.is_answer
        | finding.is_final
        | (finding.votes & (verdict.is_settled(counted) | is_last))
    )

    # The last point is the answer where it is the evidence, or where a saddle has been escaped.
    is_evidence = (finding.status == Status.INFEASIBLE) | (
        finding.status == Status.MULTIPLIERS_UNBOUNDED
    )
    is_evidence = (is_evidence | (search.verdict.status == Status.CONVERGED)) & (
        counted.status == finding.status
    )
    last = history.answer(point, search.best.found_in, -1.0)
    best = xp.select((move.outcome == Outcome.FAILED) & is_evidence, last, search.best)
    # A point on a plateau gives way to any other.
    best = best._replace(
        rank=xp.select(is_scan & finding.votes & ~finding.is_answer, np.inf, best.rank)
    )
    search = search._replace(verdict=counted, best=best, done=done)

    def begin_scan() -> Search:
        state, trial = scan.init(
            problem, point, finding.suspects, np.False_ | (move.outcome == Outcome.CONVERGED)
        )
        return going_to(search._replace(scan=state), Place(Phase.SCAN, trial))

    def restart() -> Search:
        moved = is_scan & scanned.has_moved
        length = search.attempt.baseline.length
        ending = restarts.Ending(
            point, length, finding.at_saddle, counted.saddles, moved, scanned.best
        )
        following, attempt = restarts.restart(problem, strategy, ending)
        return search._replace(attempt=attempt, strategy=following)

    if not problem.restarts:
        return xp.when(~done, begin_scan, search)
    return xp.when(~done, lambda: xp.cond(finding.suspects.any(), begin_scan, restart), search)


def _attempt_finding(
    problem: Problem, strategy: Strategy, point: Point, growth: Growth, phase: Count, move: Move
) -> _Finding:
    xp, failed = problem.xp, np.False_ | (move.outcome == Outcome.FAILED)
    shift = _missing_curvature(problem, point, move, failed | problem.solver.rescue)
    is_concave = shift > curvature.tolerance(problem.system.dtype)
    at_saddle = ~failed & is_concave.any()
    most_concave = Culprit(Blame.PLAYER, problem.system.layout.variables.max(shift).argmax())
    status, culprit = xp.when(
        failed,
        partial(failure.classify, problem, point, growth, is_concave.any()),
        (Status.CONVERGED, xp.select(at_saddle, most_concave, Culprit())),
    )

    is_flat = point.is_flat
    is_doubted = ~failed & ~at_saddle & is_flat.any()
    suspects = is_flat & is_doubted
    if problem.restarts:
        is_stuck = (
            (status == Status.STALLED) & ~strategy.homotopy & (strategy.number < _SCANNED_ATTEMPTS)
        )
        is_stuck &= not problem.has_stages  # a scan would break the dynamics
        starts_outside = ~point.is_finite & (phase == Phase.BEFORE_MAIN)
        suspects |= (is_flat | is_concave | ~point.is_finite) & failed & (is_stuck | starts_outside)
    return _Finding(
        status, culprit, ~is_doubted, ~failed & ~at_saddle & ~is_doubted, at_saddle, suspects
    )


def _scan_finding(problem: Problem, state: scan.State) -> _Finding:
    """Only a scan around a KKT point votes: for it, or for a stall if it lies on a plateau."""
    xp = problem.xp
    is_answer = state.origin_passed & ~state.has_moved & ~scan.has_faded(problem, state)
    status = xp.select(is_answer, Status.CONVERGED, Status.STALLED)
    nothing_is_finite = ~state.has_moved & xp.isinf(state.costs).all()
    no_suspects = xp.zeros_like(state.moves)
    return _Finding(
        status, Culprit(), state.origin_passed, is_answer, np.False_, no_suspects, nothing_is_finite
    )


def _leaves_no_doubt(problem: Problem, point: Point, move: Move) -> Flag:
    """Whether a KKT point is no saddle, and lies on no plateau."""
    shift = _missing_curvature(problem, point, move, problem.solver.rescue)
    return ~((shift > curvature.tolerance(problem.system.dtype)) | point.is_flat).any()


def _missing_curvature(problem: Problem, point: Point, move: Move, wanted: Flag) -> ByVariable:
    def test() -> ByVariable:
        compliance = problem.constraints.masked(move.compliance, np.inf)
        matrix = NewtonSystem(
            point.linear, problem.constraints, compliance, point.scales, point.projection
        )
        return convexity.missing_curvature(problem, point, matrix.terms)

    return problem.xp.when(wanted, test, problem.xp.zeros_like(point.x))
