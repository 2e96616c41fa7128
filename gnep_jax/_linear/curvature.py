"""Find and mend negative curvature in players' own blocks."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.namespaces import JAX, Namespace
from gnep_jax._linear.base import stiffness
from gnep_jax._linear.direct import SMALL, one_at_a_time


def tolerance(dtype: np.dtype) -> float:
    """Curvature this close to zero is lost in the rounding of the stiffest terms."""
    return 30 / stiffness(dtype)


def eliminate(blocks: Array, pivots: int, floor: float, xp: Namespace = JAX) -> tuple[Array, Array]:
    """Eliminate the first `pivots` variables of a stack of symmetric blocks, raising bad pivots.

    Returns what was added to each pivot, and the Schur complements. As in Gill and Murray's
    modified Cholesky factorisation, a pivot is raised to its absolute value, or further if its
    column would otherwise swamp a later diagonal entry.
    """
    index = np.arange(blocks.shape[-1], dtype=np.int32)[None, :]

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks, added = carry
        column = xp.where(index > k, blocks[:, :, k], 0)
        pivot = blocks[:, k, k] + floor
        diagonal = xp.diagonal(blocks, axis1=1, axis2=2) + floor
        needed = (column**2 / xp.maximum(diagonal, 1)).max(axis=1)
        raised = xp.maximum(xp.maximum(abs(pivot), needed), floor / 2)
        added = xp.where(index == k, (raised - pivot)[:, None], added)
        return blocks - column[:, :, None] * (column / raised[:, None])[:, None, :], added

    blocks, added = xp.fori_loop(pivots, step, (blocks, xp.zeros_like(blocks[:, 0])))
    return added[:, :pivots], blocks[:, pivots:, pivots:]


def convexify(blocks: Array, dtype: np.dtype, xp: Namespace = JAX) -> Array:
    """For a stack of blocks, the diagonals that make their symmetric parts positive definite."""
    width, floor = blocks.shape[-1], tolerance(dtype)
    if width == 1:
        return 2 * xp.maximum(-blocks[:, 0] - floor, 0)
    blocks = (blocks + blocks.swapaxes(1, 2)) / 2

    def raised() -> Array:
        return eliminate(blocks, width, floor, xp)[0]

    if width <= SMALL and not xp.is_host:
        return raised()
    # LAPACK is far quicker at saying that nothing is wrong.
    is_indefinite = _is_indefinite(blocks + floor * xp.eye(width, dtype=blocks.dtype)[None])
    return xp.when(is_indefinite, raised, xp.zeros_like(blocks[:, 0]))


def _is_indefinite(blocks: Any) -> Any:
    if not isinstance(blocks, np.ndarray):
        return jnp.isnan(jax.vmap(one_at_a_time(jnp.linalg.cholesky))(blocks)).any()
    try:
        return np.isnan(np.linalg.cholesky(blocks)).any()
    except np.linalg.LinAlgError:
        return np.True_
