"""Compile a plan whole, and run it on one request or on many."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np

from gnep_jax._backends import choice
from gnep_jax._backends.compiled import Outermost
from gnep_jax._backends.process import refuse_if_forked
from gnep_jax._common.arithmetic import standard
from gnep_jax._common.namespaces import JAX_SINGLE
from gnep_jax._common.progress import waiting
from gnep_jax._jaxpr.traced import trace
from gnep_jax._jaxpr.walk import widest
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._leaders.response import response_layout
from gnep_jax._linear.choice import DenseSolver, as_linear_solver
from gnep_jax._linear.direct import SMALL
from gnep_jax._results.solution import Solution
from gnep_jax._run.cases import by_axis, tabled, take
from gnep_jax._run.engines import Native, Sequential, Vectorised
from gnep_jax._run.plan import Plan
from gnep_jax._run.program import run

_MOST_NATIVE_NUMBERS = 4096  # in any one array: beyond this, XLA's libraries and threads pay


class Kernel:
    """A plan's compiled programs. Outside `jit` and `vmap`, results may be NumPy arrays."""

    def __init__(self, plan: Plan) -> None:
        self._plan, traced_game = plan, plan.traced_game
        self._run = jax.jit(standard(partial(run, plan, xp=JAX_SINGLE)))
        self._single: Outermost | None = None
        self._native: Native | None = None
        self.may_be_native = choice.is_tuned() and _suits_native_code(plan)
        # Weights of 1 stand in for none, so that one program serves every call.
        self._weights = None
        if self.may_be_native:
            self._weights = np.ones(traced_game.layout.variable_layout.players, traced_game.dtype)
        # What `tiers.py` has done on the host in this kernel's place.
        self.host_solves, self.host_evaluations = 0, 0.0

    @property
    def is_compiled(self) -> bool:
        return self._native is not None or self._single is not None

    def one(self, request: Any, parameters: Parameters) -> Solution:
        if native := self._native or self.native(request, parameters):
            return native.one(request, parameters)
        if self._single is None:
            self._single = Outermost(self._run, interprets=False)
        return _as_asked(self._single(request, self._weighted(parameters)), parameters)

    @waiting()
    def many(
        self, requests: Any, parameters: Parameters, axes: Parameters, device: Any = None
    ) -> Solution:
        """Solve each row of `requests` on one device, and return NumPy arrays.

        `axes` holds 0 for each parameter with a row for each request, and None for the others.
        The inputs are concrete. Any number of cases may be passed: few sizes are ever compiled,
        and a case's result does not depend on its neighbours.
        """
        refuse_if_forked()
        plan, requests = self._plan, np.asarray(requests)
        on_cpu = (jax.default_backend() if device is None else device.platform) == "cpu"
        parameters = by_axis(lambda axis, v: np.asarray(v) if axis == 0 else v, axes, parameters)
        if on_cpu and (native := self.native(*take(0, requests, axes, parameters))):
            return native.many(requests, parameters)
        tables, axes = tabled(plan, len(requests), parameters, axes)
        kind = Sequential if on_cpu else Vectorised
        engine = plan.traced_game.cached(
            (kind, *plan[1:], axes, device), lambda: kind(plan, axes, device)
        )
        # Rows are cut on the host, and what all cases share goes to the device once.
        place = lambda axis, leaf: leaf if axis == 0 else jax.device_put(leaf, device)  # noqa: E731
        return _as_asked(engine(requests, by_axis(place, axes, tables)), parameters)

    def traced(self, request: Any, parameters: Parameters) -> Solution:
        """One solve under `jit` or `vmap`."""
        is_callable = self.may_be_native and choice.may_call_native_code()
        native = self.native(request, parameters) if is_callable else None
        solution = None if native is None else native.traced(request, parameters)
        return run(self._plan, request, parameters) if solution is None else solution

    def _weighted(self, parameters: Parameters) -> Parameters:
        is_given = parameters.weights is not None
        return parameters if is_given else parameters._replace(weights=self._weights)

    def native(self, request: Any, parameters: Parameters) -> Native | None:
        """The plan in machine code, compiled now if it suits that."""
        if self._native is not None or not self.may_be_native:
            return self._native
        if choice.compiles_natively:
            with waiting():
                solve = standard(trace)(self._run, request, self._weighted(parameters))
                if routine := choice.native_code(solve):
                    layout = self._plan.traced_game.layout
                    self._native = Native(layout, solve, routine, self._weights)
        self.may_be_native = self._native is not None
        return self._native


def _suits_native_code(plan: Plan) -> bool:
    """Whether dispatching its operations one by one would cost more than doing them."""
    traced_game = plan.traced_game
    n, m = largest_system(traced_game)
    is_dense = as_linear_solver(plan.solver.linear_solver) in (None, DenseSolver())
    if traced_game.feedback is not None:  # native code would unroll its stages
        return False
    if plan.history or plan.verbose or jax.default_backend() != "cpu" or not is_dense or n > SMALL:
        return False
    widths = (widest(program.function) for program in traced_game.programs())
    return max(n * m, *widths) <= _MOST_NATIVE_NUMBERS


def largest_system(game: TracedGame) -> tuple[int, int]:
    """The variables and the constraints of the largest game that a solve works on."""
    variables, constraints = game.layout.variable_layout, game.layout.constraints.size
    if not variables.leaders:
        return variables.size, constraints
    followers = variables.size - variables.led + constraints
    size = variables.led + variables.leaders * response_layout(game).size
    return size, variables.leaders * followers


def kernel_for(plan: Plan, lean: bool) -> Kernel:
    key = Kernel, plan.solver, plan.history, plan.verbose, lean
    return plan.traced_game.cached(key, lambda: Kernel(plan._replace(lean=lean, on_host=None)))


def _as_asked(solution: Solution, parameters: Parameters) -> Solution:
    is_weighted = parameters.weights is not None
    return solution if is_weighted else dataclasses.replace(solution, _weights=None)
