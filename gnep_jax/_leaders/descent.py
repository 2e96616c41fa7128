"""From a start to a point where no leader has a downhill branch.

    relaxation ─→ branch ⇄ probe

Each stage has a file, which says what `task` it sets the solver and what comes `after` that. One
loop makes all the solves, so that a traced descent holds the solver only once.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from gnep_jax._kkt.shapes import ByLeader, Count, Flag
from gnep_jax._leaders import branch, probe, relaxation, tree
from gnep_jax._leaders.response import Side
from gnep_jax._leaders.single_level import Choice, Prices
from gnep_jax._leaders.state import Iterate, Solved, Stage, State
from gnep_jax._leaders.subproblems import Subproblems, Units
from gnep_jax._solvers.failure import Culprit
from gnep_jax._solvers.history import Counts
from gnep_jax._solvers.loop import Result
from gnep_jax._solvers.status import Status

_EXACT_STEPS = 500  # the most for one branch or probe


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
    sides = tree.nearer_sides(xp, *problems.scaled_members(start.responses[0], units))
    relaxes &= problems.response.pairs > 0
    first = State(
        stage=xp.select(relaxes, Stage.RELAXATION, Stage.BRANCH),
        iterate=Iterate(
            start, duals, xp.zeros_like(start.own), xp.full(3, np.inf, dtype), np.False_
        ),
        units=units,
        tree=tree.root(xp, xp.where(relaxes, np.int32(Side.OPEN), sides)),
        radius=xp.select(relaxes, relaxation.RADIUS, np.inf),
        leader=is_moving.argmax(),
        price=dtype.type(relaxation.FIRST_PRICE),
        failures=np.int32(0),
        kinks=sides,
        is_loose=xp.zeros(len(sides), bool),
        branches=np.int32(0),
        status=Status.STALLED,
        culprit=Culprit(),
        is_open=np.False_,
        solves=np.int32(0),
        counts=counts,
    )
    prices = relaxation.unit_prices(problems, start, units)
    one_pass = partial(_one_pass, problems, prices, is_moving, max_steps)
    return xp.while_loop(lambda state: state.stage != Stage.DONE, one_pass, first)


def _one_pass(
    problems: Subproblems, prices: Prices, is_moving: ByLeader, max_steps: Count, state: State
) -> State:
    xp, iterate = problems.xp, state.iterate
    is_relaxed, is_probe = state.stage == Stage.RELAXATION, state.stage == Stage.PROBE
    task = xp.select(is_probe, probe.task(problems, state), branch.task(problems, state, is_moving))
    task = xp.select(is_relaxed, relaxation.task(state, is_moving, prices), task)
    most = xp.select(is_relaxed, relaxation.STEPS, _EXACT_STEPS)
    budget = xp.minimum(max_steps - state.counts.steps, most)

    result = problems.lead(task, state.units, iterate.duals, iterate.has_duals, budget)
    state = state._replace(counts=state.counts.plus(result.counts, xp), solves=state.solves + 1)
    inputs = problems, state, _solved(problems, result, state.leader), is_moving
    exact = partial(
        xp.cond, is_probe, partial(probe.after, *inputs), partial(branch.after, *inputs)
    )
    after = xp.cond(is_relaxed, partial(relaxation.after, *inputs), exact)

    # A solve may take no step, so the solves are limited too.
    is_spent = (state.counts.steps >= max_steps) | (state.solves > max_steps)
    is_unfinished = (after.stage != Stage.DONE) | (after.status != Status.CONVERGED)
    after = xp.select(is_spent & is_unfinished, after.ended(Status.STEP_LIMIT), after)
    if problems.lean:
        is_open = (result.status != Status.CONVERGED) & ~task.is_brief
        after = xp.select(is_open, after.ended(Status.STALLED)._replace(is_open=np.True_), after)
    return after


def _solved(problems: Subproblems, result: Result, leader: Count) -> Solved:
    answer, as_choice = result.answer, problems.single_level.choice
    choice = as_choice(answer.x)
    iterate = Iterate(choice, answer.y, as_choice(answer.normal).own, answer.residuals, np.True_)
    y = choice.responses[leader][problems.response.y]
    return Solved(
        result.status, result.culprit, iterate, problems.measure(problems.x_of(choice, leader), y)
    )
