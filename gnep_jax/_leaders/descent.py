"""From a start to a point where no leader has a downhill branch. Each pass is one solve.

1. `RELAX`. Every pair is open, and its product has a price. The price rises until it is clear which
   member of each pair is 0 (Leyffer, López-Calva and Nocedal, 2006).
2. `BRANCH`. The problem on that branch is solved exactly. If both members of some pair are 0, the
   point is on a kink, where several branches meet.
3. `PROBE`. One leader at a time moves near the kink, with those pairs open. A gain leads to a new
   branch. If the gain needs both members of a pair, its two sides are probed in turn.

A point that survives the probes is B-stationary. Nurkanović and Leyffer (arXiv 2501.13835) decide
that by a linear program with complementarity constraints. The probes search the same tree, but on
the problem itself, so the solver's test of curvature applies to every branch too.
"""

from __future__ import annotations

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import (
    ByConstraint,
    ByLeader,
    ByPair,
    ByVariable,
    Count,
    Flag,
    PairMask,
    Residuals,
    Scalar,
)
from gnep_jax._leaders import tree
from gnep_jax._leaders.response import Side
from gnep_jax._leaders.single_level import Choice, Prices
from gnep_jax._leaders.subproblems import Subproblem, Subproblems, Surroundings, Units
from gnep_jax._leaders.tree import Tree
from gnep_jax._solvers.failure import Culprit
from gnep_jax._solvers.history import Counts
from gnep_jax._solvers.loop import Result
from gnep_jax._solvers.status import Status

# A price is in the size of the leader's cost, over the product of the pair's units at the start.
_FIRST_PRICE, _PRICE_GROWTH, _MOST_PRICE = 0.1, 10, 1e5
# Dependent constraints leave the multipliers a ray, along which a barrier would push them for ever.
_TOLL = 1e-3  # the price of a multiplier in a relaxation, beside that of a product
_PROHIBITIVE = 1e3  # the price of a multiplier that a probe wants at 0
_OTHER_MONEY = (
    100  # followers whose products are smaller by more than this get a price of their own
)
_MOST_FAILURES = 2
_RELAXED_RADIUS = 100.0  # lengths, unless the constraints cannot be met so near
_FAR = 1e3  # lengths: a relaxation that fails so far out is taken to be unbounded
_CLEAR = 1e-3  # a pair's side is known once its smaller member is below this, in its unit
# A probe moves at most so many units. If it fails, it is tried again with a tenth of that.
_PROBE_RADIUS, _LEAST_RADIUS = 0.1, 1e-4
_MOST_BRANCHES = 50  # several leaders who take so many turns are going round in a circle
_RELAXED_STEPS, _EXACT_STEPS = 80, 500  # the most for one solve


class Stage(IntEnum):
    RELAX = 0
    BRANCH = 1
    PROBE = 2
    DONE = 3


class Iterate(NamedTuple):
    """The last accepted solution of the single-level game."""

    choice: Choice
    duals: ByConstraint
    normal: ByVariable  # the multipliers of the leaders' own bounds
    residuals: Residuals
    has_duals: Flag


class State(NamedTuple):
    stage: Count
    iterate: Iterate
    units: Units
    price: Scalar
    kinks: ByPair  # the branch, with the pairs open whose members are both 0
    is_loose: PairMask  # the open pairs whose multiplier is not 0, but is not unique either
    tree: Tree  # its node is the branch of the next solve
    leader: Count  # who is probed, or whose response the others are to adopt
    radius: Scalar
    solves: Count
    branches: Count
    failures: Count  # of relaxations
    is_open: Flag  # a lean solve has met what only a full one can decide
    status: Count
    culprit: Culprit  # in the single-level game
    counts: Counts


def descend(
    problems: Subproblems,
    start: Choice,
    units: Units,
    relaxes: Flag,
    is_moving: ByLeader,
    counts: Counts,
    max_steps: Count,
) -> State:
    """Unless it `relaxes`, `start` should be a true response."""
    xp, dtype = problems.xp, problems.system.dtype
    duals = xp.zeros(problems.single_level.game.layout.constraints.size, dtype)
    iterate = Iterate(start, duals, xp.zeros_like(start.own), xp.full(3, np.inf, dtype), np.False_)
    branch = tree.nearer_sides(xp, *problems.scaled_members(start.responses[0], units))
    relaxes &= problems.response.pairs > 0
    first = State(
        stage=xp.select(relaxes, Stage.RELAX, Stage.BRANCH),
        iterate=iterate,
        units=units,
        price=dtype.type(_FIRST_PRICE),
        kinks=branch,
        is_loose=xp.zeros(len(branch), bool),
        failures=np.int32(0),
        tree=tree.root(xp, xp.where(relaxes, np.int32(Side.OPEN), branch)),
        leader=is_moving.argmax(),
        radius=xp.select(relaxes, _RELAXED_RADIUS, np.inf),
        solves=np.int32(0),
        branches=np.int32(0),
        is_open=np.False_,
        status=Status.STALLED,
        culprit=Culprit(),
        counts=counts,
    )
    one_pass = partial(
        _one_pass, problems, _unit_prices(problems, start, units), is_moving, max_steps
    )
    return xp.while_loop(lambda state: state.stage != Stage.DONE, one_pass, first)


def _one_pass(
    problems: Subproblems, first_prices: Prices, is_moving: ByLeader, max_steps: Count, state: State
) -> State:
    xp, iterate = problems.xp, state.iterate
    is_relaxed, task = state.stage == Stage.RELAX, _task(problems, first_prices, is_moving, state)
    budget = xp.minimum(
        max_steps - state.counts.steps, xp.select(is_relaxed, _RELAXED_STEPS, _EXACT_STEPS)
    )
    result = problems.lead(task, state.units, iterate.duals, iterate.has_duals, budget)
    state = state._replace(counts=state.counts.plus(result.counts, xp), solves=state.solves + 1)

    answer, choice = result.answer, problems.single_level.choice
    found = Iterate(
        choice(answer.x), answer.y, choice(answer.normal).own, answer.residuals, np.True_
    )
    w = found.choice.responses[state.leader]
    there = problems.measure(problems.x_of(found.choice, state.leader), w[problems.response.y])

    after = xp.cond(
        is_relaxed,
        partial(_after_relaxation, problems, state, result, found, there.units, is_moving),
        partial(_after_exact_solve, problems, state, result, found, there, is_moving),
    )
    is_out = (after.stage != Stage.DONE) | (after.status != Status.CONVERGED)
    is_out &= (state.counts.steps >= max_steps) | (
        state.solves > max_steps
    )  # a solve may take no step
    after = xp.select(is_out, _ended(after, Status.STEP_LIMIT), after)
    if problems.lean:  # only the full solver can tell what went wrong
        is_open = (result.status != Status.CONVERGED) & ~task.is_brief
        after = xp.select(is_open, _ended(after, Status.STALLED)._replace(is_open=np.True_), after)
    return after


def _after_relaxation(
    problems: Subproblems,
    state: State,
    result: Result,
    found: Iterate,
    units: Units,
    is_moving: ByLeader,
) -> State:
    xp, has_failed = problems.xp, result.status != Status.CONVERGED
    gaps, multipliers = (
        xp.where(is_moving[:, None], member, 0).max(axis=0)
        for member in problems.scaled_members(found.choice.responses, units)
    )
    is_feasible = result.answer.residuals[0] <= _CLEAR
    is_clear = is_feasible & (xp.largest(xp.minimum(gaps, multipliers)) <= _CLEAR)
    # At a low price the leader may gain without limit from a response that is none.
    before, after = (problems.x_of(each.choice, state.leader) for each in (state.iterate, found))
    ran_off = xp.largest((after - before) / state.units.length) > xp.minimum(state.radius / 2, _FAR)
    is_clear &= ~(ran_off & has_failed)
    iterate, units = xp.select(
        is_clear | (is_feasible & ~ran_off), (found, units), (state.iterate, state.units)
    )

    state = state._replace(
        iterate=iterate,
        units=units,
        price=xp.select(is_feasible, _PRICE_GROWTH, 1.0) * state.price,
        radius=xp.select(is_feasible, state.radius, np.inf),
        failures=state.failures + has_failed,
    )
    branch = tree.root(xp, tree.nearer_sides(xp, gaps, multipliers))
    on_branch = state._replace(stage=Stage.BRANCH, tree=branch, radius=np.inf)
    is_hopeless = (state.failures >= _MOST_FAILURES) | (state.price > _MOST_PRICE)
    return xp.select(
        is_clear, on_branch, xp.select(is_hopeless, _ended(state, Status.STALLED), state)
    )


def _after_exact_solve(
    problems: Subproblems,
    state: State,
    result: Result,
    found: Iterate,
    there: Surroundings,
    is_moving: ByLeader,
) -> State:
    return problems.xp.cond(
        state.stage == Stage.PROBE,
        partial(_after_probe, problems, state, result, found, is_moving),
        partial(_after_branch, problems, state, result, found, there, is_moving),
    )


def _after_branch(
    problems: Subproblems,
    state: State,
    result: Result,
    found: Iterate,
    there: Surroundings,
    is_moving: ByLeader,
) -> State:
    xp, responses, units = problems.xp, found.choice.responses, there.units
    gaps, multipliers = problems.scaled_members(responses[state.leader], units)
    near = xp.sqrt(problems.tol)
    # A multiplier that is not unique may as well be 0.
    is_binding = problems.limits.exists & (gaps <= near)
    is_loose = is_binding & (multipliers > near)
    is_loose &= xp.when(is_loose.any(), partial(there.dependent_pairs, near), is_loose)
    is_kink = is_loose | (is_binding & (multipliers <= near))
    kinks = xp.where(is_kink, np.int32(Side.OPEN), state.tree.branch)
    solved = state._replace(
        iterate=found, units=units, kinks=kinks, is_loose=is_loose, branches=state.branches + 1
    )
    after = xp.select(
        is_kink.any(),
        _probing(problems, solved, is_moving.argmax()),
        _ended(solved, Status.CONVERGED),
    )

    if problems.leaders > 1:
        # Where the followers have several equilibria, the leaders' copies may differ. Then each
        # leader's in turn is offered to the others.
        apart = abs(responses - responses[state.leader][None]) / units.response[None]
        apart = xp.where(is_moving[:, None], apart[:, problems.response.f], 0)
        offered = problems.with_response(found.choice.own, responses[state.leader])
        again = solved._replace(
            iterate=found._replace(choice=offered), leader=(state.leader + 1) % problems.leaders
        )
        after = xp.select(xp.largest(apart) > problems.tol**0.75, again, after)
    is_circling = (after.stage != Stage.DONE) & (solved.branches >= _MOST_BRANCHES)
    after = xp.select(is_circling & (is_moving.sum() > 1), _ended(after, Status.STALLED), after)
    return xp.select(result.status == Status.CONVERGED, after, _failed(state, result, found))


def _after_probe(
    problems: Subproblems, state: State, result: Result, found: Iterate, is_moving: ByLeader
) -> State:
    xp, leader, units = problems.xp, state.leader, state.units
    here, there = (problems.x_of(each.choice, leader) for each in (state.iterate, found))
    gain, size = (values[leader] for values in problems.gains(here, there, units.length))
    w = found.choice.responses[leader]
    gaps, multipliers = problems.scaled_members(w, units)
    is_open = state.tree.branch == Side.OPEN
    overlap = xp.where(is_open, xp.minimum(gaps, multipliers), 0)

    # It gains, at a true response: all go on from there.
    branch = xp.where(is_open, tree.nearer_sides(xp, gaps, multipliers), state.tree.branch)
    moved = state._replace(
        stage=Stage.BRANCH,
        iterate=found._replace(
            choice=problems.with_response(found.choice.own, w), has_duals=is_moving.sum() == 1
        ),
        tree=tree.root(xp, branch),
        radius=np.inf,
    )
    split = state._replace(tree=tree.deeper(xp, state.tree, is_open, gaps, multipliers))
    gaining = xp.select(xp.largest(overlap) <= problems.tol, moved, split)

    # It gains nothing, here or on any branch below this node.
    following, is_over = tree.backtrack(xp, state.tree)
    is_later = is_moving & (xp.arange(problems.leaders) > leader)
    passed = xp.select(
        is_later.any(),
        _probing(problems, state, is_later.argmax()),
        _ended(state, Status.CONVERGED),
    )
    level = xp.select(is_over, passed, state._replace(tree=following))

    # It failed, or ended higher up, which says nothing about this point.
    nearer = state._replace(radius=state.radius / 10)
    unknown = xp.select(nearer.radius < _LEAST_RADIUS, _ended(state, Status.STALLED), nearer)
    is_telling = (result.status == Status.CONVERGED) & (gain >= -xp.sqrt(problems.tol) * size)
    after = xp.select(is_telling, xp.select(gain > problems.tol * size, gaining, level), unknown)
    is_empty = (_priced_out(state) & (multipliers > xp.sqrt(problems.tol))).any()
    return xp.select((result.status == Status.CONVERGED) & is_empty, level, after)


def _priced_out(state: State) -> PairMask:
    """The loose multipliers that this probe wants at 0.

    That may be impossible, which a high price shows far sooner than a bound would.
    """
    return (state.stage == Stage.PROBE) & state.is_loose & (state.tree.branch == Side.MULTIPLIER)


def _unit_prices(problems: Subproblems, choice: Choice, units: Units) -> Prices:
    """Each leader's cost of a move by one length, for products or multipliers of one unit.

    Products are in the followers' money. With one price for all of them their sum is the duality
    gap, which is convex in the response if the followers' conditions are monotone and affine.
    """
    xp, layout, exists = problems.xp, problems.response, problems.limits.exists
    x = problems.x_of(choice, 0)
    size = problems.gains(x, x, units.length, beside=1.0)[1]
    size = xp.where(size > 0, size, 1)[:, None]
    gap_unit, multiplier_unit = layout.pair_units(units.response)
    products = xp.where(exists, gap_unit * multiplier_unit, 0)
    by_entry = xp.where(layout.pairs_of_entries, products[None], 0).max(axis=1, initial=0)
    money = xp.minimum(xp.largest(products), _OTHER_MONEY * by_entry @ layout.pairs_of_entries)
    return Prices(
        *(xp.where(exists, 1 / unit, 0)[None] * size for unit in (money, multiplier_unit))
    )


def _task(
    problems: Subproblems, first_prices: Prices, is_moving: ByLeader, state: State
) -> Subproblem:
    xp, choice, is_priced_out = problems.xp, state.iterate.choice, _priced_out(state)
    free = problems.single_level.no_prices

    def prohibitive() -> Prices:
        price = _unit_prices(problems, choice, state.units).multiplier
        return free._replace(multiplier=_PROHIBITIVE * price * is_priced_out[None])

    relaxed = Prices(
        state.price * first_prices.product, _TOLL * state.price * first_prices.multiplier
    )
    return Subproblem(
        start=choice,
        branch=xp.where(is_priced_out, np.int32(Side.OPEN), state.tree.branch),
        prices=xp.select(
            state.stage == Stage.RELAX, relaxed, xp.when(is_priced_out.any(), prohibitive, free)
        ),
        is_moving=xp.select(
            state.stage == Stage.PROBE, xp.arange(problems.leaders) == state.leader, is_moving
        ),
        radius=state.radius,
        is_brief=np.False_ | (state.stage == Stage.RELAX),
    )


def _probing(problems: Subproblems, state: State, leader: Count) -> State:
    return state._replace(
        stage=Stage.PROBE,
        tree=tree.root(problems.xp, state.kinks),
        leader=leader,
        radius=_PROBE_RADIUS,
    )


def _ended(state: State, status: Count) -> State:
    return state._replace(stage=Stage.DONE, status=status)


def _failed(state: State, result: Result, found: Iterate) -> State:
    return _ended(state, result.status)._replace(iterate=found, culprit=result.culprit)
