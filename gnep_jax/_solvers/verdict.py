"""Weigh the attempts against each other: each casts a vote for the status that it ended with."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import Count, Flag
from gnep_jax._solvers.failure import Blame, Culprit
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.status import Status

# The votes that settle a status, so that the other attempts are spared.
_ENOUGH = {
    Status.SADDLE: 6,
    Status.STALLED: 7,
    Status.INFEASIBLE: 3,
    Status.UNBOUNDED: 3,
    Status.MULTIPLIERS_UNBOUNDED: 3,
}
_PATH_VOTE = 2.0  # the end of a path says more about the game than the main method's
_STALL_VOTE = 0.25  # and a stall says little, unless it ran off
_RAY_SHARE = 0.25  # conditions with no cost can run off along a ray, and still have a solution
_LOCAL_SHARE = 0.8  # constraints that are curved may be feasible elsewhere
_NON_FINITE_VOTE = 0.01  # it wins only if nothing else was seen

_STATUSES = np.arange(len(Status), dtype=np.int32)


class Verdict(NamedTuple):
    status: Count
    votes: Any  # by status
    culprits: Culprit  # by status
    saw_feasible_point: Flag

    @property
    def culprit(self) -> Culprit:
        return Culprit(*(column[self.status] for column in self.culprits))

    @property
    def saddles(self) -> Any:
        return self.votes[int(Status.SADDLE)]


def init(problem: Problem) -> Verdict:
    nothing = problem.xp.zeros_like(_STATUSES)
    votes = problem.xp.zeros(len(Status), problem.system.dtype)
    return Verdict(Status.STEP_LIMIT, votes, Culprit(nothing, nothing), np.False_)


def count(
    problem: Problem, verdict: Verdict, status: Count, culprit: Culprit, on_path: Flag, is_far: Flag
) -> Verdict:
    """The verdict with one more attempt counted.

    A saddle outranks every failure but the escape of a player from it to infinity.
    """
    xp, is_refuted = problem.xp, verdict.saw_feasible_point
    # One feasible point, seen in any attempt, refutes every local finding that there is none.
    status = xp.select(is_refuted & (status == Status.INFEASIBLE), Status.STALLED, status)
    # Newton's method can run off from a poor start. A ray tells only if no attempt stalls.
    is_ray = culprit.kind == Blame.RAY
    is_stray = is_ray & (verdict.votes[int(Status.STALLED)] > 0)
    status, culprit = xp.select(is_stray, (Status.STALLED, Culprit()), (status, culprit))
    vote = xp.select(on_path & (status != Status.SADDLE), _PATH_VOTE, 1.0)
    vote = xp.select(status == Status.STALLED, xp.select(is_far, 1.0, _STALL_VOTE), vote)
    vote = xp.select(is_ray, vote * _RAY_SHARE, vote)
    if not problem.constraints.are_affine:
        vote = xp.select(status == Status.INFEASIBLE, vote * _LOCAL_SHARE, vote)
    vote = xp.select(status == Status.NON_FINITE, _NON_FINITE_VOTE, vote)
    is_this = status == xp.asarray(_STATUSES)
    votes = xp.where(is_this, verdict.votes + vote, verdict.votes)
    votes = xp.where(is_refuted & (int(Status.INFEASIBLE) == _STATUSES), 0, votes)

    # For the same reason, a stall cancels the votes of earlier rays.
    rested_on_rays = verdict.culprits.kind == int(Blame.RAY)
    votes = xp.where(rested_on_rays & (status == Status.STALLED), 0, votes)

    # Few attempts end right on a kink, so one that did is remembered.
    replaces = is_this & (verdict.culprits.kind != int(Blame.KINK))
    culprits = Culprit(
        *(xp.where(replaces, *pair) for pair in zip(culprit, verdict.culprits, strict=True))
    )
    stands = (verdict.status == Status.SADDLE) & (status != Status.UNBOUNDED)
    leader = xp.select(stands, Status.SADDLE, 1 + votes[1 : int(Status.SADDLE)].argmax())
    leader = xp.select((status == Status.CONVERGED) | (status == Status.SADDLE), status, leader)
    return Verdict(leader, votes, culprits, is_refuted)


def is_settled(verdict: Verdict) -> Flag:
    enough = np.array([_ENOUGH.get(status, np.inf) for status in Status], verdict.votes.dtype)
    return (verdict.votes >= enough).any()
