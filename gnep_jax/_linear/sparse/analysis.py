"""All that is worked out once for a sparse game."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from gnep_jax._backends.choice import from_a_graph
from gnep_jax._backends.sparse.links import TooDense
from gnep_jax._common.arithmetic import standard
from gnep_jax._kkt.memory import host_bytes
from gnep_jax._kkt.system import System, Values
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._linear.sparse.elimination import Elimination
from gnep_jax._linear.sparse.inertia import OwnBlocks
from gnep_jax._linear.sparse.jacobian import SUMS, GraphJacobian, SparseJacobian
from gnep_jax._linear.sparse.products import Products

# Bytes for each entry: of the Jacobian, with its tables and their copies, and of the factors.
_JACOBIAN_BYTES, _FACTOR_BYTES = 400, 40
_MOST_ENTRIES = 2**28  # SuperLU counts in 32 bits


class Analysis:
    """The host reads the Jacobian off a graph of scalars if it can, and JAX finds it by colours."""

    def __init__(self, system: System, limit: float) -> None:
        self._layout, self.jacobian = system.layout, _jacobian(system, limit)
        jacobian = self.jacobian
        self._products = {on_host: Products(jacobian, on_host) for on_host in (False, True)}
        signs = np.where(np.arange(jacobian.size) < system.n, 1.0, -1.0)
        room = min(host_bytes() / _FACTOR_BYTES, _MOST_ENTRIES, 20 * limit)
        self.elimination = Elimination(
            jacobian.rows, jacobian.columns, signs, room, jacobian.sizes[SUMS]
        )
        if self.elimination.cost.entries > room:
            raise TooDense(f"its factors would have over {room:.2g} entries")

    def products(self, system: System) -> Products:
        return self._products[system.xp.is_host]

    @cached_property
    def own_blocks(self) -> OwnBlocks:
        holder = self._layout.constraints.owner
        holder = np.where(holder == self._layout.variable_layout.players, -1, holder)
        return OwnBlocks(self.jacobian, self._layout.variables.owner, holder)


@standard
def _jacobian(system: System, limit: float) -> GraphJacobian | SparseJacobian:
    traced_game, is_frozen = system.traced_game, system._is_frozen

    def values(x: Array, y: Array, parameters: Parameters) -> Values:
        anew = System(traced_game, traced_game.with_known(parameters))
        return (anew.as_players_see_it() if is_frozen else anew).evaluate(x, y)

    x, y = (jax.ShapeDtypeStruct((size,), system.dtype) for size in (system.n, system.m))
    data = shapes(system.parameters)
    if system.xp.is_host and (found := from_a_graph(GraphJacobian, values, x, y, data, limit)):
        return found
    return SparseJacobian(lambda *inputs: values(*inputs)[:2], x, y, data, limit)


def shapes(tree: Any) -> Any:
    def outline(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype)

    return jax.tree.map(outline, tree)


def most_entries() -> float:
    """The largest Jacobian that fits in memory."""
    return min(host_bytes() / _JACOBIAN_BYTES, _MOST_ENTRIES)


def analysed(system: System, limit: float) -> Analysis | str:
    """The game's analysis, or why its Jacobian has more than `limit` entries."""

    def analyse() -> Analysis | str:
        try:
            return Analysis(system, limit)
        except TooDense as cause:
            return str(cause)

    key = ("sparsity", system.parameters.weights is None, system._is_frozen, system.xp.is_host)
    tried = system.traced_game.cached(key, dict)
    for found in list(tried.values()):
        if isinstance(found, Analysis):
            return found
    if limit not in tried:
        tried[limit] = analyse()
    return tried[limit]
