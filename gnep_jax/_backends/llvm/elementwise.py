"""JAX's elementwise operations.

A rule takes the code so far, the operands as arrays of `Number`s, and the operation's settings. It
names every setting that it knows, so one that a later JAX adds is never ignored. Its result is
never empty.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gnep_jax._backends.llvm.arithmetic import LIBRARY, Arithmetic

Rule = Callable[..., Any]


def _plain(name: str) -> Rule:
    """`accuracy` only chooses among XLA's approximations."""
    return lambda code, *operands, accuracy=None: code.apply(name, *operands)


def _like(code: Arithmetic, x: np.ndarray, value: float) -> Any:
    return code.constant(value, x.flat[0].dtype)


def _is_float(x: np.ndarray) -> bool:
    return x.flat[0].dtype.kind == "f"


def _negative(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    return code.apply("neg", x) if _is_float(x) else code.apply("sub", _like(code, x, 0), x)


def _absolute(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    return code.apply("abs", x) if _is_float(x) else code.apply("max", x, _negative(code, x))


def _inverse(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    return code.apply("div", _like(code, x, 1), x)


def _sign(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    zero, one = code.constants([0, 1], x.flat[0].dtype)[:, None]
    below = code.apply("where", code.apply("lt", x, zero), _negative(code, one), x)
    return code.apply("where", code.apply("lt", zero, x), one, below).reshape(x.shape)


def _division(name: str, code: Arithmetic, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if _is_float(a):
        return code.apply("fmod" if name == "rem" else name, a, b)
    # The processor would trap on a divisor of 0, or on an overflow. These are XLA's results.
    zero, one = _like(code, a, 0), _like(code, a, 1)
    minus_one = code.apply("sub", zero, one)
    is_zero = code.apply("eq", b, zero)
    flips = code.apply("and", code.apply("eq", b, minus_one), code.apply("lt", b, zero))
    result = code.apply(name, a, code.apply("where", code.apply("or", is_zero, flips), one, b))
    if name == "rem":
        return code.apply("where", is_zero, a, result)
    return code.apply(
        "where", is_zero, minus_one, code.apply("where", flips, _negative(code, a), result)
    )


def _whole_power(code: Arithmetic, x: np.ndarray, y: int) -> np.ndarray:
    if y < 0:
        return _inverse(code, _whole_power(code, x, -y))
    if y == 0:
        return np.full(x.shape, _like(code, x, 1))
    half = _whole_power(code, x, y // 2)
    even = code.apply("mul", half, half)
    return code.apply("mul", even, x) if y % 2 else even


def _power(code: Arithmetic, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    y = code.convert(y, x.flat[0].dtype)
    first = y.flat[0]
    if first.register is None and (y == first).all():
        x = np.broadcast_arrays(x, y)[0]
        if first.value == 0.5:
            return code.apply("sqrt", x)
        if first.value in range(-4, 5):
            return _whole_power(code, x, int(first.value))
    return code.apply("pow", x, y)


def _logistic(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    return _inverse(
        code, code.apply("add", _like(code, x, 1), code.apply("exp", _negative(code, x)))
    )


def _one_minus_square(code: Arithmetic, x: np.ndarray) -> np.ndarray:
    one = _like(code, x, 1)
    return code.apply("mul", code.apply("add", one, x), code.apply("sub", one, x))


def _multiply_then_add(code: Arithmetic, a: Any, b: Any, c: Any) -> np.ndarray:
    """Unlike `multiply_add`, it rounds twice, as NumPy does in a game's first solves."""
    return code.apply("add", code.apply("mul", a, b), c)


def _polynomial(code: Arithmetic, x: np.ndarray, *coefficients: Any, unroll: Any = None) -> Any:
    return reduce(lambda total, term: _multiply_then_add(code, total, x, term), coefficients[::-1])


def select(code: Arithmetic, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """The case of each number in `which`, or the nearest."""
    result, is_bool = cases[0], which.flat[0].dtype.kind == "b"
    for k, case in enumerate(cases[1:], 1):
        reached = which if is_bool else code.apply("le", _like(code, which, k), which)
        result = code.apply("where", reached, case, result)
    return result


def clamp(code: Arithmetic, lower: Any, x: np.ndarray, upper: Any) -> np.ndarray:
    return code.apply("min", code.apply("max", x, lower), upper)


_PLAIN = "add and ceil eq floor le lt max min mul ne or sqrt sub xor"
RULES: dict[str, Rule] = {
    **{name: _plain(name) for name in (*LIBRARY, *_PLAIN.split())},
    "abs": _absolute,
    "add_any": _plain("add"),
    "bitcast_convert_type": lambda code, x, new_dtype: code.reinterpret(x, np.dtype(new_dtype)),
    "clamp": clamp,
    "convert_element_type": lambda code, x, new_dtype, weak_type: code.convert(
        x, np.dtype(new_dtype)
    ),
    "div": partial(_division, "div"),
    "fmuladd": _multiply_then_add,
    "ge": lambda code, a, b: code.apply("le", b, a),
    "gt": lambda code, a, b: code.apply("lt", b, a),
    "integer_pow": _whole_power,
    "is_finite": lambda code, x: code.apply("lt", code.apply("abs", x), _like(code, x, np.inf)),
    "logistic": _logistic,
    "neg": _negative,
    "not": lambda code, x: code.apply("xor", x, _like(code, x, ~x.flat[0].dtype.type(0))),
    "one_minus_square": _one_minus_square,
    "polynomial": _polynomial,
    "pow": _power,
    "rem": partial(_division, "rem"),
    "round": lambda code, x, rounding_method: code.apply("rint" if rounding_method else "round", x),
    "rsqrt": lambda code, x: _inverse(code, code.apply("sqrt", x)),
    "select_n": select,
    "sign": _sign,
    "square": lambda code, x: code.apply("mul", x, x),
}
