"""What follows when an attempt or a scan ends.

| it ended | next |
|---|---|
| at a KKT point that leaves no doubt | the solve is done |
| at a saddle, or where only rounding meets the conditions | count its vote, and restart |
| at a KKT point with flat variables | scan them, and stop if nothing is better |
| where a function is not finite | scan every variable |
| stalled where a cost is flat or concave | scan those variables |
| otherwise | count its vote, and restart unless that settles the verdict |
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByVariable, Count, Flag, Scalar, VariableMask
from gnep_jax._linear import curvature
from gnep_jax._solvers import convexity, failure, history, restarts, saddle, verdict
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
_TELLING_ATTEMPTS = 2  # after so many failures, their verdict is reported and not STEP_LIMIT


class Search(NamedTuple):
    """The present attempt, and what the earlier ones have found."""

    attempt: Attempt
    strategy: Strategy | None  # None if there can be only the first attempt
    scan: scan.State | None  # None in a lean solve
    verdict: Verdict
    best: Answer
    done: Flag
    deadline: Scalar  # the step at which the attempt must give way to the next


class _Finding(NamedTuple):
    """What an attempt or a scan has shown."""

    status: Count
    culprit: Culprit
    votes: Flag
    is_answer: Flag  # a KKT point that leaves no doubt
    better: ByVariable  # from a saddle, a point that its player prefers
    suspects: VariableMask  # the variables to scan, if any
    is_final: Flag = np.False_  # no other attempt can do better


def strategy_of(problem: Problem, search: Search) -> Strategy:
    return search.strategy or restarts.first_strategy(problem)


def after_pass(
    problem: Problem, search: Search, point: Point, phase: Count, move: Move, steps: Count
) -> Search:
    """`phase` is the one for which `point` was evaluated, and `steps` have been taken in all."""
    xp = problem.xp
    is_out = move.outcome == Outcome.OUT_OF_STEPS
    is_stopped = is_out & (steps >= problem.request.max_steps)
    converged = move.outcome == Outcome.CONVERGED
    has_ended = converged | (move.outcome == Outcome.FAILED) | (is_out & ~is_stopped)
    if problem.lean:
        is_tested, is_clear = converged & ~problem.is_brief, converged & problem.is_brief
        test = partial(_leaves_no_doubt, problem, search.attempt, point)
        search = _unexplained(problem, search, xp.when(is_tested, test, is_clear), has_ended)
    else:
        is_feasible = point.is_finite & (point.errors.summary[0] <= problem.request.tol)
        seen = search.verdict.saw_feasible_point | is_feasible
        search = search._replace(verdict=search.verdict._replace(saw_feasible_point=seen))
        search = xp.when(phase == Phase.SCAN, partial(_scan_step, problem, search, point), search)
        assert search.scan is not None
        has_ended |= (phase == Phase.SCAN) & search.scan.is_over
        conclude = partial(_conclude, problem, search, point, phase, move, steps)
        search = xp.when(has_ended & ~problem.is_brief, conclude, search)
        brief = partial(_unexplained, problem, search, converged, has_ended)
        search = xp.when(problem.is_brief, brief, search)

    # More steps are no remedy once several attempts have failed, and a saddle is worth knowing.
    status = search.verdict.status
    is_told = (status == Status.SADDLE) | (strategy_of(problem, search).number >= _TELLING_ATTEMPTS)
    status = xp.select(is_stopped & ~is_told, Status.STEP_LIMIT, status)
    return search._replace(
        verdict=search.verdict._replace(status=status), done=search.done | is_stopped
    )


def _unexplained(problem: Problem, search: Search, is_answer: Flag, has_ended: Flag) -> Search:
    status = problem.xp.select(is_answer, Status.CONVERGED, Status.STALLED)
    return search._replace(
        verdict=search.verdict._replace(status=status), done=np.False_ | has_ended
    )


def going_to(search: Search, place: Place) -> Search:
    return search._replace(attempt=search.attempt._replace(next=place))


def _scan_step(problem: Problem, search: Search, point: Point) -> Search:
    assert search.scan is not None
    state, trial = scan.step(problem, search.scan, point)
    return going_to(search._replace(scan=state), Place(Phase.SCAN, trial))


def _conclude(
    problem: Problem, search: Search, point: Point, phase: Count, move: Move, steps: Count
) -> Search:
    xp = problem.xp
    strategy = strategy_of(problem, search)
    is_scan = phase == Phase.SCAN
    growth, scanned = Growth(point, search.attempt.baseline), search.scan
    assert scanned is not None
    finding = xp.cond(
        is_scan,
        partial(_scan_finding, problem, scanned),
        partial(_attempt_finding, problem, search, point, growth, move, phase),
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

    # The last point is the answer where it is the evidence.
    is_evidence = (finding.status == Status.INFEASIBLE) | (finding.status == Status.UNBOUNDED)
    is_evidence |= finding.status == Status.MULTIPLIERS_UNBOUNDED
    is_evidence &= (
        finding.votes & (counted.status == finding.status) & (move.outcome != Outcome.CONVERGED)
    )
    last = history.answer(point, search.best.found_in, -1.0)
    best = xp.select(is_evidence, last, search.best)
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
        better = xp.select(moved, scanned.best, finding.better)
        at_saddle = np.False_ | (finding.status == Status.SADDLE)
        ending = restarts.Ending(point, length, at_saddle, counted.saddles, moved, better)
        following, attempt = restarts.restart(problem, strategy, ending)
        finish = attempt.active_set._replace(has_drifted=search.attempt.active_set.has_drifted)
        attempt = attempt._replace(active_set=finish)
        return search._replace(
            attempt=attempt, strategy=following, deadline=restarts.deadline(problem, steps)
        )

    if not problem.restarts:
        return xp.when(~done, begin_scan, search)
    return xp.when(~done, lambda: xp.cond(finding.suspects.any(), begin_scan, restart), search)


def _attempt_finding(
    problem: Problem, search: Search, point: Point, growth: Growth, move: Move, phase: Count
) -> _Finding:
    return problem.xp.cond(
        move.outcome == Outcome.CONVERGED,
        partial(_kkt_point_finding, problem, search.attempt, point, growth),
        partial(
            _failure_finding, problem, strategy_of(problem, search), point, growth, move, phase
        ),
    )


def _kkt_point_finding(
    problem: Problem, attempt: Attempt, point: Point, growth: Growth
) -> _Finding:
    xp, owner = problem.xp, problem.xp.asarray(problem.system.layout.variables.owner)
    status, culprit, better = Status.CONVERGED, Culprit(), point.x
    if problem.corrects_curvature:
        point = saddle.in_current_units(problem, point)
        doubts = saddle.doubts(problem, point, attempt.active_set.steps)
        found = saddle.Finding(np.False_, np.int32(0), point.x)
        found = xp.when(doubts.any, partial(saddle.examine, problem, point, doubts), found)
        at_saddle = Status.SADDLE, Culprit(Blame.PLAYER, found.player)
        status, culprit = xp.select(found.is_saddle, at_saddle, (status, culprit))
        better = found.better

    faded = growth.has_faded
    lost = xp.when(faded.any(), partial(failure.lost_in_rounding, problem, point, faded), faded)
    remote = growth.is_remote
    hides = xp.when(remote.any(), partial(growth.hides_residual, problem.request.tol), np.False_)
    lost |= remote & (point.is_flat | hides)
    player = owner[lost.argmax()]
    has_cost = xp.asarray(problem.system.variable_layout.has_cost)[player]
    ran_off = Status.UNBOUNDED, Culprit(xp.select(has_cost, Blame.PLAYER, Blame.RAY), player)
    status, culprit = xp.select(lost.any(), ran_off, (status, culprit))

    is_kkt = np.False_ | (status == Status.CONVERGED)
    suspects = point.is_flat & is_kkt
    return _Finding(status, culprit, ~suspects.any(), is_kkt & ~suspects.any(), better, suspects)


def _failure_finding(
    problem: Problem, strategy: Strategy, point: Point, growth: Growth, move: Move, phase: Count
) -> _Finding:
    xp, constraints = problem.xp, problem.constraints
    compliance = constraints.masked(move.compliance, np.inf)
    matrix = NewtonSystem(point.linear, constraints, compliance, point.scales, point.projection)
    shift = convexity.missing_curvature(problem, point, matrix.terms)
    is_concave = shift > curvature.tolerance(problem.system.dtype)
    status, culprit = failure.classify(problem, point, growth, is_concave.any())

    suspects = xp.zeros_like(point.x) > 0
    if problem.restarts:
        is_stuck = (
            (status == Status.STALLED) & ~strategy.homotopy & (strategy.number < _SCANNED_ATTEMPTS)
        )
        is_stuck &= not problem.has_stages  # a scan would break the dynamics
        starts_outside = ~point.is_finite & (phase == Phase.BEFORE_MAIN)
        suspects = (point.is_flat | is_concave | ~point.is_finite) & (is_stuck | starts_outside)
    # Where full steps end says nothing about the game.
    votes = np.False_ | ~strategy.full_steps
    return _Finding(status, culprit, votes, np.False_, point.x, suspects & votes)


def _scan_finding(problem: Problem, state: scan.State) -> _Finding:
    """Only a scan around a KKT point votes: for it, or for a stall if it lies on a plateau."""
    xp = problem.xp
    is_answer = state.origin_passed & ~state.has_moved & ~scan.has_faded(problem, state)
    status = xp.select(is_answer, Status.CONVERGED, Status.STALLED)
    nothing_is_finite = ~state.has_moved & xp.isinf(state.costs).all()
    no_suspects = xp.zeros_like(state.moves)
    return _Finding(
        status,
        Culprit(),
        state.origin_passed,
        is_answer,
        state.origin,
        no_suspects,
        nothing_is_finite,
    )


def _leaves_no_doubt(problem: Problem, attempt: Attempt, point: Point) -> Flag:
    """Whether a KKT point needs none of the tests of `_kkt_point_finding`."""
    growth = Growth(point, attempt.baseline)
    is_doubted = (point.is_flat | growth.has_faded | growth.is_remote).any()
    if problem.corrects_curvature:
        point = saddle.in_current_units(problem, point)
        is_doubted |= saddle.doubts(problem, point, attempt.active_set.steps).any
    return ~is_doubted
