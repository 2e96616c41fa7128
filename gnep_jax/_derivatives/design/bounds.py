"""Bounds on the parameters that `design` chooses."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._derivatives.design.inputs import Params
from gnep_jax._model.aliases import PyTree
from gnep_jax._model.args import native
from gnep_jax._model.tables import Table, check_order


class Bounds:
    """A lower and an upper array for each leaf of the free parameters."""

    def __init__(self, bounds: tuple[PyTree, PyTree] | None, params: Params) -> None:
        free = params.free
        if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
            raise ValueError("`bounds` must be a pair (lower, upper).")
        if (
            isinstance(bounds, list)
            and isinstance(free, jax.Array)
            and isinstance(bounds[0], tuple)
        ):
            raise ValueError(
                "`bounds` looks like a list of (low, high) pairs. Give (lower, upper), each "
                "shaped like `params`."
            )
        lower, upper = native(bounds or (None, None), "bounds")
        check_order({"params": params.arrays, "bounds": (lower, upper)}, what="")
        self.lower, self.upper = _side(lower, free, -np.inf), _side(upper, free, np.inf)
        if not jax.tree.all(jax.tree.map(lambda a, b: np.all(a <= b), self.lower, self.upper)):
            raise ValueError("`bounds` has a lower bound above its upper bound, or NaN.")

    def clip(self, free: PyTree) -> PyTree:
        def inside(leaf: Array, lower: Any, upper: Any) -> Array:
            # Unlike jnp.clip, this keeps the whole derivative on a bound.
            return jnp.where(leaf < lower, lower, jnp.where(leaf > upper, upper, leaf))

        return jax.tree.map(inside, free, self.lower, self.upper)

    def projected(self, gradient: PyTree, free: PyTree) -> PyTree:
        """`gradient` without the entries whose descent would leave the bounds."""

        def inward(slope: Array, leaf: Array, lower: Any, upper: Any) -> Array:
            blocked = ((leaf <= lower) & (slope > 0)) | ((leaf >= upper) & (slope < 0))
            return jnp.where(blocked, 0, slope)

        return jax.tree.map(inward, gradient, free, self.lower, self.upper)


def _side(given: Any, free: Any, missing: float) -> Any:
    """One side of the bounds, with an array for each free leaf."""

    def spread(bound: Any, subtree: Any) -> Any:
        return jax.tree.map(
            lambda leaf: np.broadcast_to(
                np.asarray(missing if bound is None else bound, leaf.dtype), leaf.shape
            ),
            subtree,
        )

    try:
        if isinstance(free, jax.Array):
            return spread(given, free)
        # A frame of bounds need not repeat the labels of a frame of parameters.
        plain = (jax.tree.map(_as_dict, tree, is_leaf=_is_table) for tree in (given, free))
        found = jax.tree.map(spread, *plain, is_leaf=lambda node: node is None)
        return jax.tree.unflatten(jax.tree.structure(free), jax.tree.leaves(found))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "Each side of `bounds` must be a number, None, or shaped like `params`."
        ) from error


def _is_table(node: Any) -> bool:
    return isinstance(node, Table)


def _as_dict(node: Any) -> Any:
    return dict(node) if _is_table(node) else node
