"""Calls from a compiled program to NumPy and SciPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gnep_jax._backends.xla import callback


def widened(leaf: Any) -> Any:
    """As a NumPy array, in float64 if it holds floats."""
    array = np.asarray(leaf)
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


def with_values(matrix: Any, values: np.ndarray) -> Any:
    """A SciPy matrix of the same pattern, in a twentieth of the time of its constructor."""
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix), data=values)
    return twin


def on_host(function: Callable[..., Any], like: Any, *inputs: Any) -> Any:
    """`function(*inputs)` in float64, as arrays `like` these. It must change none of its inputs."""
    kinds = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)

    def call(*inputs: Any) -> Any:
        with np.errstate(all="ignore"):
            results = function(*jax.tree.map(widened, inputs))
            return jax.tree.map(lambda leaf, kind: np.asarray(leaf, kind.dtype), results, kinds)

    return callback(call, kinds, *inputs)
