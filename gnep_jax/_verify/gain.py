"""Weigh what a move gains against what rounding and an error of `tol` in the point can explain."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import largest
from gnep_jax._linear.base import finite
from gnep_jax._verify.allowance import Allowance
from gnep_jax._verify.problem import Facts, Problem
from gnep_jax._verify.scan import Outlook
from gnep_jax._verify.search import Gauge, Sample, State
from gnep_jax._verify.units import NEAR, violation

# A gradient that is zero within `tol` excuses a gain over at most this many lengths.
_EXCUSED = 100
# A variable that weighs less than this beside the player's others is judged as if it did.
_SLIGHTEST = 1e-6
# Two measures of a gain agree if they differ by less than this part of it.
_AGREEMENT = 0.05


class Ending(NamedTuple):
    """As much of a search's last state as its gain depends on."""

    base: Sample
    discount: Array


def gauge_of(
    facts: Facts, constraints: Array, slope: Array, steepness: Array, tol: Array, max_steps: Array
) -> Gauge:
    """`slope` is how far each constraint moves over the player's own lengths."""
    # A constraint that is 0 within `tol` is held where it is. The point is then exactly
    # feasible, even in a set with no interior, and no gain comes from using up that slack.
    level = jnp.where(jnp.abs(constraints) <= tol * facts.slope, constraints, 0)
    unit = jnp.maximum(jnp.maximum(slope, jnp.abs(constraints)), 1e-4 * facts.slope)
    unit = jnp.where(unit > 0, unit, 1)
    blur = 4 * jnp.finfo(unit.dtype).eps * jnp.maximum(facts.slope / unit, 1)
    drift = jnp.where(facts.lower < facts.upper, facts.drift, 0)
    weight = jnp.maximum(steepness, drift) * facts.length
    weight = jnp.maximum(weight, _SLIGHTEST * largest(weight))
    return Gauge(level, unit, blur, weight, tol, max_steps)


class Baseline(NamedTuple):
    """One player at the given point: what its moves are compared with."""

    problem: Problem
    gauge: Gauge
    cost: Array
    gradient: Array
    constraints: Array
    jacobian: Array  # the size of each entry, at and near the point
    allowance: Allowance

    @staticmethod
    def of(problem: Problem, nearby: Array, tol: Array, max_steps: Array) -> Baseline:
        """The first of the points `nearby` is the given one."""
        facts = problem.facts
        is_free = facts.lower < facts.upper
        twice = jax.jacfwd(lambda own: (problem.values(own),) * 2, has_aux=True)
        (gradients, jacobians), (costs, constraints) = jax.vmap(twice)(nearby)
        gradients = jnp.where(is_free[None, :], finite(gradients), 0)
        jacobian = jnp.where(is_free[None, :], jnp.abs(finite(jacobians)).max(axis=0), 0)
        constraints, gradient = finite(constraints[0]), gradients[0]
        bend = jnp.abs(gradients - gradients[:1]).max(axis=0) / NEAR
        steepness = jnp.maximum(jnp.abs(gradient), bend)
        gauge = gauge_of(facts, constraints, jacobian @ facts.length, steepness, tol, max_steps)
        allowance = Allowance.of(problem, tol)
        return Baseline(problem, gauge, costs[0], gradient, constraints, jacobian, allowance)

    def gain(self, state: State | Ending, centre: Array) -> tuple[Array, Array]:
        """What a search gained, and whether an error of `tol` in the point cannot explain it.

        `centre` is the point, or the search's start if that comes from the scan.
        """
        facts, end = self.problem.facts, state.base
        move = end.own - facts.x
        difference, noise = self.cost - end.cost, self.noise(end.cost)
        integral, error, roughness = self._fall(end.own)
        noise += roughness
        sharper = (error < noise) & (jnp.abs(integral - difference) <= noise + error)
        gain = jnp.where(sharper, integral, difference) - state.discount
        doubt = jnp.where(sharper, error, noise)
        # Those bounds on rounding assume the worst. Where the two calls of the cost and the
        # integral of its gradient agree, and the cost is smooth, the gain is no rounding error.
        seen = jnp.abs(integral - difference) + error + roughness + self._last_digits(end.cost)
        is_sure = seen < _AGREEMENT * difference
        doubt = jnp.where(is_sure, jnp.minimum(doubt, seen), doubt)
        moved = jnp.any(jnp.abs(move) > self.gauge.tol * facts.leeway)
        excused, leap = jax.vmap(self.excused, (0, None))(
            jnp.stack([move, centre - facts.x]), is_sure
        )
        # After a leap, the gradients at the point say little about the rest of the way.
        leap = jnp.maximum(leap, self.gauge.tol**0.5 * (jnp.abs(self.cost) + jnp.abs(end.cost)))
        has_leapt = largest((centre - facts.x) / facts.length) > NEAR
        excused = jnp.where(has_leapt, jnp.minimum(excused, leap), excused)
        return jnp.where(gain > doubt, gain, 0), moved & (gain > doubt + excused)

    def outlook(self, pinned: State, record: Array, own: Array) -> Outlook:
        """`own` against the best gain on `record`. `pinned` has the multipliers at the point."""
        facts, gauge = self.problem.facts, self.gauge
        cost, constraints = self.problem.values(own)
        move, noise = own - facts.x, self.noise(cost)
        doubt = noise + self.excused(move)
        excess = violation(facts.is_equality, constraints - gauge.level)
        broken = ~(excess <= gauge.blur * gauge.unit)
        gain = jnp.where(broken.any(), 0, self.cost - cost - doubt - (1 + NEAR) * record)

        multipliers = finite(pinned.estimate)
        change = jnp.where(multipliers != 0, (constraints - self.constraints) / gauge.unit, 0)
        rise = cost - self.cost + multipliers @ change
        noise += jnp.abs(multipliers) @ (gauge.blur * (1 + jnp.abs(change)))
        # The multipliers are inexact, so what the Lagrangian's slope predicts is no news.
        slope = self.gradient + multipliers @ pinned.jacobian / facts.length
        promise = -rise - doubt - noise - 2 * jnp.maximum(-slope @ move, 0)
        blocked = jnp.any(broken & (multipliers == 0) & ~facts.is_equality)
        promise = jnp.where(blocked, 0, promise - 2 * record)
        return Outlook(gain, promise, jnp.where(blocked, jnp.inf, rise), noise)

    def _terms(self) -> Array:
        """For each variable, the size of the terms of its gradient."""
        facts = self.problem.facts
        terms = jnp.maximum(jnp.abs(self.gradient), facts.drift)
        return jnp.where(facts.lower < facts.upper, terms, 0)

    def noise(self, cost: Array) -> Array:
        """The rounding error in the difference of `cost` from that at the point."""
        terms = self._terms() @ self.problem.facts.leeway
        return self._last_digits(cost) + 4 * jnp.finfo(cost.dtype).eps * terms

    def _last_digits(self, cost: Array) -> Array:
        return 4 * jnp.finfo(cost.dtype).eps * (jnp.abs(self.cost) + jnp.abs(cost))

    def excused(self, move: Array, is_sure: Array | bool = False) -> Array:
        """What an error of `tol` can explain of a move's gain, and rounding unless it `is_sure`."""
        rounding = jnp.where(is_sure, 0, self.allowance.rounding @ jnp.abs(move))
        return jnp.minimum(self.first_order_error(move), self.allowance.for_move(move) + rounding)

    def first_order_error(self, move: Array) -> Array:
        """The error in gradient · move, if each entry of the gradient is off as far as it can be.

        It bounds what is excused. For an ill-conditioned cost it is far too much, since those
        errors then cancel along the valley.
        """
        facts, tol, distance = self.problem.facts, self.gauge.tol, jnp.abs(move)
        steepness, terms = jnp.abs(self.gradient), self._terms()
        terms = jnp.maximum(terms, _SLIGHTEST * largest(terms * facts.leeway) / facts.length)
        # An indifferent player's slope, and its rounding, go on for ever.
        lasting = 2 * jnp.minimum(steepness, tol * terms) + 16 * jnp.finfo(move.dtype).eps * terms
        return (
            steepness @ jnp.minimum(distance, tol * facts.leeway)
            + tol * terms @ jnp.minimum(distance, _EXCUSED * facts.length)
            + lasting @ jnp.maximum(distance - _EXCUSED * facts.length, 0)
        )

    def _fall(self, end: Array) -> tuple[Array, Array, Array]:
        """The fall in cost from its gradients, which no constant blurs, and the error of that.

        Last comes the roughness of the cost just short of `end`: rounding inside the function.
        """
        facts = self.problem.facts
        move, dtype = end - facts.x, end.dtype
        eps = float(jnp.finfo(dtype).eps)
        (coarse, few), (fine, many) = (np.polynomial.legendre.leggauss(order) for order in (5, 8))
        nodes = ((np.append(coarse, fine) + 1) / 2).astype(dtype)[:, None]
        scale = jnp.where(facts.length > jnp.abs(facts.x), facts.length, jnp.abs(end))
        back = jnp.clip(finite(move / jnp.minimum(largest(move / facts.length), 1)), -scale, scale)
        steps = (eps ** (1 / 3) * np.sqrt([1, 2, 5, 11, 17, 29])).astype(dtype)[:, None]
        points = [facts.x[None, :] + nodes * move[None, :], end[None, :] - steps * back[None, :]]
        inside = jnp.clip(jnp.concatenate(points), facts.lower[None, :], facts.upper[None, :])
        evaluate = jax.value_and_grad(lambda own: self.problem.values(own)[0])
        costs, gradients = jax.vmap(evaluate)(inside)
        gradients = jnp.where(move[None, :] != 0, gradients, 0)

        falls = -gradients[: len(nodes)] @ move / 2
        rough = falls[: len(few)] @ few.astype(dtype)
        integral = falls[len(few) :] @ many.astype(dtype)
        error = 4 * jnp.abs(integral - rough) + 16 * eps * largest(falls)

        inside, costs, gradients = (table[len(nodes) :] for table in (inside, costs, gradients))
        expected = ((gradients[1:] + gradients[:-1]) * jnp.diff(inside, axis=0)).sum(axis=1) / 2
        misses = jnp.abs(finite(jnp.diff(costs) - expected))
        # The largest miss may be a true jump in the cost.
        return integral, error, 16 * largest(jnp.where(misses < misses.max(), misses, 0))
