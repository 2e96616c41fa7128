"""One entry of `x`, and the forms that its variables take.

| form | shape | used by |
|---|---|---|
| a vector | `(size,)` | solvers |
| an array | `full_shape` | traced functions; with blocks, users see a dict of its columns |
| a table | `(members, width)` | all that is done member by member; short members are padded |
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from gnep_jax._common.arrays import namespace


def spans(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of the given sizes."""
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


@dataclass(frozen=True)
class Entry:
    """A player, a complementarity, or a group when `count` is set."""

    key: str | int
    count: int | None
    shape: tuple[int, ...]  # of one row. Named blocks lie end to end in a vector.
    blocks: tuple[tuple[str, tuple[int, ...]], ...] = ()
    sizes: tuple[int, ...] = ()  # the rows of each member, if a member is not just one row
    is_complementarity: bool = False
    block: str | None = None  # set if this stands for one block of an entry
    is_leader: bool = False

    @property
    def members(self) -> int:
        return self.count or 1

    @cached_property
    def depth(self) -> int:
        """The rows of the largest member."""
        return max(self.sizes, default=1)

    @property
    def width(self) -> int:
        """The variables of the largest member."""
        return self.depth * math.prod(self.shape)

    @cached_property
    def size(self) -> int:
        return math.prod(self.full_shape)

    @property
    def lead(self) -> tuple[int, ...]:
        """The leading axes of what comes one to a member."""
        return () if self.count is None else (self.count,)

    @cached_property
    def rows(self) -> tuple[int, ...]:
        """The leading axes of the variables."""
        return (sum(self.sizes),) if self.sizes else self.lead

    @property
    def full_shape(self) -> tuple[int, ...]:
        return (*self.rows, *self.shape)

    @property
    def who(self) -> str:
        kind = "group" if self.count is not None else "leader" if self.is_leader else "player"
        whole = f"{'complementarity' if self.is_complementarity else kind} {self.key!r}"
        return whole if self.block is None else f"block {self.block!r} of {whole}"

    @property
    def label(self) -> str:
        whole = self.key if isinstance(self.key, str) else f"x[{self.key}]"
        return whole if self.block is None else f"{whole}.{self.block}"

    def name(self, member: int) -> str:
        return self.label if self.count is None else f"{self.label}[{member}]"

    @cached_property
    def pieces(self) -> tuple[Entry, ...]:
        """Each block as an entry of its own, or else the whole. A piece has one domain."""
        whole = dataclasses.replace(self, blocks=())
        named = tuple(dataclasses.replace(whole, shape=s, block=name) for name, s in self.blocks)
        return named or (whole,)

    @cached_property
    def columns(self) -> list[slice]:
        """Where each piece lies in a row."""
        return spans([math.prod(piece.shape) for piece in self.pieces])

    def variables(self, member: int) -> slice:
        """Where a member lies in the vector."""
        if self.sizes:
            return self._member_spans[member]
        return slice(member * self.width, (member + 1) * self.width)

    def place_name(self, place: int) -> str:
        """How one reaches a variable from its row, such as `.plants[2]`."""
        piece, span = next(
            p for p in zip(self.pieces, self.columns, strict=True) if place < p[1].stop
        )
        within = [int(k) for k in np.unravel_index(place - span.start, piece.shape)]
        return ("" if piece.block is None else f".{piece.block}") + (str(within) if within else "")

    def named(self, array: Any) -> Any:
        """Rows as users see them: with blocks, a dict of arrays."""
        if not self.blocks:
            return array
        return {
            name: array[..., span].reshape((*array.shape[:-1], *shape))
            for (name, shape), span in zip(self.blocks, self.columns, strict=True)
        }

    @cached_property
    def is_real(self) -> np.ndarray:
        """Which cells of the table are variables, and not padding."""
        counts = np.array(self.sizes or [1] * self.members) * math.prod(self.shape)
        return np.arange(self.width) < counts[:, None]

    def table(self, vector: Any, fill: Any = None) -> Any:
        """The last axis of `vector` as a table. Padding is `fill`, or repeats the cell before."""
        if not self.sizes:
            return vector.reshape((*vector.shape[:-1], self.members, self.width))
        table = vector[..., np.cumsum(self.is_real).reshape(self.is_real.shape) - 1]
        if fill is None:
            return table
        return namespace(table).where(self.is_real, table, np.asarray(fill, table.dtype))

    def vector(self, table: Any) -> Any:
        """The inverse of `table`."""
        cells = table.reshape((*table.shape[:-2], self.members * self.width))
        return cells[..., np.flatnonzero(self.is_real)] if self.sizes else cells

    def cut(self, table: Any) -> list[Any]:
        """A table, or one member's line of it, as that of each piece."""
        if not self.blocks:
            return [table]
        lead = table.shape[:-1]
        rows = table.reshape((*lead, self.depth, *self.shape))
        pairs = zip(self.pieces, self.columns, strict=True)
        return [rows[..., span].reshape((*lead, piece.width)) for piece, span in pairs]

    def join(self, tables: Sequence[Any]) -> Any:
        """The inverse of `cut`."""
        if not self.blocks:
            return tables[0]
        lead = tables[0].shape[:-1]
        rows = [t.reshape((*lead, self.depth, t.shape[-1] // self.depth)) for t in tables]
        return namespace(rows).concatenate(rows, axis=-1).reshape((*lead, self.width))

    @cached_property
    def _member_spans(self) -> list[slice]:
        return spans([rows * math.prod(self.shape) for rows in self.sizes])
