"""JAX's forms of the NumPy arrays that one trace reads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np


class Conversions:
    """Converts each array anew, but only once, so that it stays one constant however often read."""

    def __init__(self, convert: Callable[[np.ndarray], Any]) -> None:
        self._convert = convert
        self._sources: WeakValueDictionary[tuple[int, bool], np.ndarray] = WeakValueDictionary()
        self._results: WeakValueDictionary[tuple[int, bool], Any] = WeakValueDictionary()

    def __call__(self, array: np.ndarray) -> Any:
        key = id(array), jax.enable_x64.value
        result = self._results.get(key)
        if result is None or self._sources.get(key) is not array:
            # JAX knows an array by its identity, so it has never seen this view.
            result = self._convert(array.view())
            self._sources[key], self._results[key] = array, result
        return result
