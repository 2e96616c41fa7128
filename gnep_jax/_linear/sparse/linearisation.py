"""Sparse Jacobians, and a step that keeps the multipliers among its unknowns.

    | H + diag   E    | | dx |
    | G        -1 / W | | dy |

Eliminating dy, as the other solvers do, would fill the matrix in.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._kkt.system import System, Values
from gnep_jax._linear import curvature
from gnep_jax._linear.base import Augmented, Linearizer, Operator, PairOperator, Terms, finite
from gnep_jax._linear.sparse import refinement
from gnep_jax._linear.sparse.analysis import Analysis
from gnep_jax._linear.sparse.colouring import pick
from gnep_jax._linear.sparse.host import on_host, widened
from gnep_jax._linear.sparse.jacobian import GraphJacobian, SparseJacobian, X, Y
from gnep_jax._linear.sparse.refinement import Factors, Scaled


def sparse_linearizer(system: System, analysis: Analysis) -> Linearizer:
    jacobian = analysis.jacobian
    evaluate: Callable[[Any, Any], tuple[Any, Any]]
    if isinstance(jacobian, GraphJacobian):
        evaluate = jacobian.bind(system.parameters)
    elif system.xp.is_host:
        evaluate = partial(system.call, _ByColours(jacobian))
    else:
        known = jacobian.constant_parts(system.parameters)
        evaluate = partial(_ByColours(jacobian), system, known=known)

    last: list[Any] = []

    def linearize(x: Any, y: Any) -> Sparse:
        # On the host, a phase often begins at the point where another has ended.
        if not (system.xp.is_host and last and (x == last[0]).all() and (y == last[1]).all()):
            last[:] = x, y, evaluate(x, y)
        values, entries = last[2]
        values = system.evaluate(x, y) if values is None else Values(*values)
        return Sparse(system, analysis, values, entries)

    return linearize


@dataclass(frozen=True)
class _ByColours:
    jacobian: SparseJacobian

    def __call__(self, system: System, x: Array, y: Array, known: Any = None) -> tuple[Any, Any]:
        return system.evaluate(x, y), self.jacobian.entries(x, y, system.parameters, known or {})


def _size(entries: Array) -> Array:
    return abs(finite(entries))


def _square(entries: Array) -> Array:
    return entries * entries


class Sparse(Augmented):
    softening = 1e-3  # no weight multiplies a gap here, so stiffer ones cost no digits

    def __init__(self, system: System, analysis: Analysis, values: Values, entries: Array) -> None:
        self.system, self.analysis, self.values, self.entries = system, analysis, values, entries
        self.has_dear_factors = analysis.elimination.is_wide
        self._times = partial(analysis.products(system).times, entries)

    def apply_jacobian(self, dx: Array) -> Array:
        return self._times(Y, X, dx)

    def apply_transpose(self, dy: Array) -> Array:
        return self._times(X, Y, dy)

    def apply_full_transpose(self, dy: Array) -> Array:
        return self._times(X, Y, dy, transposed=True)

    def row_sums(self, lengths: Array) -> tuple[Array, Array]:
        return self._times(X, X, lengths, abs), self._times(Y, X, lengths, abs)

    def column_sums(self, by_gradient: Array, by_constraint: Array) -> tuple[Array, Array]:
        slopes = self.system.xp.stack([self._times(X, Y, v, _size, True) for v in by_constraint])
        return self._times(X, X, by_gradient, abs, True), slopes

    def transpose_sums(self, y: Array) -> Array:
        return self._times(X, Y, abs(y), abs)

    def squared_norms(self, lengths: Array) -> Array:
        return self._times(Y, X, lengths**2, _square)

    def product(self, terms: Terms, vector: Array) -> Array:
        dx = vector * terms.length
        push = self.apply_transpose(terms.weights * self.apply_jacobian(dx))
        return (self._times(X, X, dx) + push) / terms.gradient + terms.diagonal * vector

    def factor(self, terms: Terms) -> Operator:
        solve = self.factor_augmented(terms, reused=True)
        return lambda rhs: solve(rhs, self.system.xp.zeros_like(terms.weights))[0]

    def factor_augmented(self, terms: Terms, reused: bool, refined: bool = True) -> PairOperator:
        xp, jacobian = self.system.xp, self.analysis.jacobian
        (n, m, extra), on = jacobian.sizes, terms.weights > 0
        softness = xp.where(on, terms.multiplier / terms.value / terms.weights, 1)
        total = xp.ones(extra, self.system.dtype)  # the unit of each long sum
        if extra:
            sums = partial(self.analysis.products(self.system).sums, self.entries)
            total = sums(X, terms.length, abs) + sums(Y, on * terms.multiplier, abs)
            total = xp.where(total > 0, total, 1)
        diagonal = xp.concatenate([terms.diagonal, -softness, -xp.ones_like(total)])
        # Refinement must not watch only the rows whose diagonal is huge.
        even = 1 / xp.sqrt(xp.maximum(abs(diagonal), 1))
        down = even / xp.concatenate([terms.gradient, terms.value, total])
        across = even * xp.concatenate([terms.length, terms.multiplier, total])
        used = xp.concatenate([xp.ones(n, bool), on, xp.ones(extra, bool)])
        matrix = Scaled(self.entries, down, across, diagonal * even**2)
        if xp.is_host:
            inverse = self._inverse_on_host(matrix, used, refined)
        else:
            inverse = self._traced_inverse(matrix, used, reused)

        def solve(first: Array, second: Array) -> tuple[Array, Array]:
            rhs = [first, xp.where(on, second, 0) / terms.value, xp.zeros(extra, first.dtype)]
            found = even * inverse(even * xp.concatenate(rhs))
            return found[:n], found[n : n + m] * terms.multiplier

        return solve

    def convexifier(self, terms: Terms) -> Any:
        shifts = partial(self.analysis.own_blocks.shifts, curvature.tolerance(self.system.dtype))
        inputs = (
            self.entries,
            *terms[:4],
            self.system.share * self.system.xp.ones_like(terms.length),
        )
        if self.system.xp.is_host:
            return shifts(*map(widened, inputs))
        return on_host(shifts, terms.diagonal, *inputs)

    def _inverse_on_host(self, matrix: Scaled, used: Any, refined: bool) -> Operator:
        jacobian = self.analysis.jacobian
        if not used.all():
            kept = used[jacobian.rows] & used[jacobian.columns]
            matrix = matrix._replace(entries=np.where(kept, matrix.entries, 0))
        factors = Factors(self.analysis.elimination, Scaled(*map(widened, matrix)))
        solve: Any = partial(factors.solve, transposed=False) if refined else factors.solve_roughly
        return lambda rhs: solve(widened(rhs))

    def _traced_inverse(self, matrix: Scaled, used: Array, reused: bool) -> Operator:
        jacobian, elimination = self.analysis.jacobian, self.analysis.elimination
        kept = pick(used, jacobian.rows) & pick(used, jacobian.columns)
        matrix = matrix._replace(entries=jnp.where(kept, matrix.entries, 0))

        def matvec(vector: Array) -> Array:
            terms = matrix.entries * pick(matrix.across * vector, jacobian.columns)
            product = jnp.zeros_like(vector).at[jacobian.rows].add(terms)
            return matrix.down * product + matrix.diagonal * vector

        def inverse(transposed: bool, _: Operator, rhs: Array) -> Array:
            solve = refinement.solve_again if reused else refinement.solve
            return on_host(partial(solve, elimination, transposed), rhs, matrix, rhs)

        return lambda rhs: jax.lax.custom_linear_solve(
            matvec, rhs, partial(inverse, False), partial(inverse, True)
        )
