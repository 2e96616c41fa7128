"""Games in stages, where each stage meets only its neighbours: block tridiagonal."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gnep_jax._kkt.system import System
from gnep_jax._linear import direct
from gnep_jax._linear.base import Operator, Terms
from gnep_jax._linear.curvature import eliminate, tolerance
from gnep_jax._linear.operators import Operators


class Banded(Operators):
    def __init__(self, system: System, x: Array, y: Array) -> None:
        super().__init__(system, x, y)
        assert system.traced_game.stages is not None
        self.stages = system.traced_game.stages
        self.flat_order = np.argsort(self.stages.ravel())

    def factor(self, terms: Terms) -> Operator:
        below, diagonal, above = self._bands(partial(self.product, terms))

        def eliminate_stage(coupling: Array, bands: tuple[Array, ...]) -> tuple[Array, tuple]:
            below, diagonal, above = bands
            sides = jnp.hstack([above, jnp.eye(len(above), dtype=above.dtype)])
            coupling, inverse = jnp.hsplit(direct.solve(diagonal - below @ coupling, sides), 2)
            return coupling, (inverse, coupling)

        start = jnp.zeros_like(diagonal[0])
        _, (inverses, couplings) = lax.scan(eliminate_stage, start, (below, diagonal, above))

        def forward(earlier: Array, stage: tuple) -> tuple[Array, Array]:
            inverse, below, rhs = stage
            return (inverse @ (rhs - below @ earlier),) * 2

        def backward(later: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            coupling, partial_solution = stage
            return (partial_solution - coupling @ later,) * 2

        def solve(rhs: Array) -> Array:
            zero = jnp.zeros_like(start[0])
            _, swept = lax.scan(forward, zero, (inverses, below, rhs[self.stages]))
            _, solution = lax.scan(backward, zero, (couplings, swept), reverse=True)
            return solution.ravel()[self.flat_order]

        return self.refined(terms, solve)

    def convexifier(self, terms: Terms) -> Array:
        below, diagonal, _ = self._bands(partial(self.product, terms))
        owner = self.system.layout.variables.owner[self.stages[0]]
        own, width = (owner[:, None] == owner[None, :])[None], len(owner)
        below, diagonal = below * own, (diagonal + diagonal.swapaxes(1, 2)) / 2 * own

        # From the last stage back, so that the pivots are the curvature of the cost to go.
        def mend(later: Array, bands: tuple[Array, Array]) -> tuple[Array, Array]:
            below, earlier = bands
            window = jnp.block([[later, below], [below.T, earlier]])
            order = np.concatenate([np.arange(width)[::-1], np.arange(width, 2 * width)])
            added, rest = eliminate(window[None, order][..., order], width, tolerance(window.dtype))
            return rest[0], added[0, ::-1]

        earlier = jnp.roll(diagonal, 1, axis=0)
        _, added = lax.scan(mend, diagonal[-1], (below, earlier), reverse=True)
        return added.ravel()[self.flat_order]

    def _bands(self, product: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        """Stages three apart never meet, so three products for each column of a block suffice."""
        count, width = self.stages.shape
        stage = np.arange(count)
        colour = (stage[:, None] % 3 * width + np.arange(width)).ravel()[self.flat_order]
        probes = (jnp.arange(3 * width)[:, None] == colour[None, :]).astype(self.x.dtype)
        table = jax.vmap(product)(probes)[:, self.stages].reshape(3, width, count, width)
        below, diagonal, above = (
            table[(stage + k) % 3, :, stage].swapaxes(1, 2) for k in (-1, 0, 1)
        )
        return below, diagonal, above
