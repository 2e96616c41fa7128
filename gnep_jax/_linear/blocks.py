"""Block-diagonal matrices with one block for each player, and their low-rank updates."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._kkt.segments import Segments
from gnep_jax._linear import direct
from gnep_jax._linear.base import Operator
from gnep_jax._linear.curvature import convexify


def colours(segments: Segments, dtype: np.dtype) -> Array:
    """Row k has a 1 at every player's k-th variable: so few products reveal all the blocks."""
    place = jnp.concatenate([jnp.tile(jnp.arange(width), count) for count, width in segments.runs])
    widest = max(width for _, width in segments.runs)
    return (place[None, :] == jnp.arange(widest)[:, None]).astype(dtype)


def blocks_from(segments: Segments, products: Array) -> list[Array]:
    """The blocks, stacked by run, of a matrix that gave these `products` with the `colours`."""
    return [
        products[:width, span].reshape(width, count, width).transpose(1, 2, 0)
        for (count, width), span in zip(segments.runs, segments.spans, strict=True)
    ]


def convexify_players(
    segments: Segments,
    blocks: Sequence[Array],
    left: Array,
    right: Array,
    projection: Operator | None,
) -> list[Array]:
    """By run, the diagonals that make each player's part of `blocks + left.T @ right` convex."""
    own = []
    for stack, span in zip(blocks, segments.spans, strict=True):
        factors = (v[:, span].reshape(len(v), *stack.shape[:2]) for v in (left, right))
        own.append(stack + jnp.einsum("pci,pcj->cij", *factors))
    if projection is not None:
        # Only moves along a set count, and its boundary adds curvature of its own.
        along = blocks_from(segments, jax.vmap(projection)(colours(segments, left.dtype)))
        own = [p @ stack @ p + p - p @ p for p, stack in zip(along, own, strict=True)]
    return [convexify(stack, stack.dtype).ravel() for stack in own]


def factor_low_rank(
    segments: Segments, blocks: Sequence[Array], left: Array, right: Array
) -> Operator:
    """Solve with `blocks + left.T @ right`, by the Woodbury identity, in time linear in n."""
    inverses = [direct.inverses(stack) for stack in blocks]

    def divide(vector: Array) -> Array:
        pieces = zip(inverses, segments.runs, segments.spans, strict=True)
        parts = [
            jnp.einsum("cij,cj->ci", inv, vector[span].reshape(run)) for inv, run, span in pieces
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    if not len(left):
        return divide
    responses = jax.vmap(divide)(left)
    # With an explicit inverse, a stiff row that mixes the factors would cost every digit.
    solve_core = direct.factor(jnp.eye(len(left), dtype=left.dtype) + right @ responses.T)

    def solve(rhs: Array) -> Array:
        first = divide(rhs)
        return first - solve_core(right @ first) @ responses

    return solve
