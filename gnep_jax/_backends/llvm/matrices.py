"""Linear systems and factorisations, as rules like those of `elementwise.py`."""

from __future__ import annotations

import numpy as np

from gnep_jax._backends.llvm.arithmetic import Arithmetic
from gnep_jax._backends.llvm.elementwise import Rule
from gnep_jax._backends.llvm.reductions import along, position

_ROW = np.dtype(np.int32)


def eliminate(code: Arithmetic, matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Gaussian elimination with partial pivoting, in registers."""
    rest, upper = [code.in_order(row) for row in np.concatenate([matrix, rhs], 1)[:, ::-1]], []
    while rest:
        pivot, others = rest[0], []
        largest = code.apply("abs", pivot[-1])
        for row in rest[1:]:
            size = code.apply("abs", row[-1])
            swaps = code.apply("lt", largest, size)
            largest = code.apply("where", swaps, size, largest)
            others.append(code.apply("where", swaps, pivot, row))
            pivot = code.apply("where", swaps, row, pivot)
        upper.append(code.apply("div", pivot[:-1], pivot[-1]))
        minus = code.apply("neg", upper[-1])
        rest = [code.apply("multiply_add", row[-1], minus, row[:-1]) for row in others]
    count, solution = rhs.shape[1], list[np.ndarray]()
    for row in reversed(upper):
        value = row[:count]
        for entry, later in zip(code.apply("neg", row[count:]), solution, strict=True):
            value = code.apply("multiply_add", entry, later, value)
        solution.append(value)
    return np.stack(solution)[::-1, ::-1]


def _stacked(matrices: np.ndarray) -> np.ndarray:
    """A copy whose axes are the row, the column and the matrix."""
    return np.moveaxis(matrices.reshape(-1, *matrices.shape[-2:]), 0, -1).copy()


def _unstacked(stack: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.moveaxis(stack, -1, 0).reshape(matrices.shape[:-2] + stack.shape[:-1])


def _less_outer(
    code: Arithmetic, block: np.ndarray, column: np.ndarray, row: np.ndarray
) -> np.ndarray:
    return code.apply("multiply_add", code.apply("neg", column)[:, None], row, block)


def _lu(code: Arithmetic, matrices: np.ndarray) -> list[np.ndarray]:
    """As in LAPACK, a singular matrix has finite factors."""
    a, pivots = _stacked(matrices), []
    zero, one = code.constants([0, 1], a.flat[0].dtype)
    rows = code.constants(range(len(a)), _ROW)
    order = rows[:, None].repeat(a.shape[2], 1)
    for k in range(min(a.shape[:2])):
        largest = position("max", code, code.apply("abs", a[k:, k]), [0], _ROW)
        pivots.append(code.apply("add", largest, rows[k]))
        for other in range(k + 1, len(a)):
            swaps = code.apply("eq", pivots[k], rows[other])
            for table in (a, order):
                table[[k, other]] = code.apply("where", swaps, table[[other, k]], table[[k, other]])
        rest = slice(k + 1, None)
        divisor = code.apply("where", code.apply("eq", a[k, k], zero), one, a[k, k])
        a[rest, k] = code.apply("div", a[rest, k], divisor)
        a[rest, rest] = _less_outer(code, a[rest, rest], a[rest, k], a[k, rest])
    return [_unstacked(stack, matrices) for stack in (a, np.stack(pivots), order)]


def _cholesky(code: Arithmetic, matrices: np.ndarray) -> np.ndarray:
    """The factor is the lower triangle. It is NaN unless the matrix is positive definite."""
    a = _stacked(matrices)
    zero, nan = code.constants([0, np.nan], a.flat[0].dtype)
    for k in range(len(a)):
        rest = slice(k + 1, None)
        a[k, k] = code.apply("sqrt", a[k, k])
        a[rest, k] = code.apply("div", a[rest, k], a[k, k])
        a[rest, rest] = _less_outer(code, a[rest, rest], a[rest, k], a[rest, k])
    is_definite = along("and", code, code.apply("lt", zero, np.diagonal(a)), [1])
    return _unstacked(code.apply("where", is_definite, a, nan), matrices)


def _triangular_solve(
    code: Arithmetic,
    matrices: np.ndarray,
    rhs: np.ndarray,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> np.ndarray:
    # Transposed and reversed views turn each case into a lower triangle on the left.
    a, solution = _stacked(matrices), _stacked(rhs)
    b = solution if left_side else solution.swapaxes(0, 1)
    if transpose_a == left_side:
        a, lower = a.swapaxes(0, 1), not lower
    if not lower:
        a, b = a[::-1, ::-1], b[::-1]
    for k in range(len(a)):
        if not unit_diagonal:
            b[k] = code.apply("div", b[k], a[k, k])
        b[k + 1 :] = _less_outer(code, b[k + 1 :], a[k + 1 :, k], b[k])
    return _unstacked(solution, rhs)


RULES: dict[str, Rule] = {"cholesky": _cholesky, "lu": _lu, "triangular_solve": _triangular_solve}
