"""JAX's factorisations of one real matrix in SciPy, as rules like those of `operations.py`.

Like JAX's, they never raise: a matrix that cannot be factorised gives NaN or infinity.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from gnep_jax._backends.numpy.operations import Function, Rule


def _routine(name: str, kinds: Any) -> Any:
    if any(kind.ndim != 2 or not kind.size for kind in kinds):
        return None
    find = get_blas_funcs if name == "trsm" else get_lapack_funcs
    return find(name, dtype=kinds[0].dtype)


def _cholesky(kinds: Any) -> Function | None:
    def cholesky(matrix: np.ndarray) -> np.ndarray:
        factor, failed = potrf(matrix, lower=True)
        return np.full_like(factor, np.nan) if failed else factor

    return (potrf := _routine("potrf", kinds)) and cholesky


def _lu(kinds: Any) -> Function | None:
    def lu(matrix: np.ndarray) -> list[np.ndarray]:
        factors, pivots, _ = getrf(matrix)
        return [factors, pivots.astype(np.int32), _permutation(pivots, len(matrix))]

    return (getrf := _routine("getrf", kinds)) and lu


def _permutation(pivots: np.ndarray, size: int) -> np.ndarray:
    order = list(range(size))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return np.array(order, np.int32)


def _pivots_to_permutation(kinds: Any, permutation_size: int) -> Function | None:
    return None if kinds[0].ndim != 1 else lambda pivots: _permutation(pivots, permutation_size)


def _triangular_solve(
    kinds: Any,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Function | None:
    def solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return trsm(
            1, matrix, rhs, side=not left_side, lower=lower, trans_a=transpose_a, diag=unit_diagonal
        )

    return (trsm := _routine("trsm", kinds)) and solve


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "lu": _lu,
    "lu_pivots_to_permutation": _pivots_to_permutation,
    "triangular_solve": _triangular_solve,
}
