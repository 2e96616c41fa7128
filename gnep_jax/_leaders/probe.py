"""The third stage: on a kink, whether any branch that meets there goes downhill for some leader.

One leader at a time moves near the point, with the kink's pairs open. If that gains nothing, no
branch does. If the gain needs both members of a pair, the pair's two sides are probed in turn.

A point that survives is B-stationary. Nurkanović and Leyffer (arXiv 2501.13835) decide that by a
linear program with complementarity constraints. The probes search the same tree, but on the problem
itself, so the solver's test of curvature applies to every branch too.
"""

from __future__ import annotations

import numpy as np

from gnep_jax._kkt.shapes import ByLeader, Count, PairMask
from gnep_jax._leaders import relaxation, tree
from gnep_jax._leaders.response import Side
from gnep_jax._leaders.single_level import Prices
from gnep_jax._leaders.state import Solved, Stage, State
from gnep_jax._leaders.subproblems import Subproblem, Subproblems
from gnep_jax._solvers.status import Status

# A probe moves at most so many lengths. If it fails, it is tried again with a tenth of that.
_RADIUS, _LEAST_RADIUS = 0.1, 1e-4
_PROHIBITIVE = 1e3  # the price of a multiplier that a probe wants at 0


def begin(problems: Subproblems, state: State, leader: Count) -> State:
    root = tree.root(problems.xp, state.kinks)
    return state._replace(stage=Stage.PROBE, tree=root, leader=leader, radius=_RADIUS)


def task(problems: Subproblems, state: State) -> Subproblem:
    xp, choice, is_priced_out = problems.xp, state.iterate.choice, _priced_out(state)
    free = problems.single_level.no_prices

    def prohibitive() -> Prices:
        price = relaxation.unit_prices(problems, choice, state.units).multiplier
        return free._replace(multiplier=_PROHIBITIVE * price * is_priced_out[None])

    return Subproblem(
        start=choice,
        branch=xp.where(is_priced_out, np.int32(Side.OPEN), state.tree.branch),
        prices=xp.when(is_priced_out.any(), prohibitive, free),
        is_moving=xp.arange(problems.leaders) == state.leader,
        radius=state.radius,
    )


def after(problems: Subproblems, state: State, solved: Solved, is_moving: ByLeader) -> State:
    xp, leader, tol = problems.xp, state.leader, problems.tol
    here, there = (problems.x_of(each.choice, leader) for each in (state.iterate, solved.iterate))
    gain, size = (values[leader] for values in problems.gains(here, there, state.units.length))
    _, multipliers = problems.scaled_members(solved.iterate.choice.responses[leader], state.units)
    has_converged = solved.status == Status.CONVERGED
    is_empty = has_converged & (_priced_out(state) & (multipliers > xp.sqrt(tol))).any()
    # A probe that failed, or that ended higher up, says nothing about this point.
    is_telling = is_empty | (has_converged & (gain >= -xp.sqrt(tol) * size))

    gains = ~is_empty & (gain > tol * size)
    told = xp.select(
        gains,
        _after_gain(problems, state, solved, is_moving),
        _next_node(problems, state, is_moving),
    )
    nearer = state._replace(radius=state.radius / 10)
    unknown = xp.select(nearer.radius < _LEAST_RADIUS, state.ended(Status.STALLED), nearer)
    return xp.select(is_telling, told, unknown)


def _after_gain(problems: Subproblems, state: State, solved: Solved, is_moving: ByLeader) -> State:
    """At a true response all leaders go on from there. Otherwise the search goes deeper."""
    xp, (own, responses) = problems.xp, solved.iterate.choice
    w, is_open = responses[state.leader], state.tree.branch == Side.OPEN
    gaps, multipliers = problems.scaled_members(w, state.units)
    branch = xp.where(is_open, tree.nearer_sides(xp, gaps, multipliers), state.tree.branch)
    iterate = solved.iterate._replace(
        choice=problems.with_response(own, w), has_duals=is_moving.sum() == 1
    )
    moved = state._replace(
        stage=Stage.BRANCH, iterate=iterate, tree=tree.root(xp, branch), radius=np.inf
    )
    split = state._replace(tree=tree.deeper(xp, state.tree, is_open, gaps, multipliers))
    overlap = xp.largest(xp.where(is_open, xp.minimum(gaps, multipliers), 0))
    return xp.select(overlap <= problems.tol, moved, split)


def _next_node(problems: Subproblems, state: State, is_moving: ByLeader) -> State:
    """No branch below this node gains. After the last node comes the next leader."""
    xp = problems.xp
    following, is_over = tree.backtrack(xp, state.tree)
    is_later = is_moving & (xp.arange(problems.leaders) > state.leader)
    next_leader = begin(problems, state, is_later.argmax())
    passed = xp.select(is_later.any(), next_leader, state.ended(Status.CONVERGED))
    return xp.select(is_over, passed, state._replace(tree=following))


def _priced_out(state: State) -> PairMask:
    """The loose multipliers that this probe wants at 0.

    That may be impossible, which a high price shows far sooner than a bound would.
    """
    return (state.stage == Stage.PROBE) & state.is_loose & (state.tree.branch == Side.MULTIPLIER)
