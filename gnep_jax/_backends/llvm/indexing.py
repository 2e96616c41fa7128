"""Indexing, as rules like those of `elementwise.py`.

An index that only a run can tell selects among all the places that it may point to. So the code
holds no computed address, and no input can make it read or write out of bounds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from gnep_jax._backends.llvm.arithmetic import BOOL, Arithmetic
from gnep_jax._backends.llvm.assembly import UnsuitableError
from gnep_jax._backends.llvm.elementwise import Rule, clamp
from gnep_jax._backends.numpy.indexing import Windows, gather_windows, scatter_windows

_INDEX = np.dtype(np.int64)


def _choices(code: Arithmetic, starts: Any, lasts: Any, clips: bool) -> Iterator[tuple[Any, Any]]:
    """Each start that a window may have, up to `lasts`, and whether it has that one."""
    options = []
    for start, last in zip(starts, lasts, strict=True):
        places = code.constants(range(last + 1), _INDEX)
        start = code.convert(np.asarray(start), _INDEX)
        hits = code.apply(
            "eq", clamp(code, places[0], start, places[-1]) if clips else start, places
        )
        options.append([(k, hit) for k, hit in enumerate(hits) if hit.register or hit.value])
    if (count := math.prod(map(len, options))) > 1:
        code.choose_among(count)
    for choice in product(*options):
        chosen: Any = code.constant(True, BOOL)
        for _, hit in choice:
            chosen = code.apply("and", chosen, hit)
        yield [k for k, _ in choice], chosen


def _slices(code: Arithmetic, shape: Any, sizes: Any, starts: Any) -> Iterator[tuple[Any, Any]]:
    for firsts, chosen in _choices(code, starts, np.subtract(shape, sizes, dtype=int), clips=True):
        yield (*(slice(k, k + size) for k, size in zip(firsts, sizes, strict=True)), ...), chosen


def _dynamic_slice(code: Arithmetic, x: np.ndarray, *starts: Any, slice_sizes: Any) -> Any:
    result = None
    for window, chosen in _slices(code, x.shape, slice_sizes, starts):
        result = x[window] if result is None else code.apply("where", chosen, x[window], result)
    return result


def _dynamic_update_slice(code: Arithmetic, x: np.ndarray, part: np.ndarray, *starts: Any) -> Any:
    result = x.copy()
    for window, chosen in _slices(code, x.shape, part.shape, starts):
        result[window] = code.apply("where", chosen, part, result[window])
    return result


def _places(
    code: Arithmetic, windows: Windows, indices: np.ndarray, clips: bool
) -> Iterator[tuple[Any, Any, Any]]:
    """For each window and each start that it may have: its values, their places, and if so."""
    owners = np.arange(np.prod(windows.spaced, dtype=int)).reshape(windows.spaced)
    owners, offsets = np.broadcast_arrays(owners, windows.offsets)
    for owner, starts in enumerate(indices.reshape(np.prod(windows.spaced, dtype=int), -1)):
        own = owners == owner
        for firsts, chosen in _choices(code, starts, windows.last, clips):
            yield own, offsets[own] + np.array(firsts, int) @ windows.strides, chosen


def _gather(
    code: Arithmetic,
    x: np.ndarray,
    indices: np.ndarray,
    dimension_numbers: Any,
    slice_sizes: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    fill_value: Any = None,
) -> np.ndarray:
    windows = gather_windows([x, indices], dimension_numbers, slice_sizes)
    fills = mode == GatherScatterMode.FILL_OR_DROP
    shape = np.broadcast_shapes(tuple(windows.spaced), np.shape(windows.offsets))
    result = np.full(shape, code.constant(fill_value if fills else 0, x.flat[0].dtype))
    for own, places, chosen in _places(code, windows, indices, clips=not fills):
        result[own] = code.apply("where", chosen, x.flat[places], result[own])
    return result


def _scatter(
    name: str | None,
    code: Arithmetic,
    x: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    dimension_numbers: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    update_consts: Any,
    update_jaxpr: Any = None,
) -> np.ndarray:
    if name is None and update_jaxpr is not None:
        raise UnsuitableError("it scatters with a function")
    windows, result = scatter_windows([x, indices, values], dimension_numbers), x.flatten()
    for own, places, chosen in _places(code, windows, indices, mode == GatherScatterMode.CLIP):
        new = values[own] if name is None else code.apply(name, result[places], values[own])
        result[places] = code.apply("where", chosen, new, result[places])
    return result.reshape(x.shape)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, "add"),
    "scatter-max": partial(_scatter, "max"),
    "scatter-min": partial(_scatter, "min"),
}
