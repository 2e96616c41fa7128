"""The parameters in which a solution has no derivative because its multipliers are not unique.

With every active constraint held, a change dp of the parameters moves z = (x, y) by

    M dz + B dp = 0.

If the active constraints are dependent, as when one coincides with a bound, M is singular. The
equations may still have a solution, but it is the derivative only if both of these hold:

- The constraints stay consistent: wᵀ B dp = 0 for each w with wᵀ M = 0. Otherwise they move apart,
  and which of them binds depends on the sign of dp. A tie in costs that dp breaks shows likewise.
- dx is the same for all multipliers y + v with M v = 0. Otherwise the constraints tilt or curve
  apart, and the solver's y need not be the one that the nearby solutions tend to.

One irregular w and one v stand for all. Nothing is formed but products with M, B and an inverse.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import largest, when
from gnep_jax._derivatives.sensitivity import Linearised
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.system import Values
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._linear.base import Operator, transposed

Leaves = dict[int, Array]  # by their position among the leaves of the parameters

_LEAST_NULL_PART = 1e-4  # of a random vector: less is taken for rounding
_SHIFT = 0.01  # of the multipliers along v, in their units


class Degeneracy(NamedTuple):
    """Each mask has an entry for each number in the parameters."""

    is_singular: Array
    conflicts: Leaves  # it moves dependent constraints apart
    is_ambiguous: Leaves  # its effect depends on the choice of multipliers


def with_leaves(parameters: Parameters, moved: Leaves) -> Parameters:
    leaves, structure = jax.tree.flatten(parameters)
    return jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])


def degeneracy(
    local: Linearised,
    equations: Callable[[Array, Leaves], tuple[Array, Values]],
    z: Array,
    leaves: Leaves,
) -> Degeneracy:
    """`equations` are those of `local`, as a function of z and of these `leaves`."""
    z, leaves = jax.lax.stop_gradient((z, leaves))
    n, negligible = local.system.n, local.eps**0.4

    def linearised(z: Array) -> tuple[Callable[..., Any], Values]:
        return jax.lax.stop_gradient(jax.vjp(equations, z, leaves, has_aux=True)[1:])

    pull_back, values = linearised(z)
    pull = jax.jit(lambda row: pull_back(row))
    inverse_transposed = jax.jit(transposed(local.inverse, z))

    def vecmat(row: Array) -> Array:
        return pull(row)[0]

    def null_part(product: Operator, inverse: Operator, seed: int) -> Array:
        """A vector that `product` maps to 0 once the weak constraints are held rigidly."""

        def rigid(vector: Array) -> Array:
            return product(vector) + local.compliances() * vector

        start = local.noise(len(z), seed)
        found = start - local.refined(rigid, inverse, rigid(start))[0]
        return jnp.where(jnp.abs(found) > negligible * largest(found), found, 0)

    def analyse() -> tuple[Leaves, Leaves, Array]:
        # The size of each column of B.
        probes = jax.vmap(pull)(jnp.stack([local.noise(len(z), seed) for seed in (3, 4, 5)]))[1]
        sizes = jax.tree.map(lambda table: jnp.abs(table).max(axis=0), probes)

        def counts(change: Leaves, scale: Array) -> Leaves:
            return jax.tree.map(lambda a, b: jnp.abs(a) > negligible * scale * b, change, sizes)

        # The gradient of an irregular function of x is -Bᵀμ. See how it changes along v.
        v = null_part(transposed(vecmat, z), local.inverse, 2)
        adjoint, is_isolated = local.refined(vecmat, inverse_transposed, local.irregular_output())
        pull_shifted, shifted = linearised(z.at[n:].add(_SHIFT * v[n:]))
        in_z, direct = jax.tree.map(jnp.subtract, pull_shifted(adjoint), pull(adjoint))
        indirect = pull(local.refined(vecmat, inverse_transposed, in_z)[0])[1]
        varies = counts(jax.tree.map(jnp.subtract, direct, indirect), _SHIFT * largest(adjoint))
        pushed = jnp.abs(shifted.gradient - values.gradient) / local.scales.gradient
        return (
            counts(pull(w)[1], largest(w)),
            jax.tree.map(lambda mask: mask & is_isolated, varies),
            pushed > negligible * _SHIFT,
        )

    w = null_part(vecmat, inverse_transposed, 1)
    is_singular = largest(w) > _LEAST_NULL_PART
    nowhere = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, bool), leaves)
    conflicts, varies, is_pushed = when(
        is_singular, analyse, (nowhere, nowhere, jnp.zeros(n, bool))
    )
    is_balanced = jnp.abs(values.gradient) <= negligible * local.scales.gradient
    opens = _opens_box(local, leaves, is_pushed | is_balanced)
    return Degeneracy(is_singular, conflicts, jax.tree.map(jnp.logical_or, varies, opens))


def _opens_box(local: Linearised, leaves: Leaves, is_undecided: Array) -> Leaves:
    """The parameters that part the equal bounds of a variable that neither is known to hold."""
    system = local.system

    def widths(leaves: Leaves) -> Array:
        domains = Domains(system.traced_game, with_leaves(system.parameters, leaves))
        chosen = is_undecided & system.domains.is_fixed
        return jnp.where(chosen, domains.upper - domains.lower, 0) @ local.noise(system.n, 6)

    return jax.tree.map(lambda slope: jnp.abs(slope) > 0, jax.grad(widths)(leaves))


def with_nan_if_undefined(
    outputs: list[Array], found: Degeneracy, changes: Leaves, dz: Array, z: Array
) -> list[Array]:
    """The changes of the `outputs`, or NaN where they do not exist.

    It is linear, and its transpose gives NaN to just the parameters that `found` marks.
    In forward mode a conflict already shows as NaN in `dz`, and only if the direction causes it.
    """

    def marked(masks: Leaves) -> Array:
        # The weights keep the changes of two parameters from cancelling.
        parts = [jnp.where(masks[k], change, 0).ravel() for k, change in changes.items()]
        joined = jnp.concatenate(parts).astype(dz.dtype)
        return joined @ jnp.sqrt(jnp.arange(len(joined), dtype=dz.dtype) + jnp.pi)

    def forward(_: Any, sums: Array) -> Array:
        is_undefined = (sums[:, 1:2] != 0) | jnp.isnan(sums[:, 2:])
        return jnp.where(is_undefined, jnp.nan, jnp.zeros_like(sums))

    def backward(_: Any, weights: Array) -> Array:
        is_asked = (weights != 0).any(axis=1, keepdims=True)
        return jnp.where(is_asked & (jnp.arange(3) < 2)[None, :], jnp.nan, jnp.zeros_like(weights))

    def identity(sums: Array) -> Array:
        return sums + 0 * z[0]  # JAX cannot differentiate a solve twice if nothing in it moves

    ends = np.cumsum([len(output) for output in outputs])
    sums = jnp.stack([marked(found.conflicts), marked(found.is_ambiguous), dz.sum()])
    sums = jnp.broadcast_to(sums, (ends[-1], 3))
    # A linear solve is JAX's public way to give a linear map its own transpose.
    nans = jax.lax.custom_linear_solve(identity, sums, forward, backward, symmetric=True)[:, 0]
    return list(map(jnp.add, outputs, jnp.split(nans, ends[:-1])))
