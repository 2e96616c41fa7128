"""Descend on a wide player's cost by a sequence of linear programs, each within move limits.

A linear program needs no interior, which shared equalities take away, and no curvature. If none
finds a gain, the point is stationary. A variable's limit halves whenever its move turns round.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnep_jax._common.arrays import largest, select
from gnep_jax._linear.base import finite
from gnep_jax._linear.sparse.host import on_host
from gnep_jax._linear.sparse.jacobian import SparseJacobian
from gnep_jax._verify.gain import Baseline
from gnep_jax._verify.linear_program import Model, best_move
from gnep_jax._verify.search import FARTHEST, GAVE_UP, RAN_AWAY, RUNNING, SETTLED, Sample
from gnep_jax._verify.units import violation

_ENOUGH = 1e-3  # of the fall so far: a search ends when its next move promises less
_RESTORING_STEPS = 30
_CAUTION = 10  # as in `search.py`


class State(NamedTuple):
    base: Sample
    entries: Array
    limit: Array  # of each variable's move, in its length
    last: Array  # move
    fall: Array
    steps: Array
    status: Array
    discount: Array  # the most that the violation at `base` can have gained


class WideSearch(NamedTuple):
    baseline: Baseline
    jacobian: SparseJacobian
    entries: Callable[[Array], Array]

    def run(self, start: Array, limit: Array) -> State:
        zero, count = jnp.zeros((), start.dtype), jnp.int32(0)
        first = State(
            *self._at(start), limit + 0 * start, 0 * start, zero, count, count + RUNNING, zero
        )
        return jax.lax.while_loop(lambda state: state.status == RUNNING, self._advance, first)

    def excess(self, sample: Sample) -> Array:
        """The largest violation, in the constraints' own units."""
        return largest(self._violation(sample) / self.baseline.gauge.unit)

    def _violation(self, sample: Sample) -> Array:
        baseline = self.baseline
        values = sample.constraints - baseline.gauge.level
        return violation(baseline.problem.facts.is_equality, values)

    def _at(self, own: Array) -> tuple[Sample, Array]:
        problem = self.baseline.problem
        (cost, constraints), gradient = jax.value_and_grad(problem.values, has_aux=True)(own)
        steep = largest(self.baseline.gauge.weight) / problem.length / self.baseline.gauge.tol
        gradient = jnp.where(jnp.isinf(gradient), jnp.sign(gradient) * steep, gradient)
        gradient = jnp.where(problem.lower < problem.upper, gradient, 0)
        return Sample(own, cost, gradient, constraints), finite(self.entries(own))

    def _advance(self, state: State) -> State:
        baseline, base = self.baseline, state.base
        problem, gauge, eps = baseline.problem, baseline.gauge, jnp.finfo(base.own.dtype).eps
        far = jnp.maximum(largest((base.own - problem.facts.x) / problem.length), 1)
        reach, values = state.limit * problem.length, base.constraints - gauge.level
        model = Model(
            state.entries,
            base.gradient,
            jnp.where(jnp.abs(values) <= gauge.blur * gauge.unit * far, 0, values),
            problem.facts.is_equality,
            jnp.maximum(problem.lower - base.own, -reach),
            jnp.minimum(problem.upper - base.own, reach),
        )
        move, prices = on_host(partial(best_move, self.jacobian), (base.own, values), model)
        new, entries = self._at(problem.keep(base.own + move))

        promise, noise = -base.gradient @ move, baseline.noise(base.cost)
        mended = 2 * prices @ (self._violation(base) - self._violation(new))
        accepted = base.cost - new.cost + mended >= jnp.maximum(0.1 * promise, 0) - noise
        accepted &= jnp.isfinite(new.cost + new.gradient.sum() + new.constraints.sum())
        pressed = (jnp.abs(move) > 0.99 * reach) & (move * state.last > 0)
        change = jnp.where(move * state.last < 0, 0.5, jnp.where(pressed, 1.5, 1))
        limit = state.limit * jnp.where(accepted, change, 0.25)

        excess = self.excess(base)
        feasible = excess <= (0.01 * gauge.tol + largest(gauge.blur)) * far
        doubt = noise + baseline.first_order_error(move)
        flat = promise <= jnp.maximum(doubt, _ENOUGH * state.fall)
        ending = jnp.where(state.steps >= gauge.max_steps, GAVE_UP, RUNNING)
        ending = jnp.where(far > eps**-FARTHEST, RAN_AWAY, ending)
        ending = jnp.where(flat | (largest(state.limit) < eps), SETTLED, ending)
        # Along curved constraints, only short moves end on them.
        curved = (ending != RUNNING) & (self.excess(new) > 0.5 * excess)
        limit = jnp.where(curved, jnp.minimum(limit, 10 * excess), limit)
        lost = ~jnp.isfinite(promise) | (state.steps >= gauge.max_steps + _RESTORING_STEPS)
        status = jnp.where(lost, GAVE_UP, jnp.where(feasible, ending, RUNNING))

        fall = state.fall + jnp.abs(base.cost - new.cost)
        moved = state._replace(base=new, entries=entries, last=move, fall=fall)
        unheld = violation(problem.facts.is_equality, base.constraints)
        return select(accepted & (status == RUNNING), moved, state)._replace(
            limit=limit,
            steps=state.steps + 1,
            status=status.astype(state.status.dtype),
            discount=_CAUTION * finite(prices) @ unheld,
        )
