"""The ways to run a batch on one device."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends import choice
from gnep_jax._backends.compiled import Outermost
from gnep_jax._backends.llvm.custom_call import CustomCall
from gnep_jax._backends.llvm.routine import Routine
from gnep_jax._common.arithmetic import standard
from gnep_jax._common.namespaces import JAX_SINGLE
from gnep_jax._common.threads import on_every_core
from gnep_jax._jaxpr.traced import Traced
from gnep_jax._kkt.layout import Layout
from gnep_jax._kkt.memory import BUDGET
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._results.solution import Solution
from gnep_jax._run.cases import by_axis, overwrite, take
from gnep_jax._run.plan import Plan
from gnep_jax._run.program import run
from gnep_jax._solvers.status import Status

_NATIVE_BLOCK = 256
_CPU_BLOCK = 1024
_CPU_BLOCK_NUMBERS = 2**17  # in a block's requests and results, so that they stay in cache
_LANES = 2**14
_FIRST_PASS_STEPS = 30


def _joined(parts: list[Solution]) -> Solution:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


class Native:
    """A small game in machine code, which serves single solves and every kind of batch."""

    def __init__(self, layout: Layout, solve: Traced, routine: Routine, ones: Any) -> None:
        """`routine` is `solve` compiled. It takes weights, and `ones` serve if none are given."""
        self._layout, self._solve, self._routine, self._ones = layout, solve, routine, ones

    def one(self, request: Any, parameters: Parameters) -> Solution:
        fields = self._routine.one(self._inputs(request, parameters))
        return self._solution(fields, parameters)

    def many(self, requests: np.ndarray, parameters: Parameters) -> Solution:
        run, fields = self._routine.many(self._inputs(requests, parameters), len(requests))
        on_every_core(run, len(requests), _NATIVE_BLOCK)
        return self._solution(fields, parameters)

    def traced(self, request: Any, parameters: Parameters) -> Solution | None:
        if (call := self._custom_call) is None:
            return None
        return self._solution(call(self._inputs(request, parameters)), parameters)

    @cached_property
    def _custom_call(self) -> CustomCall | None:
        return choice.under_jit(self._routine, self._solve)

    def _inputs(self, request: Any, parameters: Parameters) -> tuple[Any, ...]:
        args, captured, weights = parameters
        return request, *args, *captured, self._ones if weights is None else weights

    def _solution(self, fields: list[Any], parameters: Parameters) -> Solution:
        if parameters.weights is None:
            fields[-1] = None
        return Solution._of_arrays(fields, self._layout)


class Sequential:
    """On CPU, each core works through a block of cases, one after another, in XLA's code.

    That beats `vmap` there: a case pays only for its own steps and its own branches.
    """

    def __init__(self, plan: Plan, axes: Parameters, device: Any) -> None:
        self.axes, self.device, self.wide = axes, device, plan.traced_game.dtype == np.float64
        self.one = jax.jit(standard(partial(run, plan, xp=JAX_SINGLE)))
        layout = plan.traced_game.layout
        self.numbers = (layout.variable_layout.size + layout.constraints.size) * (1 + plan.history)
        # Never interpreted, so that even the last digits do not depend on how cases are chunked.
        self.program = Outermost(self._block, interprets=False)
        self.ready = False

    def __call__(self, requests: np.ndarray, parameters: Parameters) -> Solution:
        own = by_axis(lambda axis, leaf: 0 if axis is None else leaf[0].size, self.axes, parameters)
        numbers = self.numbers + sum(jax.tree.leaves(own))
        width = max(1, min(_CPU_BLOCK, _CPU_BLOCK_NUMBERS // numbers))

        def work(first: int, count: int) -> Solution:
            cases: Any = slice(first, first + width)
            if cases.stop > len(requests):
                cases = np.minimum(np.arange(first, cases.stop), len(requests) - 1)
            # These settings belong to a thread.
            with jax.enable_x64(self.wide), jax.default_device(self.device):
                block = self.program(np.int32(count), *take(cases, requests, self.axes, parameters))
                return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], block)

        if not self.ready:
            work(0, 0)  # compile here, not in every thread at once
            self.ready = True
        return _joined(on_every_core(work, len(requests), width))

    def _block(self, count: Array, requests: Array, parameters: Parameters) -> Solution:
        def solve_case(case: Array, results: Solution) -> Solution:
            solution = self.one(*take(case, requests, self.axes, parameters))
            put = partial(jax.lax.dynamic_update_index_in_dim, index=case, axis=0)
            return jax.tree.map(put, results, solution)

        shapes = self.one.eval_shape(*take(0, requests, self.axes, parameters))
        blank = jax.tree.map(
            lambda leaf: jnp.zeros((len(requests), *leaf.shape), leaf.dtype), shapes
        )
        return jax.lax.fori_loop(np.int32(0), count, solve_case, blank)


class Vectorised:
    """On an accelerator, `vmap`. Slow cases are cut short, then solved again among themselves."""

    def __init__(self, plan: Plan, axes: Parameters, device: Any) -> None:
        self.axes, self.device = axes, device
        self.program = jax.jit(jax.vmap(standard(partial(run, plan)), in_axes=(0, axes)))
        n = plan.traced_game.layout.variable_layout.size
        m = plan.traced_game.layout.constraints.size
        self.lanes = max(1, min(_LANES, BUDGET // ((n + m) * (n + plan.history))))

    def __call__(self, requests: np.ndarray, parameters: Parameters) -> Solution:
        hurried = requests.copy()
        hurried[:, -1] = np.minimum(requests[:, -1], _FIRST_PASS_STEPS)
        results = self._blocks(np.arange(len(requests)), hurried, parameters)
        cut_short = (results.status == Status.STEP_LIMIT) | (
            results.stats.steps >= _FIRST_PASS_STEPS
        )
        slow = np.flatnonzero(cut_short & (hurried[:, -1] < requests[:, -1]))
        if slow.size:
            overwrite(results, slow, self._blocks(slow, requests, parameters))
        return results

    def _blocks(self, cases: np.ndarray, requests: np.ndarray, parameters: Parameters) -> Solution:
        width = min(self.lanes, 16 ** math.ceil(math.log(max(len(cases), 64), 16)))
        parts = []
        for first in range(0, len(cases), width):
            chosen = cases[first : first + width]
            inputs = take(np.resize(chosen, width), requests, self.axes, parameters)
            block = jax.device_get(self.program(*jax.device_put(inputs, self.device)))
            parts.append(block[: len(chosen)])
        return _joined(parts)
