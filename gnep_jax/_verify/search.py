"""Descend on one player's cost from one start.

The method is Newton's, projected onto the domain, on a quadratic augmented Lagrangian. It shares
nothing with the solvers, and unlike them it is repelled by maxima and saddles. Steps are measured
in the variables' lengths and constraints in their own units; costs keep the user's units.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnep_jax._common.arrays import largest, select
from gnep_jax._linear.base import finite
from gnep_jax._verify.problem import Problem
from gnep_jax._verify.step import Model, minimise
from gnep_jax._verify.units import natural_residual, violation

RUNNING, SETTLED, RAN_AWAY, GAVE_UP = range(4)

# A search has run away once it is 1/eps to this power lengths from the point.
FARTHEST = 0.6

_FIRST_PENALTY = 100
# Steps that may raise the merit before one lowers it: they follow curved constraints and corners.
_LEAPS = 3
_INNER_STEPS = 25
_RESTORING_STEPS = 30
# A multiplier times a violation underrates its gain where the constraint's gradient vanishes.
_CAUTION = 10


class Gauge(NamedTuple):
    """What one player's searches measure against."""

    level: Array  # for each constraint: the value that counts as 0
    unit: Array  # for each constraint
    blur: Array  # for each constraint: its rounding error, in its unit
    weight: Array  # for each variable: the size of its gradient, times the length
    tol: Array
    max_steps: Array


class Sample(NamedTuple):
    own: Array
    cost: Array
    gradient: Array
    constraints: Array


class State(NamedTuple):
    trial: Array
    base: Sample  # the last point that lowered the merit
    direction: Array  # from `base`
    fraction: Array
    leaps: Array
    fresh: Array  # `trial` is to be accepted whatever its merit
    stuck: Array  # the way to `trial` was too short to matter
    estimate: Array  # the multipliers that the merit holds still
    multipliers: Array  # the multipliers expected at `trial`
    penalty: Array  # relative to `size`
    size: Array
    ceiling: Array  # on the violation, since the merit may be unbounded far from the feasible set
    progress: Array
    damping: Array
    shift: Array
    inner: Array
    steps: Array
    ending: Array  # why the cost was dropped to regain feasibility, or RUNNING
    status: Array
    discount: Array  # the most that the violation at `base` can have gained
    hessian: Array
    jacobian: Array


def _reach(problem: Problem, own: Array) -> Array:
    """The distance from the given point in lengths, and at least 1."""
    return jnp.maximum(1, largest((own - problem.facts.x) / problem.length))


class Search:
    """`pin` weighs a pull towards the given point, so that the search finds its multipliers."""

    def __init__(self, problem: Problem, gauge: Gauge, pin: Array) -> None:
        self.problem, self.gauge, self.facts = problem, gauge, problem.facts
        self.dtype = problem.facts.x.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.pin = pin * largest(gauge.weight)

    def run(self, start: Array) -> State:
        x, constraints = self.facts.x, jnp.zeros_like(self.gauge.unit)
        zero, count, no = jnp.zeros((), self.dtype), jnp.int32(0), jnp.bool_(False)
        state = State(
            trial=start,
            base=Sample(x, zero + jnp.nan, jnp.zeros_like(x), constraints + jnp.nan),
            direction=(start - x) / self.problem.length,
            fraction=zero + 1,
            leaps=count,
            fresh=~no,
            stuck=no,
            estimate=constraints,
            multipliers=constraints,
            penalty=zero + _FIRST_PENALTY,
            size=zero,
            ceiling=zero + jnp.inf,
            progress=zero + jnp.inf,
            damping=zero + 1,
            shift=zero,
            inner=count,
            steps=count,
            ending=count,
            status=count,
            discount=zero,
            hessian=jnp.zeros((len(x), len(x)), self.dtype),
            jacobian=jnp.zeros((len(constraints), len(x)), self.dtype),
        )
        return jax.lax.while_loop(lambda state: state.status == RUNNING, self._advance, state)

    def is_feasible(self, state: State) -> Array:
        allowed = self.gauge.tol + self.gauge.blur * _reach(self.problem, state.base.own)
        return jnp.all(violation(self.facts.is_equality, state.base.constraints) <= allowed)

    def is_precise(self, state: State, near: Gauge) -> Array:
        """Whether the end is feasible in its own units, or in those `near` the given point.

        A search that comes back from far away has met the constraints only in its start's units.
        """
        terms = jnp.abs(state.jacobian) @ (jnp.abs(state.base.own) / self.problem.length)
        allowed = (near.tol + near.blur) * jnp.maximum(terms, near.unit / self.gauge.unit)
        return jnp.all(violation(self.facts.is_equality, state.base.constraints) <= allowed)

    def _evaluate(self, state: State) -> tuple[Sample, Array, Array]:
        gauge, length = self.gauge, self.problem.length
        counted = (state.ending == RUNNING).astype(self.dtype)

        def first_order(own: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (cost, constraints), pull_back = jax.vjp(self.problem.values, own)
            (gradient,) = pull_back((counted, state.multipliers / gauge.unit))
            return (gradient, constraints), (cost, constraints)

        (hessian, jacobian), (cost, constraints) = jax.jacfwd(first_order, has_aux=True)(
            state.trial
        )
        gradient = jax.grad(lambda own: self.problem.values(own)[0])(state.trial)
        steep = largest(gauge.weight) / self.eps**0.5 + self.eps
        gradient = jnp.nan_to_num(gradient * length, nan=jnp.nan, posinf=steep, neginf=-steep)
        is_free = self.facts.lower < self.facts.upper
        gradient = jnp.where(is_free, gradient, 0)
        jacobian = jnp.where(is_free[None, :], finite(jacobian), 0)
        jacobian = jacobian * length[None, :] / gauge.unit[:, None]
        sample = Sample(state.trial, cost, gradient, (constraints - gauge.level) / gauge.unit)
        return sample, finite(hessian * length[:, None] * length[None, :]), jacobian

    def _multipliers(self, state: State, constraints: Array) -> Array:
        multipliers = state.estimate + state.penalty * state.size * constraints
        return jnp.where(self.facts.is_equality, multipliers, jnp.maximum(multipliers, 0))

    def _offset(self, own: Array) -> Array:
        return (own - self.facts.x) / self.problem.length

    def _gradient(self, state: State, sample: Sample) -> Array:
        return (sample.gradient + self.pin * self._offset(sample.own)) * (state.ending == RUNNING)

    def _lowers_merit(self, state: State, new: Sample) -> Array:
        old = state.base
        move = (new.own - old.own) / self.problem.length
        # Where a large constant swamps the change in cost, the gradients still tell it.
        change = new.cost - old.cost
        noise = 4 * self.eps * (jnp.abs(new.cost) + jnp.abs(old.cost) + self.gauge.weight.sum())
        change = jnp.clip((new.gradient + old.gradient) @ move / 2, change - noise, change + noise)
        change += self.pin * (self._offset(old.own) + move / 2) @ move
        after, before = (
            self._multipliers(state, new.constraints),
            self._multipliers(state, old.constraints),
        )
        mean = (after + before) / 2
        held = self.facts.is_equality | ((after > 0) & (before > 0))
        rise = jnp.where(
            held, new.constraints - old.constraints, (after - before) / (state.penalty * state.size)
        )
        return change * (state.ending == RUNNING) + mean @ rise < jnp.abs(mean) @ self.gauge.blur

    def _advance(self, state: State) -> State:
        sample, hessian, jacobian = self._evaluate(state)
        is_finite = jnp.isfinite(sample.cost + sample.gradient.sum() + sample.constraints.sum())
        lower = is_finite & (state.fresh | self._lowers_merit(state, sample))
        strayed = lower & (
            largest(violation(self.facts.is_equality, sample.constraints)) > state.ceiling
        )
        accepted = lower & ~strayed
        leaping = is_finite & ~lower & (state.fraction == 1) & (state.leaps < _LEAPS)

        state = state._replace(steps=state.steps + 1, hessian=hessian, jacobian=jacobian)
        state = select(accepted, self._accept(state, sample), state)
        onward = self._step(state, sample, accepted)
        state = select(accepted | leaping, onward, self._retreat(state, is_finite, strayed))
        out_of_steps = state.steps >= self.gauge.max_steps + _RESTORING_STEPS
        status = jnp.where(out_of_steps & (state.status == RUNNING), GAVE_UP, state.status)
        return state._replace(status=status)

    def _accept(self, state: State, sample: Sample) -> State:
        """Move the base, and update the multipliers or end if the merit is at its least."""
        problem, gauge = self.problem, self.gauge
        first, far = state.size == 0, _reach(problem, sample.own)
        size = jnp.maximum(largest(gauge.weight), largest(sample.gradient) / far)
        size = jnp.maximum(jnp.where(size > 0, size, 1), 0.1 * state.size)
        broken = violation(self.facts.is_equality, sample.constraints)
        stride = largest((sample.own - state.base.own) / problem.length)
        state = state._replace(
            base=sample,
            size=jnp.where(first, size, state.size),
            ceiling=jnp.where(first, 10 * jnp.maximum(largest(broken), far), state.ceiling),
        )
        multipliers = self._multipliers(state, sample.constraints)
        gradient = self._gradient(state, sample) + multipliers @ state.jacobian
        residual = jnp.abs(
            natural_residual(problem, sample.own, gradient, problem.length / state.size)
        )
        terms = jnp.maximum(gauge.weight, jnp.abs(multipliers) @ jnp.abs(state.jacobian))
        restoring = state.ending != RUNNING
        # Along the valley of an ill-conditioned cost the residual is small far from the minimum.
        # So the steps must have become short too, for as long as there are steps to spare.
        at_rest = ((stride <= gauge.tol * far) & ~first) | (2 * state.steps >= gauge.max_steps)
        allowed = jnp.where(at_rest, 0.1 * gauge.tol, 4 * self.eps) * terms
        solved = state.stuck | (jnp.all(residual <= allowed) & ~restoring)

        change = jnp.abs(multipliers - state.estimate)
        gaps = change / (state.penalty * state.size)
        met = jnp.all(gaps <= 1e-3 * gauge.tol + gauge.blur * far)
        nearly = largest(residual) <= 0.01 * jnp.minimum(largest(change), state.size)
        # Once constraints are met the multipliers rest, or in a degenerate set they grow for ever.
        due = (solved | (nearly & ~met) | (state.inner >= _INNER_STEPS)) & ~restoring
        slow = (solved | nearly) & due & ~met & (largest(gaps) > 0.25 * state.progress)
        exhausted = slow & (state.penalty > self.eps**-0.8)
        done = jnp.where(restoring, solved | met, (solved & met) | exhausted)

        ending = jnp.where(state.steps >= gauge.max_steps, GAVE_UP, RUNNING)
        ending = jnp.where(far > self.eps**-FARTHEST, RAN_AWAY, ending)
        ending = jnp.where(restoring | done, state.ending, ending)
        unheld = sample.constraints + gauge.level / gauge.unit
        discount = _CAUTION * jnp.abs(multipliers) @ violation(self.facts.is_equality, unheld)
        estimate = jnp.where(due, multipliers, state.estimate)
        damping = jnp.where(state.fraction == 1, state.damping / 4, state.damping / state.fraction)
        return state._replace(
            estimate=jnp.where(ending == RUNNING, estimate, 0),
            penalty=jnp.where(slow, 10 * state.penalty, state.penalty),
            size=jnp.where(due, size, state.size),
            progress=jnp.where(due, largest(gaps), state.progress),
            damping=jnp.where(first, 1, jnp.clip(damping, self.eps**0.5, 100)),
            inner=jnp.where(due, 0, state.inner + 1),
            ending=ending,
            status=jnp.where(done, jnp.where(restoring, state.ending, SETTLED), state.status),
            discount=jnp.where(restoring, state.discount, discount),
        )

    def _step(self, state: State, sample: Sample, accepted: Array) -> State:
        problem, jacobian = self.problem, state.jacobian
        penalty, far = state.penalty * state.size, _reach(problem, sample.own)
        hessian = state.hessian + self.pin * jnp.eye(len(sample.own), dtype=self.dtype)
        multipliers = state.estimate + penalty * sample.constraints
        model = Model(
            sample.own, self._gradient(state, sample), hessian, jacobian, multipliers, penalty
        )
        trial, shift = minimise(
            problem, model, state.damping / far, 10 * far, state.shift, 0.1 * self.gauge.tol
        )
        direction = (trial - sample.own) / problem.length
        stuck = accepted & (largest(direction) <= self._shortest(sample.own))
        return state._replace(
            trial=trial,
            direction=jnp.where(accepted, direction, state.direction),
            fraction=jnp.ones_like(state.fraction),
            leaps=jnp.where(accepted, 0, state.leaps + 1),
            fresh=stuck,
            stuck=stuck,
            multipliers=self._multipliers(state, sample.constraints + jacobian @ direction),
            shift=shift,
        )

    def _retreat(self, state: State, is_finite: Array, strayed: Array) -> State:
        """Shorten the step from the base, or return to it with a higher penalty."""
        fraction = state.fraction / 4
        spent = ~(fraction * largest(state.direction) > self._shortest(state.base.own))
        trial = self.problem.keep(state.base.own + fraction * self.problem.length * state.direction)
        # The edge of the region where the functions are defined is no minimum.
        lost = spent & ~is_finite
        return state._replace(
            trial=jnp.where(spent | strayed, state.base.own, trial),
            fraction=jnp.where(strayed, 1, fraction),
            fresh=spent | strayed | (state.size == 0),
            stuck=spent & is_finite,
            multipliers=finite(self._multipliers(state, state.base.constraints)),
            penalty=jnp.where(strayed, 10 * state.penalty, state.penalty),
            status=jnp.where(lost, GAVE_UP, state.status),
        )

    def _shortest(self, own: Array) -> Array:
        return jnp.maximum(1e-3 * self.gauge.tol, 4 * self.eps) * _reach(self.problem, own)
