"""A sparse matrix's entries from a few products with it (Curtis, Powell and Reid).

Columns that share no row get one colour, and one product gives them all. A long row would need
a colour for each of its entries, so long rows are coloured apart and found by transposed products.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array

from gnep_jax._backends.sparse.links import pattern
from gnep_jax._kkt.memory import map_in_budget


class Colouring:
    """`rows` and `columns` place the entries that `entries` returns."""

    def __init__(self, matrix: coo_array) -> None:
        self.shape = matrix.shape
        rows, columns = matrix.coords
        length = np.bincount(rows, minlength=self.shape[0])[rows]

        def least_colours(limit: int) -> int:
            short = length <= limit
            return length[short].max(initial=0) + np.bincount(columns[~short]).max(initial=0)

        limits = [int(2 ** (k / 2)) for k in range(2 * int(length.max(initial=0)).bit_length() + 1)]
        short = length <= min([*limits[::-1], 0], key=least_colours)
        self._forward = rows[short], columns[short]
        self._reverse = columns[~short], rows[~short]
        self._colours = greedy(*self._forward, self.shape), greedy(*self._reverse, self.shape[::-1])
        self.counts = [int(colours.max(initial=-1)) + 1 for colours in self._colours]
        self.rows = np.concatenate([rows[short], rows[~short]])
        self.columns = np.concatenate([columns[short], columns[~short]])

    @property
    def numbers(self) -> int:
        """The size of all the products together."""
        return self.counts[0] * self.shape[0] + self.counts[1] * self.shape[1]

    def entries(self, product: Callable[[Array], Array], dtype: np.dtype, each: int) -> Array:
        """`product` is linear, and holds up to `each` numbers in one array."""
        zero = jnp.zeros(self.shape[1], dtype)
        products = (
            lambda seed: jax.jvp(product, (zero,), (seed,))[1],
            lambda seed: jax.vjp(product, zero)[1](seed)[0],
        )
        found = [jnp.zeros(0, dtype)]
        for apply, (results, seeds), colours, count in zip(
            products, (self._forward, self._reverse), self._colours, self.counts, strict=True
        ):
            if count:
                # XLA would otherwise work out constant Jacobians itself, in a slow interpreter.
                hidden = jax.lax.optimization_barrier(jnp.asarray(colours))
                table = map_in_budget(
                    lambda k, apply=apply, hidden=hidden: apply((hidden == k).astype(dtype)),  # type: ignore[misc]
                    jnp.arange(count, dtype=np.int32),
                    count,
                    each,
                )
                found.append(pick(table.ravel(), colours[seeds] * table.shape[1] + results))
        return jnp.concatenate(found)


def pick(vector: Array, places: np.ndarray) -> Array:
    """`vector[places]`, for places that are known to lie inside it."""
    axes = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    index = places.astype(np.int32)[..., None]
    return jax.lax.gather(vector, index, axes, (1,), mode="promise_in_bounds")


def greedy(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A colour for each column that no other in any of its rows has, or -1 if it is empty."""
    by_column = pattern(columns, rows, shape[::-1])
    members = by_column.indices.tolist()
    taken = [0] * shape[0]  # for each row, a bit for each colour in it
    colours = []
    for start, stop in pairwise(by_column.indptr.tolist()):
        own, forbidden = members[start:stop], 0
        for row in own:
            forbidden |= taken[row]
        bit = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1 if own else -1)
    return np.array(colours, np.int32)
