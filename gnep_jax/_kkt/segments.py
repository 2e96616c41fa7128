"""Reductions over each player's stretch of a flat vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._model.entry import spans

# Up to this many owner-by-item pairs, one masked reduction beats a reshape for each run.
_MASK_LIMIT = 1024


@dataclass(frozen=True)
class Segments:
    """Consecutive runs of `(count, width)`: `count` owners with `width` items each."""

    runs: tuple[tuple[int, int], ...]
    is_ragged: bool = False  # so many runs that an operation for each would be slow to compile

    @cached_property
    def spans(self) -> list[slice]:
        return spans([count * width for count, width in self.runs])

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def owners(self) -> int:
        return sum(count for count, _ in self.runs)

    @cached_property
    def owner(self) -> np.ndarray:
        """The owner of each item."""
        return np.repeat(np.arange(self.owners, dtype=np.int32), self._widths)

    @cached_property
    def merged(self) -> Segments:
        """The same segments, with neighbouring runs of one width joined."""
        by_width = groupby(self.runs, key=lambda run: run[1])
        return Segments(
            tuple((sum(c for c, _ in runs), width) for width, runs in by_width), self.is_ragged
        )

    def max(self, values: Any) -> Any:
        """Each owner's largest value, or 0 if that is larger."""
        if isinstance(values, np.ndarray):
            return np.maximum(self._reduce_on_host(np.maximum, values), 0)
        if self._scatters:
            return jnp.maximum(jax.ops.segment_max(values, self.owner, self.owners, True), 0)
        return self._reduce(values, lambda table: jnp.max(table, axis=1, initial=0))

    def sum(self, values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return self._reduce_on_host(np.add, values)
        if self._scatters:
            return jax.ops.segment_sum(values, self.owner, self.owners, True)
        return self._reduce(values, lambda table: jnp.sum(table, axis=1))

    def spread(self, per_owner: Any) -> Any:
        """Each owner's value, repeated for all of its items."""
        if isinstance(per_owner, np.ndarray):
            return per_owner.repeat(self._widths)
        if self.is_ragged:
            return jnp.asarray(per_owner)[self.owner]
        runs = self.merged.runs
        parts = [
            jnp.broadcast_to(per_owner[span, None], run).ravel()
            for run, span in zip(runs, spans([count for count, _ in runs]), strict=True)
        ]
        return jnp.concatenate(parts)

    @cached_property
    def _widths(self) -> np.ndarray:
        counts, widths = zip(*self.runs, strict=True)
        return np.repeat(widths, counts)

    @cached_property
    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """The owners that have items, and where their items begin."""
        filled = np.flatnonzero(self._widths)
        return filled, (np.cumsum(self._widths) - self._widths)[filled]

    def _reduce_on_host(self, function: np.ufunc, values: np.ndarray) -> np.ndarray:
        filled, starts = self._starts
        found = values if len(starts) == len(values) else function.reduceat(values, starts)
        if len(filled) == self.owners:
            return found
        padded = np.zeros(self.owners, found.dtype)
        padded[filled] = found
        return padded

    @property
    def _scatters(self) -> bool:
        return self.is_ragged and self.owners * self.size > _MASK_LIMIT

    def _reduce(self, values: Array, along_rows: Callable[[Array], Array]) -> Array:
        merged = self.merged
        if len(merged.runs) > 1 and self.owners * self.size <= _MASK_LIMIT:
            mask = self.owner == np.arange(self.owners)[:, None]
            return along_rows(jnp.where(mask, values[None, :], 0))
        tables = zip(merged.runs, merged.spans, strict=True)
        return jnp.concatenate([along_rows(values[span].reshape(run)) for run, span in tables])
