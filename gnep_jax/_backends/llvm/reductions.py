"""Sums, extremes and matrix products, as rules like those of `elementwise.py`."""

from __future__ import annotations

import math
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from gnep_jax._backends.llvm.arithmetic import Arithmetic, identity
from gnep_jax._backends.llvm.assembly import (
    LANES,
    Number,
    Register,
    array_of,
    type_name,
    type_suffix,
)
from gnep_jax._backends.llvm.elementwise import Rule

_ACROSS_LANES = {
    "f": {"add": "fadd", "mul": "fmul", "max": "fmaximum", "min": "fminimum"},
    "i": {"max": "smax", "min": "smin"},
    "u": {"max": "umax", "min": "umin"},
    "b": {"max": "or", "min": "and"},
}


def along(name: str, code: Arithmetic, x: np.ndarray, axes: Any) -> np.ndarray:
    """The elements along `axes`, joined by the operation of that name."""
    x = np.moveaxis(x, axes, range(len(axes)))
    shape = x.shape[len(axes) :]
    table = x.reshape(-1, math.prod(shape))
    if _registers(table.T) < _registers(table):
        return array_of((_total(name, code, column) for column in table.T), shape)
    rows = list(table)
    while len(rows) > 1:  # in pairs, so that the processor can overlap them
        rows = [*rows[2:], code.apply(name, rows[0], rows[1])]
    return rows[0].reshape(shape)


def _registers(rows: np.ndarray) -> int:
    """How many registers the rows must be gathered from."""
    return sum(len({number.register for number in row} - {None}) for row in rows.tolist())


def _total(name: str, code: Arithmetic, numbers: np.ndarray) -> Number:
    dtype = numbers[0].dtype
    neutral = code.constant(identity(name, dtype), dtype)
    vectors: dict[Register, list[Number]] = {}
    loose = []
    for number in numbers:
        if number.register is not None and number.register.width > 1:
            lanes = vectors.setdefault(number.register, [neutral] * LANES)
            if lanes[number.lane] is neutral:
                lanes[number.lane] = number
                continue
        loose.append(number)
    joined = np.full(LANES, neutral)
    for lanes in vectors.values():
        joined = code.apply(name, joined, array_of(lanes, joined.shape))
    if neutral in joined.tolist():
        loose.extend(joined)
    else:
        loose.append(_across(name, code, code.gather(list(joined))))
    total: Any = neutral
    for number in loose:
        total = code.apply(name, total, number).item()
    return total


def _across(name: str, code: Arithmetic, vector: Register) -> Number:
    dtype = vector.dtype
    function = f"@llvm.vector.reduce.{_ACROSS_LANES[dtype.kind].get(name, name)}"
    flags = "reassoc nsz" if dtype.kind == "f" else ""
    first = (
        f"{type_name(dtype)} {identity(name, dtype):.1f}, "
        if flags and name in ("add", "mul")
        else ""
    )
    call = f"{function}.{type_suffix(dtype, vector.width)}({first}{vector})"
    return code.compute(f"call {flags} {type_name(dtype)} {call}", dtype)[0]


def position(name: str, code: Arithmetic, x: np.ndarray, axes: Any, index_dtype: Any) -> Any:
    """That of the first NaN, or else of the first extreme."""
    x = np.moveaxis(x, axes[0], -1)
    extreme = along(name, code, x, [-1])[..., None]
    found = code.apply("or", code.apply("eq", x, extreme), code.apply("ne", x, x))
    index = code.constants(range(x.shape[-1]), np.dtype(index_dtype))
    return along("min", code, code.apply("where", found, index, index[-1]), [-1])


def _cumulative(name: str, code: Arithmetic, x: np.ndarray, axis: int, reverse: bool) -> Any:
    step = -1 if reverse else 1
    rows = np.split(x, x.shape[axis], axis)[::step]
    return np.concatenate(list(accumulate(rows, partial(code.apply, name)))[::step], axis)


def _dot(
    code: Arithmetic,
    a: np.ndarray,
    b: np.ndarray,
    dimension_numbers: Any,
    precision: Any = None,
    preferred_element_type: Any = None,
) -> np.ndarray:
    summed, batched = dimension_numbers
    dtype = np.result_type(preferred_element_type or a.flat[0].dtype)
    a, b = (
        np.moveaxis(code.convert(x, dtype), [*s, *t], range(len(s) + len(t)))
        for x, s, t in zip((a, b), summed, batched, strict=True)
    )
    inner, both = len(summed[0]), len(summed[0]) + len(batched[0])
    shape = (*a.shape[inner:], *b.shape[both:])
    length, batch = math.prod(a.shape[:inner]), math.prod(a.shape[inner:both])
    a, b = a.reshape(length, batch, -1, 1), b.reshape(length, batch, 1, -1)
    larger = (a if a.size > b.size else b).reshape(length, -1)
    is_by_vector = larger.shape[1] == math.prod(shape)
    if dtype.kind != "f" or (is_by_vector and _registers(larger.T) < _registers(larger)):
        return along("add", code, code.apply("mul", a, b), [0]).reshape(shape)
    zero = code.structural_zero(dtype)
    result = code.apply("mul", a[0], b[0])
    for left, right in zip(a[1:], b[1:], strict=True):
        used = (left != zero) & (right != zero)
        left, right = np.broadcast_arrays(left, right)
        result[used] = code.apply("multiply_add", left[used], right[used], result[used])
    return result.reshape(shape)


RULES: dict[str, Rule] = {
    "argmax": partial(position, "max"),
    "argmin": partial(position, "min"),
    "cummax": partial(_cumulative, "max"),
    "cummin": partial(_cumulative, "min"),
    "cumprod": partial(_cumulative, "mul"),
    "cumsum": partial(_cumulative, "add"),
    "dot_general": _dot,
    "reduce_and": partial(along, "and"),
    "reduce_max": partial(along, "max"),
    "reduce_min": partial(along, "min"),
    "reduce_or": partial(along, "or"),
    "reduce_prod": partial(along, "mul"),
    "reduce_sum": partial(along, "add"),
    "unvmap_any": lambda code, x: along("or", code, x, range(x.ndim)),
}
