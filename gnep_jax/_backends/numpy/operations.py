"""JAX's commonest operations in NumPy.

A rule takes the operands' kinds (shape and dtype) and the operation's settings, and returns a
function of the operands, or None to leave the operation to JAX. Each rule names every setting
that it knows, so one that a later JAX adds is never ignored.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

Function = Callable[..., Any]
Rule = Callable[..., Function | None]


def same(operand: Any) -> Any:
    return operand


ELEMENTWISE: dict[str, Function] = {
    **{name: getattr(operator, name) for name in "abs add eq ge gt le lt mul ne neg sub".split()},  # noqa: SIM905
    **{
        name: getattr(np, name)
        for name in """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1
        floor log log1p log2 sign sin sinh sqrt square tan tanh""".split()  # noqa: SIM905
    },
    "add_any": operator.add,
    "and": operator.and_,
    "clamp": lambda lower, x, upper: np.minimum(np.maximum(x, lower), upper),
    "copy": same,
    "fmuladd": lambda a, b, c: a * b + c,
    "is_finite": np.isfinite,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "max": np.maximum,
    "min": np.minimum,
    "not": operator.invert,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "or": operator.or_,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "stop_gradient": same,
    "unvmap_any": np.any,
    "xor": operator.xor,
}


def _elementwise(function: Function, kinds: Any, accuracy: Any = None) -> Function:
    """`accuracy` only chooses among XLA's approximations."""
    return function


def _divide(kinds: Any) -> Function:
    if kinds[0].dtype.kind == "f":
        return operator.truediv
    # Towards zero. XLA's quotient by 0 has every bit set.
    ones = ~kinds[0].dtype.type(0)
    return lambda a, b: np.where(b == 0, ones, (a - np.fmod(a, b)) // b)


def _remainder(kinds: Any) -> Function:
    if kinds[0].dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _power(kinds: Any) -> Function | None:
    dtype = kinds[0].dtype
    return (lambda a, b: np.power(a, b.astype(dtype))) if dtype.kind == "f" else None


def _whole_power(exponent: int, x: Any) -> Any:
    """By repeated squaring, as XLA does. NumPy's `power` takes twenty times as long."""
    if exponent < 0:
        return 1 / _whole_power(-exponent, x)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    power = _whole_power(exponent // 2, x * x)
    return power * x if exponent % 2 else power


def _polynomial(x: Any, *coefficients: Any) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _bitcast(kinds: Any, new_dtype: Any) -> Function | None:
    is_alike = kinds[0].dtype.itemsize == np.dtype(new_dtype).itemsize
    return (lambda x: x.view(new_dtype)) if is_alike else None


def _select(kinds: Any) -> Function:
    if not kinds[0].shape:
        return lambda which, *cases: cases[int(which)]
    if kinds[0].dtype == bool and len(kinds) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def converter(dtype: np.dtype, new_dtype: Any) -> Function:
    if dtype == new_dtype:
        return same
    if dtype.kind == "f" and np.dtype(new_dtype).kind in "iu":
        limits = np.iinfo(new_dtype)
        return lambda x: np.where(
            x >= limits.max, limits.max, np.maximum(np.nan_to_num(x), limits.min).astype(new_dtype)
        )
    return lambda x: x.astype(new_dtype)


def _broadcast(kinds: Any, shape: tuple[int, ...], broadcast_dimensions: Any) -> Function:
    sizes = dict(zip(broadcast_dimensions, kinds[0].shape, strict=True))
    spaced, dtype = tuple(sizes.get(axis, 1) for axis in range(len(shape))), kinds[0].dtype
    if spaced == shape:
        return lambda x: x.reshape(shape)

    def broadcast(x: Any) -> np.ndarray:
        result = np.empty(shape, dtype)
        result[...] = x.reshape(spaced) if sizes else x
        return result

    return broadcast


def _reshape(kinds: Any, new_sizes: Any, dimensions: Any = None) -> Function | None:
    return None if dimensions is not None else lambda x: x.reshape(new_sizes)


def _slice(kinds: Any, start_indices: Any, limit_indices: Any, strides: Any = None) -> Function:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _pad(kinds: Any, padding_config: Any) -> Function:
    shape, places, kept = [], [], []
    for size, (before, after, between) in zip(kinds[0].shape, padding_config, strict=True):
        first, extent = max(before, 0), size + max(size - 1, 0) * between
        shape.append(first + extent + max(after, 0))
        places.append(slice(first, first + extent, between + 1))
        kept.append(slice(first - before, first + extent + after))  # a negative padding cuts

    def pad(x: Any, filler: Any) -> np.ndarray:
        result = np.full(shape, filler)
        result[tuple(places)] = x
        return result[tuple(kept)]

    return pad


def _sort(kinds: Any, dimension: int, is_stable: bool, num_keys: int) -> Function:
    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:num_keys][::-1], dimension)
        return [np.take_along_axis(operand, order, dimension) for operand in operands]

    return sort


def _shift_right(kinds: Any) -> Function:
    signed, unsigned = kinds[0].dtype, f"u{kinds[0].dtype.itemsize}"
    return lambda x, bits: (x.astype(unsigned) >> bits.astype(unsigned)).astype(signed)


def _iota(kinds: Any, dtype: Any, shape: tuple[int, ...], dimension: int) -> Function:
    return lambda: np.indices(shape, dtype)[dimension]


def _reduction(function: np.ufunc, kinds: Any, axes: Any) -> Function | None:
    dtype = kinds[0].dtype
    settings: dict[str, Any] = {}
    if function.identity is None:
        if dtype.kind != "f":
            return partial(function.reduce, axis=tuple(axes)) if kinds[0].size else None
        settings["initial"] = -np.inf if function is np.maximum else np.inf
    return partial(function.reduce, axis=tuple(axes), dtype=dtype, **settings)


def _position(function: Function, kinds: Any, axes: Any, index_dtype: Any) -> Function:
    return lambda x: function(x, axes[0]).astype(index_dtype)


def _cumulative(function: np.ufunc, kinds: Any, axis: int, reverse: bool) -> Function:
    order = partial(np.flip, axis=axis) if reverse else same
    return lambda x: order(function.accumulate(order(x), axis, kinds[0].dtype))


def _dot(
    kinds: Any, dimension_numbers: Any, precision: Any = None, preferred_element_type: Any = None
) -> Function | None:
    (left, right), (summed, batched) = kinds, dimension_numbers
    if not left.dtype == right.dtype == np.dtype(preferred_element_type or left.dtype):
        return None
    is_plain = max(left.ndim, right.ndim) <= 2 and not batched[0]
    if is_plain and tuple(map(tuple, summed)) == ((left.ndim - 1,), (0,)):
        return np.matmul
    orders, shapes = [], []
    for side, kind in enumerate(kinds):
        free = [axis for axis in range(kind.ndim) if axis not in (*summed[side], *batched[side])]
        groups = (batched[side], summed[side], free) if side else (batched[0], free, summed[0])
        orders.append([axis for group in groups for axis in group])
        shapes.append([[kind.shape[axis] for axis in group] for group in groups])
    first, second = ([math.prod(group) for group in groups] for groups in shapes)
    result = (*shapes[0][0], *shapes[0][1], *shapes[1][2])
    # As stacks of matrices, which BLAS multiplies. An outer product needs no sum.
    multiply = np.multiply if first[2] == 1 else np.matmul

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = a.transpose(orders[0]).reshape(first), b.transpose(orders[1]).reshape(second)
        return multiply(a, b).reshape(result)

    return dot


def _platform_index(kinds: Any, platforms: Any) -> Function:
    index = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return lambda: np.int32(index)


RULES: dict[str, Rule] = {
    **{name: partial(_elementwise, function) for name, function in ELEMENTWISE.items()},
    "argmax": partial(_position, np.argmax),
    "argmin": partial(_position, np.argmin),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, dimension: lambda *parts: np.concatenate(parts, dimension),
    "convert_element_type": lambda kinds, new_dtype, weak_type: converter(
        kinds[0].dtype, new_dtype
    ),
    "cumprod": partial(_cumulative, np.multiply),
    "cumsum": partial(_cumulative, np.add),
    "div": _divide,
    "dot_general": _dot,
    "integer_pow": lambda _, y: partial(_whole_power, y),
    "iota": _iota,
    "name": lambda _, name: same,
    "optimization_barrier": lambda _: lambda *operands: operands,
    "pad": _pad,
    "platform_index": _platform_index,
    "polynomial": lambda _, unroll=None: _polynomial,
    "pow": _power,
    "reduce_and": partial(_reduction, np.bitwise_and),
    "reduce_max": partial(_reduction, np.maximum),
    "reduce_min": partial(_reduction, np.minimum),
    "reduce_or": partial(_reduction, np.bitwise_or),
    "reduce_prod": partial(_reduction, np.multiply),
    "reduce_sum": partial(_reduction, np.add),
    "rem": _remainder,
    "reshape": _reshape,
    "rev": lambda _, dimensions: partial(np.flip, axis=tuple(dimensions)),
    "select_n": _select,
    "shift_right_logical": _shift_right,
    "slice": _slice,
    "sort": _sort,
    "split": lambda _, sizes, axis: lambda x: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda _, dimensions: lambda x: x.squeeze(tuple(dimensions)),
    "stack": lambda _, axis: lambda *parts: np.stack(parts, axis),
    "tile": lambda _, reps: partial(np.tile, reps=reps),
    "transpose": lambda _, permutation: lambda x: x.transpose(permutation),
    "unstack": lambda _, axis: lambda x: list(np.moveaxis(x, axis, 0)),
}
