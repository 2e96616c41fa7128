"""The loop that finds a feedback equilibrium.

1. Expand the costs and the dynamics around the trial path.
2. If they are not as the last expansion foretold, halve the step and go to 5.
3. Solve the linear-quadratic game. While an agent's stage problem is not convex, damp it more.
4. Stop if the path meets the conditions with no damping, or make another attempt if it is stuck.
5. Roll the policies out through the true dynamics, for the next trial.

A linear-quadratic game takes one step. Otherwise the gains change with the path, which step 3 does
not foresee. Anderson's method makes up for that cheaply. Where it is slow, Newton's takes over.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._common.namespaces import namespace_of
from gnep_jax._kkt.shapes import Count, Flag, Scalar
from gnep_jax._kkt.stage_game import Expansion, Path, StageGame, Table
from gnep_jax._kkt.system import System
from gnep_jax._solvers.failure import Blame, Culprit
from gnep_jax._solvers.feedback import conditions, newton, record, riccati, step
from gnep_jax._solvers.feedback.conditions import Conditions
from gnep_jax._solvers.feedback.riccati import Sweep
from gnep_jax._solvers.history import Answer, Counts
from gnep_jax._solvers.loop import Result
from gnep_jax._solvers.state import MAIN, RESCUE, Request, Trail
from gnep_jax._solvers.status import Status
from gnep_jax._solvers.termination import is_settled, polished_tolerance, rounding_level


class _Strategy(NamedTuple):
    nudge: Any  # how far the start's controls move, in their lengths
    afresh: Any  # whether it starts from zero controls and the initial state, not from `x0`
    damps: Any  # without damping it can reach a saddle, and so name the agent at fault
    is_exact: Any  # whether it takes Newton's steps from the start


_STRATEGIES = (
    _Strategy(0.0, False, True, False),
    _Strategy(1e-2, False, True, False),  # off a symmetry, or off a bound such as that of log(u)
    _Strategy(-1e-1, True, True, False),  # if the start overflows, or leaves the functions' domain
    _Strategy(1e-6, True, True, False),  # likewise, for a game in small units
    _Strategy(1e-2, False, True, True),
    _Strategy(0.0, False, False, False),
)
_SLOW_STEPS = 12  # after so many, Newton's steps are worth their third derivatives
_PATIENCE = 50  # steps in which the residual must halve
_LEAST_FRACTION = 2.0**-30  # of a step
_LEAST_RELAXATION = 1 / 16
# The damping, in `step.damping_unit`, moves between these limits by this factor, or is 0.
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-2, 1e12, 4
_FADING = 0.75  # of the last curvature. Newton's method halves that of u³ at each step.
_HELD_BY_DAMPING = 1e-4  # a residual so small, where damping is still needed, is near a saddle


class _Point(NamedTuple):
    """An accepted path, with the solution of its linear-quadratic game."""

    path: Path
    expansion: Expansion
    sweep: Sweep
    damping: Scalar
    pivots: Table
    conditions: Conditions

    @property
    def error(self) -> Scalar:
        return self.conditions.residuals.max()


class _Attempt(NamedTuple):
    number: Count
    steps: Count  # since the residual last halved, or -1 before the start is evaluated
    goal: Scalar  # the residual that would count as that
    slow_steps: Scalar  # those that did not reach it
    point: _Point
    memory: step.Memory
    relaxation: Scalar
    change: Table  # of the controls, in a whole step from `point`
    fraction: Scalar  # of that step, in `trial`
    trial: Path

    @property
    def is_exact(self) -> Flag:
        """Whether it takes Newton's steps."""
        return namespace_of(self.change).asarray(self.slow_steps) >= _SLOW_STEPS


class _Best(NamedTuple):
    """What a solve would return now. The lower its rank, the better."""

    answer: Answer
    status: Count
    culprit: Culprit


class _State(NamedTuple):
    attempt: _Attempt
    best: _Best
    counts: Counts
    trail: Trail | None
    done: Flag


def solve(system: System, request: Request, lean: bool, records: int, verbose: bool) -> Result:
    """`records` is the room for the history, or 0.

    A `lean` solve compiles no third derivatives. It ends as stalled where it would need them.
    """
    solver, xp = _Solver(system, request, lean, verbose), system.xp
    if verbose:
        record.print_header(xp)
    trail = record.empty_trail(system, records) if records else None
    first = _State(solver.first_attempt(), solver.no_answer(), Counts(), trail, np.False_)
    attempt, best, counts, trail, _ = xp.while_loop(lambda s: ~s.done, solver.one_pass, first)
    is_cut_short = (best.status == Status.STALLED) & (counts.steps >= request.max_steps)
    status = xp.select(is_cut_short, Status.STEP_LIMIT, best.status)
    if verbose:
        record.print_end(xp, status, counts.steps, best.answer.residuals)
    return Result(status, best.culprit, best.answer, counts, attempt.number, trail)


class _Solver:
    """All that stays the same through one solve."""

    def __init__(self, system: System, request: Request, lean: bool, verbose: bool) -> None:
        self.system, self.request, self.lean, self.verbose = system, request, lean, verbose
        self.xp, self.game = system.xp, StageGame(system)
        self.needs_newton = not self.game.is_linear_quadratic  # whose plain steps are Newton's
        initial_state, self.discount = self.game.call(StageGame.data)
        self.start = self.game.path(system.starting_point(request.x), initial_state)

    def one_pass(self, state: _State) -> _State:
        xp, game, attempt = self.xp, self.game, state.attempt
        expansion = game.call(StageGame.expand, attempt.trial)
        last, is_start = attempt.point, attempt.steps < 0
        is_trusted = xp.cond(
            is_start,
            lambda: np.True_,
            lambda: step.is_trusted(game, last.path, last.expansion, attempt.trial, expansion),
        )
        state = state._replace(
            counts=state.counts._replace(evaluations=state.counts.evaluations + 1)
        )
        state, is_over = xp.cond(
            _is_finite(xp, (attempt.trial, expansion)) & is_trusted & self.system.domains.is_valid,
            partial(self._accept, state, expansion),
            partial(self._reject, state, expansion),
        )
        attempt, is_out_of_steps = state.attempt, state.counts.steps >= self.request.max_steps
        is_last = (state.best.status == Status.CONVERGED) | (attempt.number == len(_STRATEGIES) - 1)
        done = is_out_of_steps | (is_over & is_last) | ~self.system.domains.is_valid
        attempt = xp.when(~done, partial(self._with_next_trial, attempt, is_over), attempt)
        if self.lean and self.needs_newton:
            gives_up = ~done & attempt.is_exact & (state.best.status != Status.CONVERGED)
            status = xp.select(gives_up, Status.STALLED, state.best.status)
            state, done = state._replace(best=state.best._replace(status=status)), done | gives_up
        return state._replace(attempt=attempt, done=done)

    def _accept(self, state: _State, expansion: Expansion) -> tuple[_State, Flag]:
        """Solve the game around the trial. The flag says whether the attempt is over."""
        xp, (attempt, best, counts, trail, _) = self.xp, state
        last, is_start, damps = attempt.point, attempt.steps < 0, self._strategy(attempt).damps
        # A step that had to be cut far back came from a nearly singular stage.
        factor = xp.select(attempt.fraction < 0.1, _DAMPING_FACTOR, 1 / _DAMPING_FACTOR)
        damping = xp.select(is_start, 0.0, last.damping * factor)
        point = self._solved(attempt, expansion, damping, damps)

        is_first = attempt.number == 0
        counts = counts._replace(
            main_steps=counts.main_steps + (~is_start & is_first),
            rescue_steps=counts.rescue_steps + (~is_start & ~is_first),
        )
        is_fading = abs(point.sweep.diagonal) < _FADING * abs(last.sweep.diagonal)
        found = self._judged(point, is_fading & ~is_start, xp.select(is_first, MAIN, RESCUE))
        had_converged = best.status == Status.CONVERGED
        best = xp.select(found.answer.rank < best.answer.rank, found, best)
        if self.verbose:
            figures = point.conditions.residuals, point.damping, attempt.fraction
            record.print_step(xp, counts.steps, attempt.number, *figures)
        if trail is not None:
            trail = record.append(xp, trail, found.answer, counts.steps, attempt.number)

        halved = is_start | (point.error <= attempt.goal)
        steps = xp.select(halved, np.int32(0), attempt.steps + 1)
        # Once within the tolerance, go on only while that is quickly repaid.
        is_polished = point.error <= polished_tolerance(self.system, self.request.tol)
        is_polished |= had_converged & ~halved
        is_stuck = (found.status == Status.SADDLE) | (steps >= _PATIENCE)
        stays_damped = ~is_start & (point.damping > 0) & (point.damping >= last.damping)
        is_stuck |= stays_damped & (point.error <= _HELD_BY_DAMPING)
        is_stuck |= ~_is_finite(xp, point.sweep.policy)
        is_over = xp.select(best.status == Status.CONVERGED, is_polished | is_stuck, is_stuck)

        attempt = xp.when(~is_over, partial(self._with_step, attempt, point), attempt)
        # Slow steps count less while they are damped, which is a reason for them in itself.
        slow_steps = attempt.slow_steps + ~halved * xp.select(point.damping > 0, 0.5, 1.0)
        goal = xp.select(halved, point.error / 2, attempt.goal)
        attempt = attempt._replace(steps=steps, goal=goal, slow_steps=slow_steps)
        return _State(attempt, best, counts, trail, state.done), is_over

    def _reject(self, state: _State, expansion: Expansion) -> tuple[_State, Flag]:
        xp, attempt, best = self.xp, state.attempt, state.best
        is_start = attempt.steps < 0
        blames = is_start & (attempt.number == 0)
        best = best._replace(culprit=xp.when(blames, partial(self._blame, expansion), best.culprit))
        attempt = attempt._replace(fraction=attempt.fraction / 2)
        is_over = is_start | (attempt.fraction < _LEAST_FRACTION)
        return state._replace(attempt=attempt, best=best), is_over

    def _solved(
        self, attempt: _Attempt, expansion: Expansion, damping: Scalar, damps: Flag
    ) -> _Point:
        """With the least damping, from this on, of which half makes each stage problem convex."""
        xp, game, path = self.xp, self.game, attempt.trial
        unit = step.damping_unit(game, path, expansion)

        def damp_more(state: tuple[Any, ...]) -> tuple[Any, ...]:
            damping = state[0]
            sweep = xp.cond(
                self.needs_newton and not self.lean and attempt.is_exact,
                lambda: game.call(newton.step, path, damping * unit),
                lambda: riccati.sweep(
                    game, expansion, path.controls, self.discount, damping * unit
                ),
            )
            pivots = conditions.least_pivots(game, sweep, damping / 2 * unit)
            is_usable = conditions.is_convex(game, pivots) & _is_finite(xp, sweep.policy)
            more = xp.maximum(_DAMPING_FACTOR * damping, _LEAST_DAMPING)
            return more, damps & ~is_usable & (more <= _MOST_DAMPING), sweep, damping, pivots

        damping = xp.asarray(xp.select(damping < _LEAST_DAMPING, 0.0, damping), self.system.dtype)
        first = damping, np.True_, self._blank_sweep(), damping, unit
        _, _, sweep, damping, pivots = xp.while_loop(lambda state: state[1], damp_more, first)
        found = conditions.first_order(game, path, expansion, sweep, self.discount)
        return _Point(path, expansion, sweep, damping, pivots, found)

    def _judged(self, point: _Point, is_fading: Table, part: Count) -> _Best:
        """`is_fading` marks the controls whose curvature may be on its way to 0."""
        xp, game, sweep, tol = self.xp, self.game, point.sweep, self.request.tol
        is_stationary = (point.damping == 0) & (point.error <= tol)
        is_stationary &= is_settled(self.system, point.conditions.step, tol)
        is_stationary &= point.conditions.rounding <= conditions.allowed_rounding(game, tol)
        is_flat, next_values = sweep.is_idle | (is_fading & ~sweep.pinned), sweep.next_values
        can_gain = is_flat & xp.when(
            is_stationary & is_flat.any(),
            lambda: game.call(conditions.gains_by_moving, point.path, self.discount * next_values),
            xp.zeros_like(is_flat),
        )
        can_gain |= point.pivots < -rounding_level(self.system)
        is_saddle = is_stationary & can_gain.any()
        converged = is_stationary & ~is_saddle & conditions.is_convex(game, point.pivots)
        status = xp.select(is_saddle, Status.SADDLE, Status.STALLED)
        # Residuals are at most 1, so an equilibrium beats a saddle, and that beats the rest.
        rank = xp.select(converged, 0, xp.select(is_saddle, 2, 4)) + xp.fmin(point.error, 1)

        stages, weights = point.expansion.stages, game.weights(self.discount)
        costs = weights[:-1] @ stages.costs + weights[-1] * point.expansion.terminal_costs
        y, normal = conditions.multipliers(
            game, sweep.next_values, sweep.rows[..., 0], sweep.pinned, weights
        )
        answer = Answer(
            game.flat(point.path), y, normal, costs, point.conditions.residuals, part, rank
        )
        culprit = Culprit(
            xp.select(is_saddle, Blame.PLAYER, Blame.NOTHING), conditions.last_owner(game, can_gain)
        )
        return _Best(answer, xp.select(converged, Status.CONVERGED, status), culprit)

    def _with_step(self, attempt: _Attempt, point: _Point) -> _Attempt:
        xp, game, last = self.xp, self.game, attempt.point
        # Earlier steps tell of this one only if they were whole, and of the same smooth map.
        is_alike = (attempt.steps >= 0) & (attempt.fraction == 1) & ~attempt.is_exact
        is_alike &= (point.damping == 0) & (last.damping == 0)
        is_alike &= (point.sweep.pinned == last.sweep.pinned).all()
        memory = step.remember(game, attempt.memory, point.path, point.sweep, is_alike)
        along, growth = step.turn(game, memory)
        memory = memory._replace(count=xp.select(growth > 1, 1, memory.count))
        # Shorten the steps while they swing back and forth, and lengthen them otherwise.
        factor = xp.select((attempt.steps >= 0) & (along < -0.5), 0.5, 1.5)
        relaxation = xp.clip(attempt.relaxation * factor, _LEAST_RELAXATION, 1)
        change = step.accelerated(game, memory, point.sweep, relaxation)
        return attempt._replace(
            point=point, memory=memory, relaxation=relaxation, change=change, fraction=1.0
        )

    def _with_next_trial(self, attempt: _Attempt, is_over: Flag) -> _Attempt:
        def restarted() -> _Attempt:
            following = attempt._replace(number=attempt.number + 1, steps=np.int32(-1))
            strategy = self._strategy(following)
            return following._replace(
                slow_steps=self.xp.select(strategy.is_exact, float(_SLOW_STEPS), 0.0),
                relaxation=1.0,
                fraction=1.0,
                trial=self._start(strategy),
            )

        def stepped() -> _Attempt:
            (path, expansion, sweep, *_), fraction = attempt.point, attempt.fraction
            around = path._replace(controls=path.controls + fraction * attempt.change)
            defects = (1 - fraction) * expansion.stages.transition[:, 1:, 0]
            trial = self.game.call(StageGame.rollout, around, sweep.gains, defects)
            return attempt._replace(trial=trial)

        return self.xp.cond(is_over, restarted, stepped)

    def _strategy(self, attempt: _Attempt) -> _Strategy:
        columns = zip(*_STRATEGIES, strict=True)
        return _Strategy(*(self.xp.asarray(column)[attempt.number] for column in columns))

    def _start(self, strategy: _Strategy) -> Path:
        xp, game, (states, controls) = self.xp, self.game, self.start
        states = xp.where(strategy.afresh, states[0], states)
        controls = xp.clip(xp.where(strategy.afresh, 0, controls), game.lower, game.upper)
        move = riccati.irregular(controls.shape, controls.dtype) * riccati.lengths(game, controls)
        move = (strategy.nudge * move).astype(controls.dtype)
        fits = (game.lower < controls + move) & (controls + move < game.upper)
        controls = xp.where(fits, controls + move, controls - move)
        return Path(states, xp.clip(controls, game.lower, game.upper))

    def _blame(self, expansion: Expansion) -> Culprit:
        """For a start that is not finite: the earliest fault, which spoils the later stages."""
        xp, game, stages = self.xp, self.game, expansion.stages
        costs = xp.concatenate([stages.costs, expansion.terminal_costs[None]])
        slopes = stages.quadratics.sum(axis=(2, 3)), expansion.terminal.sum(axis=(1, 2))[None]
        motion = stages.following + stages.transition[:, 1:, 1:].sum(axis=2)
        motion = xp.concatenate([motion, 0 * motion[:1]])
        faults = ~xp.isfinite(xp.hstack([costs, motion, xp.concatenate(slopes)]))
        # Each column's number as a player, or as one of the constraints of the agent that holds it.
        firsts = game.horizon * np.searchsorted(game.holder, game.holder[game.kept])
        agents = np.arange(game.agents)
        column = xp.argmax(faults.ravel()) % faults.shape[1]
        index = xp.asarray(np.concatenate([agents, firsts, agents]), np.int32)[column]
        is_motion = (column >= game.agents) & (column < game.agents + game.n)
        kind = xp.select(is_motion, Blame.CONSTRAINT, Blame.PLAYER)
        return Culprit(xp.select(faults.any(), kind, Blame.NOTHING), index)

    def first_attempt(self) -> _Attempt:
        game, table = self.game, self.xp.zeros_like(self.start.controls)
        one = self.system.dtype.type(1)
        # The host never reads the expansion before there is one, but a JAX loop needs its shape.
        shapes = None if self.xp.is_host else jax.eval_shape(game.expand, self.start)
        expansion: Any = jax.tree.map(lambda kind: self.xp.zeros(kind.shape, kind.dtype), shapes)
        untested = Conditions(self.xp.ones(3, self.system.dtype), one, one)
        point = _Point(self.start, expansion, self._blank_sweep(), 0 * one, table, untested)
        return _Attempt(
            number=np.int32(0),
            steps=np.int32(-1),
            goal=one,
            slow_steps=0 * one,
            point=point,
            memory=step.no_memory(game),
            relaxation=one,
            change=table,
            fraction=one,
            trial=self.start,
        )

    def no_answer(self) -> _Best:
        xp, system = self.xp, self.system
        costs = xp.full(self.game.agents, np.nan, system.dtype)
        zeros = (xp.zeros(size, system.dtype) for size in (system.m, system.n))
        x, residuals = self.game.flat(self.start), xp.full(3, np.inf, system.dtype)
        answer = Answer(x, *zeros, costs, residuals, MAIN, system.dtype.type(np.inf))  # type: ignore[call-arg]
        return _Best(answer, Status.NON_FINITE, Culprit())

    def _blank_sweep(self) -> Sweep:
        game, n, m = self.game, self.game.n, self.game.m

        def blank(*shape: int, dtype: Any = self.system.dtype) -> Table:
            return self.xp.zeros((game.horizon, *shape), dtype)

        values = blank(game.agents, 1 + n, 1 + n)
        return Sweep(blank(m, 1 + n), blank(m, 1 + n + m), blank(m, dtype=bool), values, blank(m))


def _is_finite(xp: Any, arrays: Any) -> Flag:
    return xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(arrays)]).all()
