"""Have JAX read NumPy arrays as they are now.

JAX keeps its conversion of an array for as long as any program holds it, even after the array was
edited or float64 was turned on. It offers no way to forget one, and a trace does not show where a
constant came from. So while any thread is inside `fresh_arrays`, JAX's converter is wrapped. For
all other threads the wrapper only calls the original.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

from gnep_jax._jaxpr.constants import all_numbers
from gnep_jax._jaxpr.probes import Probe, internal
from gnep_jax._jaxpr.traced import Traced, trace

_REMEDY = (
    'Call jax.config.update("jax_enable_x64", True) before any other use of JAX, and pass other '
    "than float64 data through `args`. Or upgrade gnep-jax, or install an earlier JAX."
)

_canonicalize = internal("jax._src.dtypes", "canonicalize_value")


class _Conversions:
    """Converts each array anew, but only once, so that it stays one constant however often read."""

    def __init__(self) -> None:
        self._sources: WeakValueDictionary[tuple[int, bool], np.ndarray] = WeakValueDictionary()
        self._results: WeakValueDictionary[tuple[int, bool], Any] = WeakValueDictionary()

    def __call__(self, array: np.ndarray) -> Any:
        key = id(array), jax.enable_x64.value
        result = self._results.get(key)
        if result is None or self._sources.get(key) is not array:
            # JAX knows an array by its identity, so it has never seen this view.
            result = _canonicalize(array.view())
            self._sources[key], self._results[key] = array, result
        return result


_conversions: dict[int, _Conversions] = {}  # of each thread that is inside `fresh_arrays`
_lock = threading.Lock()


def fresh_arrays() -> AbstractContextManager[None]:
    """A block in which JAX reads NumPy arrays as they are now. `refuse_stale` covers its gaps."""
    if _is_fresh:
        return _wrapped_converter() if _needs_wrapper() else nullcontext()
    if not jax.enable_x64.value:  # every conversion is then a copy
        raise RuntimeError(
            f"In float32, jax {jax.__version__} may read old values of NumPy arrays. {_REMEDY}"
        )
    return nullcontext()


def refuse_stale(function: Traced, what: str) -> None:
    """Where `fresh_arrays` fails, a narrow array may be a copy that was made in float32."""
    if _is_fresh:
        return
    for value in all_numbers(function):
        is_narrow = isinstance(value, np.ndarray) and value.dtype in ("f4", "c8", "i4", "u4")
        if is_narrow and (value.ndim or value.dtype.kind in "fc"):
            raise RuntimeError(
                f"{what} reads a NumPy array of which jax {jax.__version__} may hold old values. "
                f"{_REMEDY}"
            )


@contextmanager
def _wrapped_converter() -> Iterator[None]:
    thread = threading.get_ident()
    if thread in _conversions:
        yield
        return
    try:
        with _lock:
            _conversions[thread] = _Conversions()
            _convert_with(_canonicalize_afresh)
        yield
    finally:
        with _lock:
            _conversions.pop(thread, None)
            if not _conversions:
                _convert_with(_canonicalize)


def _canonicalize_afresh(value: Any) -> Any:
    # JAX's own subclass of ndarray, which has `weak_type`, is converted already.
    if isinstance(value, np.ndarray) and not hasattr(value, "weak_type"):
        return _conversions.get(threading.get_ident(), _canonicalize)(value)
    return _canonicalize(value)


def _convert_with(function: Callable[[Any], Any]) -> None:
    for name in ("jax._src.dtypes", "jax._src.api"):
        if hasattr(module := sys.modules.get(name), "canonicalize_value"):
            vars(module)["canonicalize_value"] = function


def _sees_an_edit(block: Callable[[], AbstractContextManager[None]]) -> bool:
    array = np.zeros(2)

    def read(x64: bool) -> Traced:
        with jax.enable_x64(x64):
            return trace(lambda: jax.lax.neg(array))

    _holder = read(False)
    array[:] = 1 / 3
    with block():
        narrow, wide = (float(next(all_numbers(read(x64)))[0]) for x64 in (False, True))
    return narrow == float(np.float32(1 / 3)) and wide == 1 / 3


@cache
def _needs_wrapper() -> bool:
    return not _sees_an_edit(nullcontext)


def _can_be_fresh() -> bool:
    return not _needs_wrapper() or (_canonicalize is not None and _sees_an_edit(_wrapped_converter))


_is_fresh = Probe(
    "Reading NumPy arrays afresh", _can_be_fresh, "Games that could read old values are refused."
)
