"""Leaves of `args` that are not arrays, and so are compiled in."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Hashable
from enum import Enum
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from gnep_jax._jaxpr.transformations import Tracer

_PLAIN = (str, bool, bytes, Enum)
_DATA = (int, float, str, list, tuple, dict, set, np.ndarray, np.generic, jax.Array)


class Fixed:
    """Two are equal if their values had the same contents, so an edited object is traced anew."""

    __slots__ = ("_held", "_state", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        self._held: list[Any] = []
        is_constant = isinstance(value, _PLAIN) or _is_function(value)
        self._state = (type(value), value if is_constant else _digest(value, self._held))

    @property
    def is_plain(self) -> bool:
        """Whether it is mere text or a flag, through which a function can reach nothing else."""
        return isinstance(self.value, _PLAIN)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._state == other._state

    def __hash__(self) -> int:
        return hash(self._state)


def _is_function(value: Any) -> bool:
    """Whether it is a function with no state of its own, as `jnp.exp` and a jitted one are."""
    from_jax = callable(value) and type(value).__module__.startswith(("jax.", "jaxlib."))
    return isinstance(value, FunctionType | np.ufunc) or (from_jax and isinstance(value, Hashable))


def _digest(value: Any, held: list[Any]) -> bytes:
    digest = hashlib.blake2b()
    try:
        _Reader(SimpleNamespace(write=digest.update), held).dump(value)
    except (pickle.PicklingError, RecursionError) as error:
        raise TypeError(
            f"`args` holds a {type(value).__name__} whose contents cannot be read, so a change in "
            "it would go unseen. Pass its numbers in a dict."
        ) from error
    return digest.digest()


class _Reader(pickle.Pickler):
    """Pickling walks through any object's contents. What it cannot open counts by its identity."""

    def __init__(self, file: Any, held: list[Any]) -> None:
        super().__init__(file, protocol=4)
        self._held = held

    def reducer_override(self, value: Any) -> Any:
        if value is int:
            return NotImplemented
        if isinstance(value, type | ModuleType):
            # Either may serve as a namespace of parameters.
            spaces = value.__mro__ if isinstance(value, type) else (value,)
            items = [item for space in spaces for item in vars(space).items()]
            data = [(k, v) for k, v in items if k[:1] != "_" and isinstance(v, _DATA)]
            return *self._identity(value), data
        if isinstance(value, FunctionType | jax.Array | Tracer):
            return self._identity(value)
        try:
            parts = value.__reduce_ex__(4)
        except Exception:  # as a lock or an open file does
            return self._identity(value)
        return self._identity(value) if isinstance(parts, str) else parts

    def _identity(self, value: Any) -> tuple[Any, ...]:
        self._held.append(value)  # or another object could be given the same id
        return int, (id(value),)
