"""Dense solves that are safe and quick under `vmap`.

On CPU, jaxlib spreads a batched LAPACK call over its thread pool and blocks until that is done,
so two such calls at once can deadlock. Here LAPACK only ever sees one matrix at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from gnep_jax._backends.hints import ELIMINATION

# Up to this size, elimination in array operations beats a call to LAPACK.
SMALL = 24
# A stack of matrices leaves the cache at each pivot, so there LAPACK wins sooner.
_SMALL_IN_A_STACK = 6


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, looping under `vmap` on CPU. It is batched as usual on accelerators."""
    if jax.default_backend() != "cpu":
        return function
    return jax.custom_batching.sequential_vmap(lambda *arrays: function(*arrays))


def plus_diagonal(matrix: Any, diagonal: Any) -> Any:
    """On the host, `matrix` itself is changed."""
    if isinstance(matrix, np.ndarray):
        np.einsum("ii->i", matrix)[:] += diagonal
        return matrix
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[None, :], 0)


def nudged(matrix: Array) -> Array:
    """A few units in the last place on the diagonal keep a singular matrix from a zero pivot."""
    nudge = 8 * np.finfo(matrix.dtype).eps
    if isinstance(matrix, np.ndarray):
        return plus_diagonal(matrix.copy("K"), nudge * matrix.diagonal())
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix * (1 + nudge), matrix)


def factor(matrix: Array) -> Callable[[Array], Array]:
    """Solve with `matrix` for any right-hand side. The result can be transposed."""
    if isinstance(matrix, np.ndarray):
        # SciPy could keep the factors, but its threads and NumPy's would spin against each other.
        return partial(solve, matrix)
    if len(matrix) <= _SMALL_IN_A_STACK:  # starting afresh is then quicker under `vmap`
        forward, backward = partial(solve, matrix), partial(solve, matrix.T)
    else:
        lu = one_at_a_time(lu_factor)(nudged(matrix))
        forward, backward = (
            partial(one_at_a_time(partial(lu_solve, trans=trans)), lu) for trans in (0, 1)
        )
    return lambda rhs: lax.custom_linear_solve(
        partial(jnp.matmul, matrix), rhs, lambda _, b: forward(b), lambda _, b: backward(b)
    )


def solve(matrix: Array, rhs: Array, small: int = SMALL) -> Array:
    """Solve for a vector or for the columns of a matrix."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.solve(nudged(matrix), rhs)
        except np.linalg.LinAlgError:
            return np.full_like(rhs, np.nan)
    if len(matrix) > small:
        return one_at_a_time(lambda a, b: lu_solve(lu_factor(a), b))(nudged(matrix), rhs)
    return _jitted_eliminate(nudged(matrix), rhs.reshape(len(rhs), -1)).reshape(rhs.shape)


def inverses(stack: Array) -> Array:
    if stack.shape[-1] == 1:
        return 1 / stack
    identity = jnp.eye(stack.shape[-1], dtype=stack.dtype)
    return jax.vmap(lambda matrix: solve(matrix, identity, _SMALL_IN_A_STACK))(stack)


def _eliminate(matrix: Array, rhs: Array) -> Array:
    """Gaussian elimination with partial pivoting. Pivot rows move to a second table."""
    n = len(matrix)
    index = jnp.arange(n, dtype=jnp.int32)
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def forward(k: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, upper = tables
        column = at(rest, k, 1)
        pivot = lax.argmax(jnp.abs(column), 0, jnp.int32)
        row = at(rest, pivot, 0) / at(column, pivot, 0)
        rest = jnp.where((index == pivot)[:, None], 0, rest - column[:, None] * row[None, :])
        return rest, lax.dynamic_update_index_in_dim(upper, row, k, 0, allow_negative_indices=False)

    table = jnp.concatenate([matrix, rhs], axis=1)
    _, upper = lax.fori_loop(0, n, forward, (table, jnp.zeros_like(table)))

    def backward(step: Array, solution: Array) -> Array:
        k = n - 1 - step
        above = jnp.where(index < k, at(upper, k, 1), 0)
        return solution - above[:, None] * at(solution, k, 0)[None, :]

    return lax.fori_loop(0, n - 1, backward, upper[:, n:])


_eliminate.__name__ = ELIMINATION  # by which native code knows it, and does it in registers
_jitted_eliminate = jax.jit(_eliminate)
