"""The second stage: the leaders' problem on one branch, solved exactly."""

from __future__ import annotations

from functools import partial

import numpy as np

from gnep_jax._kkt.shapes import ByLeader
from gnep_jax._leaders import probe
from gnep_jax._leaders.response import Side
from gnep_jax._leaders.state import Solved, Stage, State
from gnep_jax._leaders.subproblems import Subproblem, Subproblems
from gnep_jax._solvers.status import Status

_MOST_BRANCHES = 50  # several leaders who take so many turns are going round in a circle
_AGREEMENT = 0.75  # a power of `tol`: copies of the response that are so near are the same


def task(problems: Subproblems, state: State, is_moving: ByLeader) -> Subproblem:
    return problems.exact(state.iterate.choice, state.tree.branch)._replace(is_moving=is_moving)


def after(problems: Subproblems, state: State, solved: Solved, is_moving: ByLeader) -> State:
    """The solution is final unless other branches meet there, or the leaders' copies differ."""
    xp = problems.xp
    accepted = _with_kinks(problems, state, solved)
    is_on_kink = (accepted.kinks == Side.OPEN).any()
    probing = probe.begin(problems, accepted, is_moving.argmax())
    following = xp.select(is_on_kink, probing, accepted.ended(Status.CONVERGED))
    if problems.leaders > 1:
        following = _unless_copies_differ(problems, accepted, following, is_moving)
    failed = state.ended(solved.status)._replace(iterate=solved.iterate, culprit=solved.culprit)
    return xp.select(solved.status == Status.CONVERGED, following, failed)


def _with_kinks(problems: Subproblems, state: State, solved: Solved) -> State:
    """A pair is on a kink if both members are 0. A multiplier that is not unique may as well be."""
    xp, there, near = problems.xp, solved.there, problems.xp.sqrt(problems.tol)
    w = solved.iterate.choice.responses[state.leader]
    gaps, multipliers = problems.scaled_members(w, there.units)
    is_binding = problems.limits.exists & (gaps <= near)
    is_loose = is_binding & (multipliers > near)
    is_loose &= xp.when(is_loose.any(), partial(there.dependent_pairs, near), is_loose)
    is_kink = is_loose | (is_binding & (multipliers <= near))
    return state._replace(
        iterate=solved.iterate,
        units=there.units,
        kinks=xp.where(is_kink, np.int32(Side.OPEN), state.tree.branch),
        is_loose=is_loose,
        branches=state.branches + 1,
    )


def _unless_copies_differ(
    problems: Subproblems, state: State, following: State, is_moving: ByLeader
) -> State:
    """The followers may have several equilibria. Each leader's is offered to the others in turn."""
    xp, (own, responses) = problems.xp, state.iterate.choice
    offer = responses[state.leader]
    apart = (abs(responses - offer[None]) / state.units.response[None])[:, problems.response.f]
    differ = xp.largest(xp.where(is_moving[:, None], apart, 0)) > problems.tol**_AGREEMENT
    again = state._replace(
        iterate=state.iterate._replace(choice=problems.with_response(own, offer)),
        leader=(state.leader + 1) % problems.leaders,
    )
    following = xp.select(differ, again, following)
    is_circling = (following.stage != Stage.DONE) & (state.branches >= _MOST_BRANCHES)
    return xp.select(
        is_circling & (is_moving.sum() > 1), following.ended(Status.STALLED), following
    )
