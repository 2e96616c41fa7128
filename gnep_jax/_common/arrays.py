"""Small helpers for values that may be concrete or traced."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._jaxpr.transformations import is_traced, unvmap_any

Tree = TypeVar("Tree")

_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)


def float_dtype() -> np.dtype:
    """The precision that JAX is set to now."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def namespace(*values: Any) -> ModuleType:
    """NumPy for concrete values, since it dispatches far faster and compiles nothing."""
    return jnp if is_traced(values) else np


def as_floats(value: Any, what: str) -> Any:
    """`value` as a float array of its own, or an error that names `what`."""
    refuse_masked(value, what)
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a number or a rectangular array of numbers.") from error
    if array.dtype == object and all(isinstance(item, Real) for item in array.flat):
        array = array.astype(float)  # such as an integer beyond 64 bits
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must hold real numbers, but it is {value!r:.60}.")
    return array.astype(float_dtype())


def refuse_masked(value: Any, what: str) -> None:
    """NumPy's conversions drop a mask, and expose whatever number lies under it."""
    if isinstance(value, list | tuple):
        for item in value:
            if not isinstance(item, float | int):
                refuse_masked(item, what)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(
            f"{what} has masked entries. Say what they stand for with .filled(value), or leave "
            "them out."
        )


def whole_number(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def largest(values: jax.Array) -> jax.Array:
    """The infinity norm, which is 0 for an empty array."""
    return jnp.max(jnp.abs(values), initial=0)


def when(condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `condition` holds. Under `vmap` it is skipped if no lane needs it."""
    computed = jax.lax.cond(unvmap_any(condition), compute, lambda: otherwise)
    return select(condition, computed, otherwise)


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced. Strings, functions and Python bools stay fixed."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | int) and not isinstance(leaf, bool)


def is_key(leaf: Any) -> bool:
    """Whether it is one of JAX's random keys, or an array of them."""
    dtype = getattr(leaf, "dtype", None)
    if dtype is None or isinstance(dtype, np.dtype):  # the usual case, at once
        return False
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def key_bits(keys: Any) -> Any:
    bits = jax.random.key_data(keys)
    return namespace(bits).asarray(bits)


def wave(size: int, dtype: np.dtype) -> np.ndarray:
    """An irregular direction, along which the terms of a sum do not cancel."""
    return np.sin(np.sqrt(2) * np.arange(1, size + 1) ** 2).astype(dtype)
