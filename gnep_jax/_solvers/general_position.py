"""Numbers in general position. They are the same in every run, so a solve is repeatable."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from gnep_jax._kkt.shapes import Count, Scalar
from gnep_jax._kkt.system import System

FULL_SPREAD = 4.0  # the logarithm of the widest ratio between two uneven weights


def uneven(system: System, draw: Count, spread: Scalar, size: int) -> Any:
    """Factors within exp(±spread / 2).

    Equal weights tie together the multipliers of players' copies of one constraint, and some games,
    such as A.8, have no equilibrium with equal ones.
    """
    return system.xp.exp(spread * (uniform(system, draw, size) - 0.5))


def uniform(system: System, draw: Count, size: int) -> Any:
    """Numbers in [0, 1) from a quadratic Weyl sequence: far less to compile than a generator."""
    first, second, third = _coefficients(size, system.dtype)
    count = system.xp.asarray(draw, system.dtype)
    position = first + count * (second + count * third)
    return position - system.xp.floor(position)


@lru_cache(8)
def _coefficients(size: int, dtype: np.dtype) -> np.ndarray:
    return np.random.default_rng(size).random((3, size)).astype(dtype)
