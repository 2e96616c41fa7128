"""Everything that one evaluation of the game tells."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gnep_jax._common.arrays import largest, when
from gnep_jax._kkt.system import System
from gnep_jax._linear.base import Linearisation, Linearizer, Operator
from gnep_jax._solvers import scaling, step, termination
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.generic import FULL_SKEW, uneven
from gnep_jax._solvers.scaling import Scales, Sizes
from gnep_jax._solvers.state import Mode, State
from gnep_jax._solvers.termination import Errors

_CURVED_FROM = 1e-3  # the barrier weight at which Gauss–Newton gives way to Newton
PROMISING = 1e-3  # a scaled residual this low marks a point worth keeping


class Evaluation(NamedTuple):
    linear: Linearisation
    x: Array
    y: Array  # the multipliers of the system's constraints, with the right signs
    g: Array  # the value of every constraint, bounds included
    gradient: Array  # as the domains' projections leave it
    projection: Operator | None
    terms: Sizes  # for variables as large as their lengths
    scales: Scales
    errors: Errors  # of the stopping test
    residuals: Array  # feasibility, stationarity and complementarity, in `scales`
    distance: Array  # the worst of those, plus the homotopy's pull, under which any start solves
    finite: Array

    @property
    def residual(self) -> Array:
        return self.residuals.max()

    @property
    def flat(self) -> Array:
        """The variables whose derivatives are all 0, and that no bounds or equality hold still."""
        system = self.linear.system
        size = self.terms.curvature + self.terms.objective + self.terms.pulls
        ties = system.layout.constraints_from("eq", "shared_eq")
        if ties.any():
            size += self.linear.transpose_sums(jnp.asarray(ties, size.dtype))
        return (size < 1e8 * termination.underflow(size.dtype)) & ~system.domains.is_fixed


def evaluate(
    linearize: Linearizer, stack: Constraints, state: State, pull: Array | float
) -> Evaluation:
    """The game at the trial point. The homotopy's `pull` is added to the step's gradient."""
    system, x, y = stack.system, state.trial.x, state.trial.y[: stack.m]
    y = jnp.where(system.layout.is_equality, y, jnp.maximum(y, 0))
    linear = _linearised(linearize, system, state, y)
    values = linear.values
    g = stack.values(values.constraints, x)

    # A length that has grown may shrink again, as far as the one that the attempt began with.
    shorter = jnp.maximum(scaling.LENGTH_DECAY * state.length, state.attempt.length)
    shrinks = (state.mode == Mode.ITERATE) & (shorter < state.length)
    length = scaling.completed(system, x, jnp.where(shrinks, shorter, state.length))
    sizes = jnp.where(state.mode == Mode.MEASURE, state.length, length)
    terms = scaling.measured(linear, y, jnp.where(system.domains.is_fixed, 0, sizes))
    scales = scaling.renewed(linear, stack, g, length, terms, state.gradient)
    scales = scales._replace(cost=_weights(stack, scales.cost, state))
    gradient, projection = step.projected(system, x, values.gradient + pull, scales)

    residuals = _scaled_residuals(stack, x, y, values.constraints, gradient, scales)

    distance = residuals.max()
    if state.path is not None:
        distance += largest(pull / scales.gradient)

    def test() -> Errors:
        curvature, slope = linear.row_sums(jnp.abs(x))
        return termination.errors(linear, x, y, terms._replace(curvature=curvature, slope=slope))

    if state.scan is None:
        # The lean program tests only the points that it may return.
        last = state.counts.steps.sum() >= state.request.max_steps
        near = residuals.max() <= jnp.maximum(PROMISING, state.request.tol)
        errors = when(last | near | (state.mode == Mode.FINISH), test, termination.untested(x, y))
    else:
        errors = test()
    everything = jnp.concatenate([x, gradient, values.constraints, values.costs, terms.slope])
    return Evaluation(
        linear,
        x,
        y,
        g,
        gradient,
        projection,
        terms,
        scales,
        errors,
        residuals,
        distance,
        jnp.isfinite(everything).all() & system.domains.is_valid,
    )


def _linearised(linearize: Linearizer, system: System, state: State, y: Array) -> Linearisation:
    """Some attempts leave the constraints' curvature out of H at first, as Gauss–Newton.

    That keeps steps sensible among nonlinear dynamics and obstacles, so games in stages start so.
    """
    attempt, staged = state.attempt, system.traced_game.stages is not None
    if state.path is None and not staged:
        return linearize(state.trial.x, y)
    flat = (state.mode != Mode.FINISH) & ~attempt.on_path & ~attempt.careful
    flat &= (state.outer.barrier > _CURVED_FROM) | (state.mode != Mode.ITERATE)
    curved = jnp.where(flat & (staged | (attempt.number % 3 == 2)), 0, y)
    linear = linearize(state.trial.x, curved)
    gradient = linear.values.gradient + linear.apply_transpose(y - curved)
    linear.values = linear.values._replace(gradient=gradient)
    return linear


def _weights(stack: Constraints, worth: Array, state: State) -> Array:
    """The units of the barrier weights, from what each constraint is `worth` here."""
    attempt = state.attempt
    # A barrier that grew with the room that it makes would push on for ever.
    first = stack.unsigned(attempt.multiplier * attempt.value, attempt.gradient * attempt.length)
    worth = jnp.where(state.mode > Mode.BEGIN, jnp.minimum(worth, first), worth)
    # If the multipliers go on growing under one set of uneven weights, another is drawn.
    draw = attempt.number + jnp.floor(jnp.maximum(attempt.skew / FULL_SKEW - 0.5, 0))
    factors = uneven(draw, jnp.minimum(attempt.skew, FULL_SKEW), stack.m, stack.dtype)
    return worth * stack.unsigned(factors, jnp.ones_like(attempt.length))


def _scaled_residuals(
    stack: Constraints, x: Array, y: Array, g: Array, gradient: Array, scales: Scales
) -> Array:
    """Unlike the stopping test's errors, these fall steadily as an iterate nears a bound or 0."""
    domains, equality = stack.system.domains, stack.system.layout.is_equality
    g, y = g / scales.value[: stack.m], y / scales.multiplier[: stack.m]
    limits = (x - domains.upper) / scales.length, (x - domains.lower) / scales.length
    return jnp.stack(
        [
            largest(jnp.where(equality, g, jnp.maximum(g, 0))),
            largest(jnp.clip(gradient / scales.gradient, *limits)),
            largest(jnp.where(equality, 0, jnp.clip(-g, 0, y))),
        ]
    )
