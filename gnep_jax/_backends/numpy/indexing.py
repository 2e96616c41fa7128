"""JAX's indexing operations in NumPy, as rules like those of `operations.py`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from gnep_jax._backends.numpy.operations import Function, Rule


def _window(shape: Any, sizes: Any, starts: Any) -> tuple[slice, ...]:
    """JAX moves a window that sticks out back inside the array."""
    firsts = (
        min(max(int(start), 0), whole - size)
        for start, whole, size in zip(starts, shape, sizes, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(kinds: Any, slice_sizes: Any) -> Function:
    return lambda x, *starts: x[_window(x.shape, slice_sizes, starts)]


def _dynamic_update_slice(kinds: Any) -> Function:
    def update(x: Any, part: Any, *starts: Any) -> np.ndarray:
        result = np.array(x)
        result[_window(x.shape, part.shape, starts)] = part
        return result

    return update


class Windows:
    """Where the windows of a gather or a scatter lie in the flattened operand.

    The last axis of the indices holds a window's start, along the operand's `indexed` axes. An
    operand's axis is `paired` with one of the indices' under `vmap`. A window's own axes, but for
    those `dropped`, stand at `inner` among the values that are read or written.
    """

    def __init__(
        self,
        kinds: Any,
        sizes: Any,
        indexed: Any,
        paired: dict[int, int],
        dropped: Any,
        inner: Any,
    ) -> None:
        shape, grid = kinds[0].shape, kinds[1].shape[:-1]
        strides = np.cumprod((1, *shape[:0:-1]))[::-1]
        self.strides = strides[list(indexed)]
        self.last = np.subtract(shape, sizes)[list(indexed)]
        kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *paired)]
        rank = len(grid) + len(kept)
        outer = [axis for axis in range(rank) if axis not in inner]
        self.spaced = [grid[outer.index(axis)] if axis in outer else 1 for axis in range(rank)]
        runs = [(axis, sizes[axis], place) for axis, place in zip(kept, inner, strict=True)]
        runs += [(axis, shape[axis], outer[partner]) for axis, partner in paired.items()]
        self.offsets: Any = 0
        for axis, size, place in runs:
            steps = strides[axis] * np.arange(size).reshape(size, *[1] * (rank - place - 1))
            self.offsets = self.offsets + steps

    def locate(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's place, with windows moved inside, and whether its window was inside."""
        starts = np.minimum(np.maximum(indices.astype(np.int64), 0), self.last)
        places = (starts @ self.strides).reshape(self.spaced) + self.offsets
        return places, (starts == indices).all(-1).reshape(self.spaced)


def gather_windows(kinds: Any, axes: Any, sizes: Any) -> Windows:
    paired = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    dropped = axes.collapsed_slice_dims
    return Windows(kinds, sizes, axes.start_index_map, paired, dropped, axes.offset_dims)


def scatter_windows(kinds: Any, axes: Any) -> Windows:
    paired = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    widths = iter(kinds[2].shape[axis] for axis in axes.update_window_dims)
    dropped = (*axes.inserted_window_dims, *paired)
    sizes = [1 if axis in dropped else next(widths) for axis in range(kinds[0].ndim)]
    return Windows(
        kinds, sizes, axes.scatter_dims_to_operand_dims, paired, dropped, axes.update_window_dims
    )


def _gather(
    kinds: Any,
    dimension_numbers: Any,
    slice_sizes: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    fill_value: Any = None,
) -> Function | None:
    fills = mode == GatherScatterMode.FILL_OR_DROP
    if not kinds[0].shape or not kinds[0].size or (fills and fill_value is None):
        return None
    windows = gather_windows(kinds, dimension_numbers, slice_sizes)

    def gather(x: Any, indices: Any) -> Any:
        places, inside = windows.locate(indices)
        values = x.ravel()[places]
        return np.where(inside, values, x.dtype.type(fill_value)) if fills else values

    return gather


def _scatter(
    combine: np.ufunc | None,
    kinds: Any,
    dimension_numbers: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    update_consts: Any,
    update_jaxpr: Any = None,
) -> Function | None:
    if not kinds[0].shape or not kinds[0].size or (combine is None and update_jaxpr is not None):
        return None
    windows = scatter_windows(kinds, dimension_numbers)

    def scatter(x: Any, indices: Any, values: Any) -> np.ndarray:
        places, inside = windows.locate(indices)
        if mode != GatherScatterMode.CLIP:
            places = np.where(inside, places, x.size)
        result = np.concatenate([x.ravel(), np.zeros(1, x.dtype)])  # the last takes what is dropped
        if combine is None:
            result[places] = values
        else:
            combine.at(result, places, values)
        return result[:-1].reshape(x.shape)

    return scatter


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, np.add),
    "scatter-max": partial(_scatter, np.maximum),
    "scatter-min": partial(_scatter, np.minimum),
}
