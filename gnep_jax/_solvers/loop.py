"""Every solver as one flat `while_loop`, with one call site for the game's functions.

Each pass evaluates a trial point, judges it, solves for a step, and proposes the next point.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gnep_jax._common.arrays import select
from gnep_jax._kkt.system import System
from gnep_jax._linear.choice import chosen
from gnep_jax._linear.sparse.linearisation import SparseLinearizer
from gnep_jax._solvers import (
    failure,
    finish,
    history,
    homotopy,
    rescue,
    scan,
    search,
    start,
    subproblem,
)
from gnep_jax._solvers.abstract import AbstractSolver
from gnep_jax._solvers.approach import Approach
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.decision import barrier, decide
from gnep_jax._solvers.evaluation import Evaluation, evaluate
from gnep_jax._solvers.proposal import Outcome, Proposal
from gnep_jax._solvers.scaling import Scales
from gnep_jax._solvers.state import PHASES, Answer, Counts, Iterate, Mode, Request, State
from gnep_jax._solvers.status import Status


class Pass(NamedTuple):
    state: State
    outcome: Outcome
    out_of_steps: Array | np.bool_
    shown: Array | np.bool_  # in the history
    y: Array
    penalties: Array


class Loop:
    """A `lean` loop makes only the first attempt, and says "stalled" if more is to be done."""

    def __init__(self, system: System, solver: AbstractSolver, history: int, lean: bool) -> None:
        self.system, self.solver, self.history, self.lean = system, solver, history, lean
        self.stack = Constraints(system)
        self.linear_solver = chosen(system, solver.linear_solver)
        self.linearize = self.linear_solver._linearizer(system)

    def run(self, request: Request) -> State:
        if self.linear_solver._keeps_multipliers and self.solver._may_be_predicted:
            assert isinstance(self.linearize, SparseLinearizer)
            return Approach(self.stack, self.linearize).run(self.advance, self.start(request))
        return lax.while_loop(lambda state: ~state.done, self.advance, self.start(request))

    def start(self, request: Request) -> State:
        system, stack, n = self.system, self.stack, self.system.n
        zero, count = np.zeros((), system.dtype), np.int32(0)

        def full(size: int, value: float = 1) -> Array:
            return jnp.full(size, value, system.dtype)

        # A start this small is what rounding left of 0, and says nothing about lengths.
        vanishes = ~request.warm & (jnp.abs(request.x) < jnp.finfo(system.dtype).eps ** 1.5)
        request = request._replace(x=jnp.where(vanishes, 0, request.x))
        x, ones = system.starting_point(request.x), full(stack.size)
        if system.domains.is_projected.any():
            # So is what a projection, guarded against a root of 0, makes of 0.
            x = jnp.where((request.x == 0) & (jnp.abs(x) < stack.eps**0.75), 0, x)
        trial = Iterate(x, stack.unsigned(request.y, full(n, 0)), ones)
        costs = full(system.variable_layout.players, np.nan)
        return State(
            request=request,
            mode=np.int32(Mode.MEASURE),
            trial=trial,
            length=jnp.abs(x),
            gradient=full(n, 0),
            outer=self.solver._blank(stack),
            search=search.opened(trial, Scales(full(n), full(n), ones, ones, ones, ones)),
            finish=finish.opened(system.dtype),
            path=homotopy.blank(stack) if self.solver.rescue and not self.lean else None,
            scan=None if self.lean else scan.blank(stack),
            attempt=start.attempt(stack, count),
            verdict=failure.opened(),
            best=Answer(x, request.y, full(n, 0), costs, full(3, np.inf), count, zero + np.inf),
            counts=Counts(np.zeros(len(PHASES), np.int32), count, count, zero),
            trail=history.empty(system, self.history) if self.history else None,
            done=np.False_,
        )

    def advance(self, before: State) -> State:
        # The history stays out of the branches, which would copy it.
        trail, before = before.trail, before._replace(trail=None)
        pull: Array | float = 0
        if before.path is not None:
            on_path = before.attempt.on_path & (before.mode == Mode.ITERATE)
            pull = jnp.where(on_path, homotopy.pull(before.path, before.trial.x), 0)
        evaluation = evaluate(self.linearize, self.stack, before, pull)
        state, outcome, out_of_steps, shown, y, penalties = lax.cond(
            (before.mode == Mode.MEASURE) | (before.mode == Mode.SCAN),
            lambda: self._look(evaluation, before),
            lambda: self._step(evaluation, before),
        )
        if trail is not None:
            last, number = outcome.converged | outcome.failed | out_of_steps, before.attempt.number
            phase = history.phase(number, (before.mode == Mode.FINISH) & self.solver.finish)
            residuals = jnp.where(last, evaluation.errors.summary, evaluation.residuals)
            steps = before.counts.steps.sum()
            record = history.Record(evaluation.x, y, residuals, penalties, steps, phase, number)
            trail = history.appended(trail, record, evaluation.finite & (shown | last))

        state = self._conclude(evaluation, before, state, outcome)
        stopped = out_of_steps & ~state.done & ~outcome.converged
        status = state.verdict.status
        status = jnp.where(
            stopped & (status != Status.CONVERGED), np.int32(Status.STEP_LIMIT), status
        )
        return state._replace(
            trial=state.trial._replace(x=self.system.domains.keep(state.trial.x)),
            verdict=state.verdict._replace(status=status),
            counts=state.counts._replace(evaluations=state.counts.evaluations + 1),
            trail=trail,
            done=state.done | stopped,
        )

    def _look(self, evaluation: Evaluation, before: State) -> Pass:
        """A pass that takes no step: at the start of an attempt, or in a scan."""
        stack, no = self.stack, np.False_
        state = start.measured(stack, evaluation, before, self.solver.finish)
        if before.scan is not None:
            scanning = scan.advanced(stack, before.scan, evaluation)
            trial = before.trial._replace(x=scan.probe(stack, scanning, before.length))
            probing = before._replace(scan=scanning, trial=trial)
            state = select(before.mode == Mode.SCAN, probing, state)
        outcome = Outcome(jnp.asarray(no), jnp.asarray(no), jnp.zeros_like(evaluation.x))
        penalties = jnp.full(self.system.variable_layout.players + 1, np.nan, stack.dtype)
        return Pass(state, outcome, no, no, evaluation.y, penalties)

    def _step(self, evaluation: Evaluation, before: State) -> Pass:
        solver, stack = self.solver, self.stack
        fresh, finishing = before.mode == Mode.BEGIN, before.mode == Mode.FINISH
        judged = lax.cond(
            ~finishing & evaluation.finite & ~before.attempt.on_path,
            lambda: subproblem.judge(solver, stack, evaluation, before),
            lambda: subproblem.unjudged(stack, evaluation, before),
        )
        state = before._replace(outer=judged.outer, attempt=judged.attempt)
        decision = decide(solver, stack, evaluation, state, judged)
        proposal = Proposal(solver, stack, evaluation, state, judged, decision)
        state, outcome = proposal.next(self.linear_solver)
        if state.path is not None:
            opens = fresh & before.attempt.on_path
            state = lax.cond(opens, lambda: start.on_path(stack, evaluation, state), lambda: state)

        number, stands = before.attempt.number, judged.accepted | decision.follows
        rank = jnp.where(outcome.converged, -1, evaluation.distance)
        best = history.answer(evaluation, history.phase(number, finishing & solver.finish), rank)
        better = outcome.converged | history.replaces(evaluation, state.best, stands)
        # The penalties that led to this point.
        outer = select(fresh, state.outer, before.outer._replace(barrier=barrier(before)))
        penalties = solver._penalties(stack, outer, evaluation.scales)
        phase = np.arange(len(PHASES), dtype=np.int32) == history.phase(number, decision.exact)
        counts = state.counts._replace(
            steps=state.counts.steps + (decision.steps & ~outcome.converged & phase),
            outer=state.counts.outer + judged.updated,
            penalty=jnp.fmax(state.counts.penalty, jnp.where(stands, penalties.max(), 0)),
        )
        state = state._replace(best=select(better, best, state.best), counts=counts)
        shown = fresh | judged.updated | decision.follows | (finishing & solver.finish)
        y = jnp.where(judged.accepted, judged.iterate.y[: stack.m], evaluation.y)
        return Pass(state, outcome, decision.out_of_steps, shown, y, penalties)

    def _conclude(
        self, evaluation: Evaluation, before: State, state: State, outcome: Outcome
    ) -> State:
        ends = outcome.converged | outcome.failed
        if state.scan is None:
            clear = lax.cond(
                outcome.converged, lambda: rescue.is_clear(evaluation, outcome), lambda: np.False_
            )
            status = jnp.where(clear, Status.CONVERGED, Status.STALLED).astype(np.int32)
            return state._replace(verdict=state.verdict._replace(status=status), done=ends)
        feasible = evaluation.finite & (evaluation.errors.summary[0] <= state.request.tol)
        verdict = state.verdict._replace(feasible=state.verdict.feasible | feasible)
        scanned = (before.mode == Mode.SCAN) & scan.is_over(state.scan)
        state = state._replace(verdict=verdict)
        ended = state._replace(mode=before.mode)
        return lax.cond(
            ends | scanned,
            lambda: rescue.concluded(self.stack, evaluation, ended, outcome, self.solver.rescue),
            lambda: state,
        )
