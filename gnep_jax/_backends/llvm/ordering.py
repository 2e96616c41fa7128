"""Sorting, as rules like those of `elementwise.py`. Each element is compared with every other."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gnep_jax._backends.llvm.arithmetic import BOOL, Arithmetic
from gnep_jax._backends.llvm.elementwise import Rule
from gnep_jax._backends.llvm.reductions import along

_RANK = np.dtype(np.int32)


def _ordinal(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    """Floats as integers in IEEE's total order, which has places for -0 and NaN."""
    if x.flat[0].dtype.kind != "f":
        return x
    whole = np.dtype(f"i{x.flat[0].dtype.itemsize}")
    bits = code.reinterpret(x, whole)
    flipped = code.apply("xor", bits, code.constant(np.iinfo(whole).max, whole))
    return code.apply("where", code.apply("lt", bits, code.constant(0, whole)), flipped, bits)


def _compare(name: str, code: Arithmetic, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return code.apply(name, _ordinal(code, a), _ordinal(code, b))


def _sorting_key(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    """In a sort, -0 equals 0, and every NaN comes last."""
    if (dtype := x.flat[0].dtype).kind != "f":
        return x
    zero, nan = code.constant(0, dtype), code.constant(np.nan, dtype)
    x = code.apply("where", code.apply("eq", x, zero), zero, x)
    return _ordinal(code, code.apply("where", code.apply("ne", x, x), nan, x))


def _ranks(code: Arithmetic, keys: Sequence[np.ndarray], descends: bool = False) -> np.ndarray:
    """How many elements go before each, along the first axis. Equal ones keep their order."""
    earlier = np.tri(len(keys[0]), k=-1).T
    before = code.constants(earlier.reshape(earlier.shape + (1,) * (keys[0].ndim - 1)), BOOL)
    for key in reversed(keys):
        left, right = (key, key[:, None]) if descends else (key[:, None], key)
        ties = code.apply("and", code.apply("eq", left, right), before)
        before = code.apply("or", code.apply("lt", left, right), ties)
    return along("add", code, code.convert(before, _RANK), [0])


def _first(count: int, code: Arithmetic, x: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The elements of the lowest ranks, in their order."""
    places = code.constants(range(count), _RANK).reshape(-1, *[1] * (x.ndim - 1))
    result = x[:1].repeat(count, 0)
    for element, rank in zip(x[1:], ranks[1:], strict=True):
        result = code.apply("where", code.apply("eq", rank, places), element, result)
    return result


def _sort(
    code: Arithmetic, *operands: np.ndarray, dimension: int, is_stable: bool, num_keys: int
) -> list[np.ndarray]:
    tables = [np.moveaxis(x, dimension, 0) for x in operands]
    ranks = _ranks(code, [_sorting_key(code, x) for x in tables[:num_keys]])
    return [np.moveaxis(_first(len(x), code, x, ranks), 0, dimension) for x in tables]


def _top(code: Arithmetic, x: np.ndarray, k: int, axis: int, is_stable: bool = True) -> Any:
    x = np.moveaxis(x, axis, 0)
    ranks = _ranks(code, [_ordinal(code, x)], descends=True)
    positions = code.constants(np.indices(x.shape)[0], _RANK)
    return [np.moveaxis(_first(k, code, table, ranks), 0, axis) for table in (x, positions)]


RULES: dict[str, Rule] = {
    "le_to": partial(_compare, "le"),
    "lt_to": partial(_compare, "lt"),
    "sort": _sort,
    "top_k": _top,
}
