"""Dense Jacobians and LU: the fastest way up to a few thousand variables."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.hints import structural_zeros
from gnep_jax._jaxpr.degree import Degree, degrees
from gnep_jax._jaxpr.traced import trace
from gnep_jax._jaxpr.walk import widest
from gnep_jax._kkt.memory import map_in_budget
from gnep_jax._kkt.system import System, Values
from gnep_jax._linear import direct
from gnep_jax._linear.base import Linearisation, Linearizer, Operator, Terms, finite
from gnep_jax._linear.curvature import convexify

_MOST_ENTRIES = 3000**2  # of the Jacobians
_PADDED_WIDTH = 16
_SMALL = 16  # variables: up to here the Jacobians cost too little to be worth any planning

Known = tuple[Array | None, Array | None]


class Dense(Linearisation):
    """Matrices are held transposed, one row for each variable moved, as forward mode gives them."""

    def __init__(self, system: System, x: Array, y: Array, known: Known = (None, None)) -> None:
        self.system, self._xp = system, system.xp
        found = system.call(_derivatives, x, y, known)
        self.values, self.curvature, self.slopes, self.forces = found
        self._sizes = [abs(matrix) for matrix in found[1:]]

    def apply_jacobian(self, dx: Array) -> Array:
        return dx @ self.slopes

    def apply_transpose(self, dy: Array) -> Array:
        return self.forces @ dy

    def apply_full_transpose(self, dy: Array) -> Array:
        return self.slopes @ dy

    def row_sums(self, lengths: Array) -> tuple[Array, Array]:
        return lengths @ self._sizes[0], lengths @ self._sizes[1]

    def column_sums(self, by_gradient: Array, by_constraint: Array) -> tuple[Array, Array]:
        return self._sizes[0] @ by_gradient, by_constraint @ abs(finite(self.slopes)).T

    def transpose_sums(self, y: Array) -> Array:
        return self._sizes[2] @ abs(y)

    def squared_norms(self, lengths: Array) -> Array:
        return ((self.slopes * lengths[:, None]) ** 2).sum(axis=0)

    def product(self, terms: Terms, vector: Array) -> Array:
        return vector @ self._matrix(terms)

    def factor(self, terms: Terms) -> Operator:
        return direct.factor(self._matrix(terms).T)

    def solve(self, terms: Terms, rhs: Array) -> Array:
        return direct.solve(self._matrix(terms).T, rhs)

    def convexifier(self, terms: Terms) -> Array:
        matrix = self._matrix(terms)
        if terms.projection is not None:
            matrix = self._xp.by_row(terms.projection)(matrix.T).T
        shifts, variables = [], []
        for index in self.system.traced_game.cached("own blocks", lambda: _buckets(self.system)):
            used = index >= 0
            blocks = matrix[index[:, :, None], index[:, None, :]]
            padding = np.eye(index.shape[1], dtype=matrix.dtype)[None]
            blocks = self._xp.where(used[:, :, None] & used[:, None, :], blocks, padding)
            shifts.append(convexify(blocks, self.system.dtype, self._xp).ravel())
            variables.append(index.ravel())
        order = np.argsort(np.concatenate(variables))[-self.system.n :]
        return self._xp.concatenate(shifts)[order]

    def _matrix(self, terms: Terms) -> Array:
        slopes, weights, forces = self.slopes, terms.weights, self.forces
        if self._xp.is_host and not weights.all():  # few constraints are active in the finish
            active = weights.nonzero()[0]
            slopes, weights, forces = slopes[:, active], weights[active], forces[:, active]
        matrix = (slopes * weights[None, :]) @ forces.T
        matrix += self.curvature
        matrix *= terms.length[:, None] / terms.gradient[None, :]
        matrix = direct.plus_diagonal(matrix, terms.diagonal)
        if terms.projection is None:
            return matrix
        return self._xp.by_row(terms.project)(matrix, self._xp.eye(len(matrix), dtype=matrix.dtype))


def _derivatives(
    system: System, x: Array, y: Array, known: Known
) -> tuple[Values, Array, Array, Array]:
    """The values, Hᵀ, Gᵀ and E."""
    values, push = jax.linearize(lambda x: system.evaluate(x, y), x)
    n, unknown = system.n, [k for k in (0, 1) if known[k] is None]

    def column(k: Array) -> dict[int, Array]:
        change = push(structural_zeros((jnp.arange(n) == k).astype(x.dtype)))
        return {k: finite(change[k]) if k == 0 else change[k] for k in unknown}

    each = n if n <= _SMALL else widest(trace(push, x))
    found = map_in_budget(column, jnp.arange(n), n, each)
    curvature, slopes = (structural_zeros(found.get(k, known[k])) for k in (0, 1))
    if system.holds_in_constraints:
        return values, curvature, slopes, jax.jacfwd(lambda y: system.evaluate(x, y).gradient)(y)
    return values, curvature, slopes, slopes * structural_zeros(_ownership(system))


def dense_linearizer(system: System) -> Linearizer:
    # On the host, `System.call` itself does once what does not depend on the point.
    known = (None, None) if system.xp.is_host else constant_jacobians(system)
    return partial(Dense, system, known=known)


def is_affordable(system: System) -> bool:
    return system.n * max(system.n, system.m // 4) <= _MOST_ENTRIES


def constant_jacobians(system: System) -> Known:
    """Those of H and G that do not depend on the point, formed once, outside the loop."""
    if system.n <= _SMALL:
        return None, None
    x, y = jnp.zeros(system.n, system.dtype), jnp.zeros(system.m, system.dtype)

    def analyse() -> list[bool]:
        equations = trace(lambda x, y: system.evaluate(x, y)[:2], x, y)
        return [degree <= 1 for degree in degrees(equations, [Degree(1), Degree(1)])]

    constant = system.traced_game.cached(
        ("constant Jacobians", system.parameters.weights is None), analyse
    )
    if not any(constant):
        return None, None
    # Only what does not depend on x is kept, so nothing is ever evaluated at this point.
    linear = Dense(system, x, y)
    return linear.curvature if constant[0] else None, linear.slopes if constant[1] else None


def _ownership(system: System) -> Array:
    """How much of each constraint's multiplier each variable's player pays."""
    layout = system.layout
    owner = jnp.asarray(layout.constraints.owner)[None, :]
    share = jnp.broadcast_to(jnp.asarray(system.share, system.dtype), (system.n,))[:, None]
    own = (owner == layout.variables.owner[:, None]).astype(system.dtype)
    return jnp.where(owner == system.variable_layout.players, share, own)


def _buckets(system: System) -> list[np.ndarray]:
    """Each player's variables as a row of indices. Narrow players share a table padded with -1."""
    segments = system.layout.variables
    widths = np.bincount(segments.owner)
    starts = np.cumsum(widths) - widths
    entries = system.variable_layout.entries
    longest = np.repeat([entry.width for entry in entries], [entry.members for entry in entries])
    bucket = np.maximum(longest, _PADDED_WIDTH)
    tables = []
    for label in np.unique(bucket):
        chosen = bucket == label
        offsets = np.arange(widths[chosen].max())
        table = starts[chosen, None] + offsets
        tables.append(np.where(offsets < widths[chosen, None], table, -1))
    return tables
