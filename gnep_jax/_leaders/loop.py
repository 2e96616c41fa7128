"""A solve of a game with leaders.

The leaders descend with the followers' KKT conditions as constraints. Those conditions also hold
where a follower is at a maximum or a saddle. So the followers' own game is then solved from that
point, and it is the answer only if they stay there.

| attempt | starts from | with |
|---|---|---|
| 0 | the user's start | a relaxation, unless the start is warm |
| odd | where the last one ended | the branch of the followers' response there |
| 2 | the user's start | the branch of the response there |
| 4 | a point around it | a relaxation |
| 6 | another such point | the branch of the response there |
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByLeader, ByVariable, Count, Flag
from gnep_jax._leaders import descent
from gnep_jax._leaders.state import State as Descent
from gnep_jax._leaders.subproblems import Subproblems, costs_at
from gnep_jax._solvers import general_position
from gnep_jax._solvers.failure import Blame, Culprit
from gnep_jax._solvers.history import Answer, Counts
from gnep_jax._solvers.loop import Result
from gnep_jax._solvers.state import MAIN, RESCUE, Request
from gnep_jax._solvers.status import Status

_MOST_ATTEMPTS = 8
_BACK_AT_START, _RELAXES_AGAIN = 2, 4  # rows of the table above
_FIRST_RESPONSE_STEPS, _RESPONSE_STEPS = 40, 500  # the most for one solve of the followers' game


class _Ending(NamedTuple):
    """Where a descent ended, in the game as it was written."""

    status: Count
    culprit: Culprit
    answer: Answer


class _State(NamedTuple):
    x: ByVariable  # from where the followers respond next
    y: ByConstraint  # the followers' multipliers
    is_candidate: Flag  # the last descent converged there
    last: _Ending
    kept: _Ending  # the answer, or else the most telling failure
    incumbent: ByVariable  # a point to beat: the response at the start, and then a first answer
    has_incumbent: Flag
    attempts: Count
    counts: Counts
    done: Flag


def solve(problems: Subproblems, request: Request, is_moving: ByLeader | None = None) -> Result:
    """A leader that `is_moving` leaves out stays at the start. By default all move."""
    xp, system = problems.xp, problems.system
    is_moving = xp.ones(problems.leaders, bool) if is_moving is None else is_moving
    start = xp.asarray(system.starting_point(request.x), system.dtype)
    unknown = xp.full(3, np.inf, system.dtype)
    costs = xp.zeros(system.variable_layout.players, system.dtype)
    answer = Answer(start, request.y, xp.zeros_like(start), costs, unknown, MAIN, 0.0)
    nothing = _Ending(Status.STALLED, Culprit(), answer)
    y = request.y[problems.response.first_constraint :]
    first = _State(
        start, y, np.False_, nothing, nothing, start, np.False_, np.int32(0), Counts(), np.False_
    )

    one_pass = partial(_one_pass, problems, request._replace(x=start), is_moving)
    state = xp.while_loop(lambda state: ~state.done, one_pass, first)
    status, culprit, answer = state.kept
    if problems.lean:
        status = xp.select(status == Status.CONVERGED, Status.CONVERGED, Status.STALLED)
    answer = answer._replace(costs=system.call(costs_at, answer.x))
    return Result(status, culprit, answer, state.counts, xp.maximum(state.attempts - 1, 0), None)


def _one_pass(
    problems: Subproblems, request: Request, is_moving: ByLeader, state: _State
) -> _State:
    """Let the followers respond. That confirms the last descent, or else begins the next."""
    xp, is_first = problems.xp, state.attempts == 0
    # A relaxation can do without a response, so little is spent on the first.
    relaxes_anyway = is_first & ~request.warm
    most = xp.select(relaxes_anyway, _FIRST_RESPONSE_STEPS, _RESPONSE_STEPS)
    budget = xp.minimum(request.max_steps - state.counts.steps, most)
    is_warm = state.is_candidate | (is_first & request.warm)
    response = problems.respond(state.x, state.y, is_warm, budget, is_brief=relaxes_anyway)
    responded = response.status == Status.CONVERGED
    x, y = xp.select(responded, (response.answer.x, response.answer.y), (state.x, state.y))
    here = problems.measure(x, y)
    units = here.units
    state = state._replace(
        counts=state.counts.plus(response.counts, xp),
        incumbent=xp.select(is_first, x, state.incumbent),
        has_incumbent=state.has_incumbent | (relaxes_anyway & responded & (is_moving.sum() == 1)),
    )
    state = xp.cond(
        state.is_candidate,
        partial(
            _after_confirmation, problems, is_moving.argmax(), state, response, x, units.length
        ),
        partial(_after_response, problems, state, response),
    )
    done = state.done | _is_spent(request, state)
    if problems.lean:
        is_open = ~responded & ~relaxes_anyway
        state, done = xp.select(is_open, _left_open(state), state), done | is_open

    def attempt() -> _State:
        relaxes = relaxes_anyway | ~responded | (state.attempts == _RELAXES_AGAIN)
        start = problems.with_response(x[: problems.led], here.w)
        reached = descent.descend(
            problems, start, units, relaxes, is_moving, state.counts, request.max_steps
        )
        return _after_descent(problems, request, state._replace(done=done), reached)

    # An attempt that follows on from the last is not followed in turn: it would end the same way.
    is_anew = state.is_candidate & (state.attempts % 2 == 0)
    state = xp.when(~done & ~is_anew, attempt, state._replace(is_candidate=np.False_, done=done))
    starts_anew = ~state.is_candidate & ((state.attempts % 2 == 0) | ~xp.isfinite(state.x).all())
    anew = _next_start(problems, request.x, units.length, is_moving, state.attempts)
    return xp.select(starts_anew, state._replace(x=anew, y=xp.zeros_like(y)), state)


def _after_response(problems: Subproblems, state: _State, response: Result) -> _State:
    """If the followers have none, the reason may be the most telling."""
    failure = _without_response(problems, response)
    tells = (response.status != Status.CONVERGED) & ~_is_vague(failure) & _is_vague(state.kept)
    return state._replace(kept=problems.xp.select(tells, failure, state.kept))


def _after_confirmation(
    problems: Subproblems,
    leader: Count,
    state: _State,
    response: Result,
    x: ByVariable,
    length: ByVariable,
) -> _State:
    """A relaxation may end no better than the start. Then a descent from the start is made too."""
    xp, has_answer = problems.xp, np.False_ | (state.kept.status == Status.CONVERGED)
    stays = response.status == Status.CONVERGED
    stays &= xp.largest((x - state.x) / length) <= xp.sqrt(problems.tol)
    gain, size = (values[leader] for values in problems.gains(state.incumbent, x, length))
    is_better = ~state.has_incumbent | (gain > problems.tol * size)

    last = xp.select(stays, state.last, _refuted(problems, state, response, x, length))
    is_kept = xp.select(has_answer, stays & is_better, stays | _is_vague(state.kept))
    goes_on = stays & ~is_better & (state.attempts <= _BACK_AT_START) & ~has_answer
    return state._replace(
        kept=xp.select(is_kept, last, state.kept),
        incumbent=xp.select(goes_on, x, state.incumbent),
        attempts=xp.select(goes_on, np.int32(_BACK_AT_START), state.attempts),
        done=has_answer | (stays & ~goes_on),
    )


def _left_open(state: _State) -> _State:
    """A lean solve ends as stalled, so that its caller solves again in full."""
    return state._replace(kept=state.kept._replace(status=Status.STALLED))


def _after_descent(
    problems: Subproblems, request: Request, state: _State, reached: Descent
) -> _State:
    xp, last = problems.xp, _ending(problems, reached, state.attempts)
    is_candidate = np.False_ | (last.status == Status.CONVERGED)
    # Two attempts that agree on the cause settle it. Any branch may be infeasible, though.
    is_settled = (last.status == state.kept.status) & (
        (last.status == Status.UNBOUNDED) | (last.status == Status.MULTIPLIERS_UNBOUNDED)
    )
    kept = xp.select(~is_candidate & _is_vague(state.kept), last, state.kept)
    state = state._replace(last=last, kept=kept, attempts=state.attempts + 1, counts=reached.counts)
    y = last.answer.y[problems.response.first_constraint :]
    state = xp.select(reached.is_open, _left_open(state), state)
    is_settled |= state.kept.status == Status.CONVERGED
    return state._replace(
        x=last.answer.x,
        y=xp.select(is_candidate, y, xp.zeros_like(y)),
        is_candidate=is_candidate,
        done=~is_candidate & (is_settled | reached.is_open | _is_spent(request, state)),
    )


def _is_spent(request: Request, state: _State) -> Flag:
    return (state.attempts >= _MOST_ATTEMPTS) | (
        (state.counts.steps >= request.max_steps) & (state.attempts > 0)
    )


def _is_vague(ending: _Ending) -> Flag:
    return np.False_ | (ending.status == Status.STALLED) | (ending.status == Status.STEP_LIMIT)


def _next_start(
    problems: Subproblems,
    start: ByVariable,
    length: ByVariable,
    is_moving: ByLeader,
    attempts: Count,
) -> ByVariable:
    """The third attempt begins where the first did, and later ones up to a length away."""
    xp, system = problems.xp, problems.system
    is_free = xp.concatenate([is_moving, np.ones(1, bool)])[
        np.minimum(system.layout.variables.owner, problems.leaders)
    ]
    reach = xp.where(is_free & (attempts > _BACK_AT_START), length, 0)
    low, high = (
        xp.clip(start + side * reach, system.domains.lower, system.domains.upper)
        for side in (-1, 1)
    )
    return low + (high - low) * general_position.uniform(system, attempts, system.n)


def _refuted(
    problems: Subproblems, state: _State, response: Result, x: ByVariable, length: ByVariable
) -> _Ending:
    """The last descent, if the followers did not stay at its end. They went to `x`, or failed."""
    xp, system = problems.xp, problems.system
    mover = xp.asarray(system.layout.variables.owner)[(abs(x - state.x) / length).argmax()]
    is_saddle = response.status == Status.SADDLE
    follower = xp.select(is_saddle, _without_response(problems, response).culprit.index, mover)
    is_saddle |= (response.status == Status.CONVERGED) & xp.asarray(
        system.variable_layout.has_cost
    )[follower]
    status, culprit = xp.select(
        is_saddle, (Status.SADDLE, Culprit(Blame.PLAYER, follower)), (Status.STALLED, Culprit())
    )
    return _Ending(status, culprit, state.last.answer)


def _without_response(problems: Subproblems, response: Result) -> _Ending:
    """A failure of the followers' game, in the game as it was written."""
    xp, variables, (kind, index) = problems.xp, problems.system.variable_layout, response.culprit
    first = problems.response.first_constraint
    shift = xp.select(
        kind == Blame.CONSTRAINT, first, problems.leaders - len(variables.leading_entries)
    )
    index = xp.select(kind == Blame.VARIABLE, index, index + shift)
    y = xp.concatenate([np.zeros(first, problems.system.dtype), response.answer.y])
    costs = xp.zeros(variables.players, y.dtype)
    return _Ending(
        response.status, Culprit(kind, index), response.answer._replace(y=y, costs=costs)
    )


def _ending(problems: Subproblems, reached: Descent, attempt: Count) -> _Ending:
    xp, iterate = problems.xp, reached.iterate
    x, y, normal = problems.restated(iterate.choice, iterate.duals, iterate.normal, reached.leader)
    costs = xp.zeros(problems.system.variable_layout.players, x.dtype)
    answer = Answer(
        x, y, normal, costs, iterate.residuals, xp.select(attempt > 0, RESCUE, MAIN), 0.0
    )
    return _Ending(reached.status, _restated(problems, reached.culprit), answer)


def _restated(problems: Subproblems, culprit: Culprit) -> Culprit:
    """A culprit in the single-level game, as one in the game as it was written.

    What belongs to the followers' stationarity or to a copy of their variables has no name there.
    """
    xp, (kind, index) = problems.xp, culprit
    stated = problems.single_level.stated
    constraint = xp.asarray(stated)[xp.minimum(index, len(stated) - 1)]
    is_named = (kind == Blame.CONSTRAINT) & (constraint >= 0)
    is_leader = kind == Blame.PLAYER
    found = xp.select(
        is_named, Culprit(Blame.CONSTRAINT, constraint), xp.select(is_leader, culprit, Culprit())
    )
    empty = Culprit(Blame.EMPTY_DOMAIN, problems.system.domains.is_empty.argmax())
    return xp.select(problems.system.domains.is_valid, found, empty)
