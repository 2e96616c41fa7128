"""The KKT system linearised at a solution: its derivatives, and whether they exist."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import largest
from gnep_jax._kkt.host import HostSystem
from gnep_jax._kkt.properties import warn_if_cut
from gnep_jax._kkt.system import System, Values
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._linear.abstract import AbstractLinearSolver, StepMatrix
from gnep_jax._linear.base import Augmented, Operator, stiffness, transposed
from gnep_jax._linear.choice import SparseSolver, chosen
from gnep_jax._linear.sparse.analysis import Analysis
from gnep_jax._linear.sparse.linearisation import Sparse
from gnep_jax._results.solution import Solution
from gnep_jax._solvers import newton_step, scaling
from gnep_jax._solvers.constraints import Constraints

_REFINEMENTS = 25


class Regularity(NamedTuple):
    """Whether a solution moves smoothly with every parameter, and if not, why.

    Attributes:
        differentiable: the next three all hold.
        converged: the solve converged.
        isolated: the linearised KKT system fixes x. It fails on a continuum of equilibria, and
            at a minimum as flat as that of x**4.
        strictly_complementary: no constraint that matters is active with a zero multiplier.
            Where active constraints are dependent, some choice of multipliers has a zero, and
            that matters if `args` move those constraints apart.

    >>> game = gnep.problems.load("A.11").game
    >>> print(gnep.regularity(game, gnep.solve(game)).isolated)
    True
    """

    differentiable: Array
    converged: Array
    isolated: Array
    strictly_complementary: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HostDerivatives:
    """A sparse game's Jacobian and units at a solution, which then need no tracing."""

    values: Values
    entries: Array
    scales: scaling.Scales
    analysis: Analysis = field(metadata={"static": True})


def derivatives_on_host(
    traced_game: TracedGame, parameters: Parameters, solution: Solution, linear_solver: Any
) -> HostDerivatives | None:
    """None unless a direct solve of this game is sparse."""
    with np.errstate(all="ignore"):
        system = HostSystem(traced_game, parameters)
        solver = chosen(system, linear_solver)
        if not solver._keeps_multipliers:
            return None
        x, y = jax.device_get((solution.flat, solution._multipliers))
        linear = solver._linearizer(system)(x, y)
        assert isinstance(linear, Sparse)
        scales = scaling.at_point(linear, _rows(system), x, y)
    scales = jax.tree.map(lambda unit: unit.astype(system.dtype), scales)
    return HostDerivatives(linear.values, linear.entries, scales, linear.analysis)


def _rows(system: System) -> Constraints:
    """The same on the host as in traced code, which cannot know which bounds `args` make finite."""
    return Constraints(system, masked=system.traced_game.bounded is None)


class Linearised:
    """The equations that hold near a solution, in z = (x, multipliers), all in scaled units.

    Variables on a bound are pinned to it. A weakly active constraint becomes a stiff spring,
    g = c y. If its multiplier then stays at zero, holding and dropping it agree, and the derivative
    exists.
    """

    def __init__(
        self,
        traced_game: TracedGame,
        parameters: Parameters,
        solution: Solution,
        linear_solver: str | AbstractLinearSolver,
        known: HostDerivatives | None = None,
    ) -> None:
        warn_if_cut(traced_game)
        parameters, solution = jax.lax.stop_gradient((parameters, solution))
        self.traced_game, self.system = traced_game, System(traced_game, parameters)
        system, x, y = self.system, solution.flat, solution._multipliers
        self.constraints = constraints = _rows(system)
        self.converged, self.error = solution.converged, solution._figures[:3].max()
        self.eps = float(jnp.finfo(system.dtype).eps)
        if known is None:
            solver = chosen(system, linear_solver)
            self.linear = solver._linearizer(system)(x, y)
            self.scales = scaling.at_point(self.linear, constraints, x, y)
        else:
            solver, self.scales = SparseSolver(), known.scales
            self.linear = Sparse(system, known.analysis, known.values, known.entries)
        (gradient, values, _), scales = self.linear.values, self.scales

        g = constraints.values(values, x)
        active, multipliers = newton_step.guess_active_set(constraints, g, y, gradient, scales)
        pair = jnp.abs(multipliers / scales.multiplier), jnp.abs(g / scales.value)
        small, big = jnp.minimum(*pair), jnp.maximum(*pair)
        # Interior methods leave both members of a degenerate pair near the root of the tolerance.
        weak = (big < 10 / stiffness(system.dtype)) | ((big < 1e-3) & (small > 1e-3 * big))
        self.weak = weak & constraints.present & ~constraints.is_equality
        strong = active & ~self.weak
        self.held = (strong & ~constraints.is_bound) | self.weak
        # Halfway, in digits, between a soft constraint and the stiffest that can be factorised.
        self._spring = self.eps**0.25
        self.pinned = system.domains.is_fixed | (
            constraints.bound_sum(1.0 * strong, signed=False) > 0
        )
        self.on_lower = gradient > 0

        _, projection = newton_step.project_gradient(system, x, gradient, scales)
        spring = self._spring * scales.value / scales.multiplier
        soft = jnp.where(self.weak, spring, jnp.where(self.held, 0, np.inf))
        self.matrix = newton_step.NewtonSystem(self.linear, constraints, soft, scales, projection)
        terms = self.matrix.terms
        diagonal = jnp.where(self.pinned, stiffness(system.dtype) ** 3, terms.diagonal)
        terms = terms._replace(diagonal=diagonal + 100 * self.eps)
        self.augmented = None
        if solver._keeps_multipliers:
            assert isinstance(self.linear, Augmented)
            self.augmented = self.linear.factor_augmented(terms, reused=True)
        else:
            self.factor = solver._inverse(StepMatrix(self.linear, terms))
        self.smooth_sets = self._projection_is_smooth(x, gradient)

    def unknowns(self, x: Array, y: Array) -> Array:
        y = self.constraints.unsigned(y, jnp.zeros_like(x))
        return jnp.concatenate([x / self.scales.length, y / self.scales.multiplier])

    def variables(self, z: Array) -> tuple[Array, Array]:
        return z[: self.constraints.n] * self.scales.length, z[
            self.constraints.n :
        ] * self.scales.multiplier

    def equations(self, z: Array, parameters: Parameters) -> tuple[Array, Values]:
        system, scales = System(self.traced_game, parameters), self.scales
        constraints, (free, y) = _rows(system), self.variables(z)
        bound = jnp.where(self.on_lower, system.domains.lower, system.domains.upper)
        x = jnp.where(self.pinned, bound, free)
        values = system.evaluate(x, y[: constraints.m])
        gradient = values.gradient + constraints.bound_sum(y, signed=True)
        gradient, _ = newton_step.project_gradient(system, x, gradient, scales)
        first = jnp.where(self.pinned, (free - x) / scales.length, gradient / scales.gradient)
        g = constraints.values(values.constraints, x) / scales.value
        second = jnp.where(self.held, g, y / scales.multiplier)
        return jnp.concatenate([first, second]) - self.compliances() * z, values

    def compliances(self) -> Array:
        """For each equation, the c of its spring, or 0."""
        return jnp.pad(self.weak, (self.constraints.n, 0)) * self.system.dtype.type(self._spring)

    def solve(self, matvec: Operator, rhs: Array) -> Array:
        """The change of z, or NaN where there is no such thing. It can be transposed."""

        def forward(matvec: Operator, rhs: Array) -> Array:
            isolated, _ = self._probe(transposed(matvec, rhs))
            return self._checked(matvec, self.inverse, rhs, isolated)

        def backward(vecmat: Operator, rhs: Array) -> Array:
            # On a continuum this has a solution just if the output is the same all along it.
            return self._checked(vecmat, transposed(self.inverse, rhs), rhs, True)

        return jax.lax.custom_linear_solve(matvec, rhs, forward, backward)

    def regularity(self, solution: Solution, parameters: Parameters) -> Regularity:
        """As far as it does not depend on which parameter moves. `degeneracy.py` has the rest."""
        z = self.unknowns(solution.flat, solution._multipliers)
        _, pull_back = jax.vjp(lambda z: self.equations(z, parameters)[0], z)
        isolated, response = self._probe(lambda rhs: pull_back(rhs)[0])
        strict = self._leaves_weak_constraints_alone(response) & self.smooth_sets
        return Regularity(self.converged & isolated & strict, self.converged, isolated, strict)

    def inverse(self, rhs: Array) -> Array:
        """The inverse of a nearby regular system, so that dependent constraints do no harm."""
        constraints, scales, weights = self.constraints, self.scales, self.matrix.weights
        first, second = rhs[: constraints.n], rhs[constraints.n :]
        target = jnp.where(self.held, -weights * scales.value, scales.multiplier) * second
        zero = jnp.zeros_like
        residual = newton_step.Residual(
            -first * scales.gradient, zero(second), target, zero(second[: constraints.m])
        )

        def solve(rhs: Array) -> Array:
            return jnp.where(self.pinned, 0, self.factor(jnp.where(self.pinned, 0, rhs)))

        def solve_augmented(rhs: Array, gap: Array) -> tuple[Array, Array]:
            assert self.augmented is not None
            move, dy = self.augmented(jnp.where(self.pinned, 0, rhs), gap)
            return jnp.where(self.pinned, 0, move), dy

        if self.augmented is None:
            dx, dy = self.matrix.solve_condensed(solve, residual)
        else:
            gap = jnp.where(self.held, -scales.value * second, 0)
            residual = residual._replace(gap=gap, y=jnp.where(self.held, 0, target))
            dx, dy = self.matrix.solve_augmented(solve_augmented, residual)
        move = jnp.where(self.pinned, first, dx / scales.length)
        return jnp.concatenate([move, dy / scales.multiplier])

    def refined(self, matvec: Operator, inverse: Operator, rhs: Array) -> tuple[Array, Array]:
        """Iterative refinement, and whether it found a solution that can be trusted."""
        size = largest(rhs)

        def improving(carry: tuple[Array, ...]) -> Array:
            _, residual, before, count = carry
            now = largest(residual)
            return (now > 1e3 * self.eps * size) & (now < 0.8 * before) & (count < _REFINEMENTS)

        def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            z, residual, _, count = carry
            z = z + inverse(residual)
            return z, rhs - matvec(z), jnp.where(count == 0, jnp.inf, largest(residual)), count + 1

        start: tuple[Array, ...] = (
            jnp.zeros_like(rhs),
            rhs,
            jnp.full_like(size, jnp.inf),
            jnp.int32(0),
        )
        z, residual, _, _ = jax.lax.while_loop(improving, refine, start)
        consistent = largest(residual) <= 10 * self.eps**0.5 * size
        # If the solve's own error could move x this much, the matrix is singular within it.
        determined = (
            largest(z[: self.constraints.n]) * jnp.maximum(self.error, self.eps) <= 0.03 * size
        )
        return z, consistent & determined

    def _checked(
        self, matvec: Operator, inverse: Operator, rhs: Array, isolated: Array | bool
    ) -> Array:
        z, solved = self.refined(matvec, inverse, rhs)
        exists = self.converged & solved & isolated & self.smooth_sets
        exists &= self._leaves_weak_constraints_alone(z)
        # A lane that the loss masks out must add 0, not NaN, to a shared parameter's gradient.
        return jnp.where(jnp.all(rhs == 0), 0, jnp.where(exists, z, jnp.nan))

    def _leaves_weak_constraints_alone(self, z: Array) -> Array:
        touched = largest(jnp.where(self.weak, z[self.constraints.n :], 0))
        return touched <= 10 * self.eps**0.5 * largest(z)

    def _probe(self, vecmat: Operator) -> tuple[Array, Array]:
        """x is fixed by the equations just if every linear function of it is: try a random one."""
        rhs = self.irregular_output()
        response, solved = self.refined(vecmat, transposed(self.inverse, rhs), rhs)
        return solved, response

    def irregular_output(self) -> Array:
        """The gradient in z of a random linear function of x."""
        return jnp.pad(self.noise(self.constraints.n), (0, self.constraints.size))

    def noise(self, size: int, seed: int = 0) -> Array:
        noise = jnp.asarray(np.random.default_rng(seed).normal(size=size), self.system.dtype)
        # XLA takes seconds to fold what follows from a long constant.
        return noise if self.augmented is None else jax.lax.optimization_barrier(noise)

    def _projection_is_smooth(self, x: Array, gradient: Array) -> Array | bool:
        domains, scales = self.system.domains, self.scales
        if not domains.is_projected.any():
            return True
        source, noise = x - scales.length * gradient / scales.gradient, self.noise(len(x))
        nudge = 10 * self.eps**0.5 * scales.length * noise
        left, right = (
            jax.jvp(domains.project, (source + d,), (noise,))[1] for d in (-nudge, nudge)
        )
        return largest(left - right) <= self.eps**0.25
