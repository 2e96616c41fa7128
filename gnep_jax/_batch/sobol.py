"""Points of the unit cube that depend on a key and their index, and on no version of JAX."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from gnep_jax._jaxpr.transformations import is_traced

_BITS = 30


class Cube:
    """A Sobol sequence in the unit cube, with its binary digits flipped at random by a key."""

    def __init__(self, width: int, key: Any, dtype: np.dtype) -> None:
        from scipy.stats import qmc  # slow to import

        self.words, self._width, self._dtype = key_words(key), width, dtype
        self._engine = qmc.Sobol(min(width, qmc.Sobol.MAXDIM), scramble=False, bits=_BITS)
        self._flips = _hashes(self.words, width) >> np.uint32(32 - _BITS)

    def take(self, first: int, stop: int) -> Any:
        engine = self._engine
        if first < engine.num_generated:
            engine.reset()
        if first > engine.num_generated:
            engine.fast_forward(first - engine.num_generated)
        # Drawn in one go, a count that is not a power of 2 makes SciPy warn.
        points = np.concatenate([engine.random(1), engine.random(stop - first - 1)])
        digits = (points * 2**_BITS).astype(np.uint32)
        if self._width > engine.d:
            digits = digits[:, np.arange(self._width) % engine.d]
        return ((digits ^ self._flips).astype(self._dtype) + 0.5) / 2**_BITS


def key_words(key: Any) -> Any:
    """The 32-bit words of a key. An integer `n` stands for `jax.random.key(n)`, and None for 0."""
    if key is None:
        key = 0
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    words = key
    if isinstance(key, jax.Array):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(key)
        elif key.ndim == 0 and key.dtype.kind in "iu":
            words = jax.random.key_data(jax.random.key(key))
    if getattr(words, "dtype", None) != np.uint32 or words.ndim != 1:
        raise TypeError(
            f"`key` must be one key, as in jax.random.key(0), or an integer, not {key!r:.60}."
        )
    return words if is_traced(words) else np.asarray(words)


def _hashes(words: Any, count: int) -> Any:
    """Random words that, unlike those of `jax.random`, no version or setting of JAX changes."""
    state = np.arange(count, dtype=np.uint32) * np.uint32(0x9E3779B9)
    for index in range(len(words)):
        state = (state + np.uint32(0x7F4A7C15)) ^ words[index]
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            state = (state ^ (state >> np.uint32(15))) * np.uint32(multiplier)
    return state ^ (state >> np.uint32(16))
