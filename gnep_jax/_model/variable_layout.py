"""Who owns which variables: the map between the structure of `x` and the flat vector."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gnep_jax._common.arrays import as_floats, namespace
from gnep_jax._common.text import first_few
from gnep_jax._model.entry import Entry, spans
from gnep_jax._model.tables import is_foreign, text_labels


@dataclass(frozen=True)
class VariableLayout:
    entries: tuple[Entry, ...]

    @cached_property
    def variable_spans(self) -> list[slice]:
        return spans([entry.size for entry in self.entries])

    @cached_property
    def player_spans(self) -> list[slice]:
        return spans([entry.members for entry in self.entries])

    @property
    def size(self) -> int:
        return self.variable_spans[-1].stop

    @property
    def players(self) -> int:
        return self.player_spans[-1].stop

    @cached_property
    def keys(self) -> list[str | int]:
        return [entry.key for entry in self.entries]

    @property
    def named(self) -> bool:
        return isinstance(self.entries[0].key, str)

    @cached_property
    def leading_entries(self) -> tuple[Entry, ...]:
        """Those of leaders, which come first."""
        return tuple(entry for entry in self.entries if entry.is_leader)

    @cached_property
    def leaders(self) -> int:
        return sum(entry.members for entry in self.leading_entries)

    @cached_property
    def led(self) -> int:
        """The number of the leaders' variables."""
        return sum(entry.size for entry in self.leading_entries)

    def locate(self, player: int) -> tuple[int, int]:
        """The entry and the member that are player number `player`."""
        index = bisect_right(self.player_spans, player, key=lambda span: span.stop)
        return index, player - self.player_spans[index].start

    def name(self, player: int) -> str:
        index, member = self.locate(player)
        return self.entries[index].name(member)

    def who(self, player: int) -> str:
        index, member = self.locate(player)
        entry = self.entries[index]
        return entry.who if entry.count is None else f"member {member} of {entry.who}"

    @cached_property
    def has_blocks(self) -> bool:
        return any(entry.blocks for entry in self.entries)

    @cached_property
    def has_cost(self) -> np.ndarray:
        """For each player, False if it is a complementarity."""
        flags = [not entry.is_complementarity for entry in self.entries]
        return np.repeat(flags, [entry.members for entry in self.entries])

    def variables(self, player: int) -> slice:
        index, member = self.locate(player)
        span, start = self.entries[index].variables(member), self.variable_spans[index].start
        return slice(start + span.start, start + span.stop)

    def strategy(self, flat: Any, player: int) -> Any:
        """One player's variables, in their own shape or blocks."""
        entry = self.entries[self.locate(player)[0]]
        rows = (-1,) if entry.sizes else ()
        return entry.named(flat[self.variables(player)].reshape((*rows, *entry.shape)))

    def variable_name(self, variable: int) -> str:
        index = bisect_right(self.variable_spans, variable, key=lambda span: span.stop)
        entry = self.entries[index]
        row, place = divmod(variable - self.variable_spans[index].start, math.prod(entry.shape))
        return entry.name(row) + entry.place_name(place)

    def by_label(self, flat: Any) -> dict[str, Any]:
        """The array of each block, and of each entry that has none, by a label like `a.sales`."""
        found: dict[str, Any] = {}
        for entry, part in zip(self.entries, self.split(flat), strict=True):
            arrays = entry.named(part).values() if entry.blocks else [part]
            found.update(zip((piece.label for piece in entry.pieces), arrays, strict=True))
        return found

    def variable_names(self) -> list[str]:
        return [self.variable_name(variable) for variable in range(self.size)]

    def assemble(self, parts: Sequence[Any]) -> Any:
        """One value for each entry, as the tuple or dict that users see."""
        if self.named:
            return {entry.key: part for entry, part in zip(self.entries, parts, strict=True)}
        return tuple(parts)

    def split(self, flat: Any) -> list[Any]:
        return [
            flat[..., span].reshape((*flat.shape[:-1], *entry.full_shape))
            for entry, span in zip(self.entries, self.variable_spans, strict=True)
        ]

    def unflatten(self, flat: Any) -> Any:
        return self.present(self.split(flat))

    def present(self, arrays: Sequence[Any]) -> Any:
        """The arrays of `split`, as the `x` that users see."""
        return self.assemble([e.named(a) for e, a in zip(self.entries, arrays, strict=True)])

    def by_player(self, values: Any) -> Any:
        """One number for each player, in the structure of `x`."""
        return self.assemble(
            [
                values[..., span].reshape((*values.shape[:-1], *entry.lead))
                for entry, span in zip(self.entries, self.player_spans, strict=True)
            ]
        )

    def per_player(self) -> VariableLayout:
        """The layout of weights: one for each player that is not a leader."""
        return VariableLayout(
            tuple(
                Entry(entry.key, entry.count, (), is_complementarity=entry.is_complementarity)
                for entry in self.entries
                if not entry.is_leader
            )
        )

    def with_leaders_weights(self, weights: Any) -> Any:
        """Weights of `per_player`, after a 1 for each leader."""
        if not self.leaders:
            return weights
        ones = np.ones((*weights.shape[:-1], self.leaders), weights.dtype)
        return namespace(weights).concatenate([ones, weights], axis=-1)

    def flatten(self, point: Any, what: str) -> Any:
        """A scalar, a flat vector or the structure of `x`, as a flat vector."""
        if is_foreign(point):
            if self._order(point, "columns", what):
                raise ValueError(f"{what} is a table with a column for each player, not one point.")
            point = self.in_order(point, what)
        parts = self._parts(point, what)
        if parts is not None:
            return self._join(parts, (), what)
        array = as_floats(point, what)
        if array.shape == (self.size,):
            return array
        if array.ndim == 0:
            return namespace(array).full(self.size, array, array.dtype)
        if array.shape in self._stacked_shapes():
            return array.reshape(self.size)
        raise ValueError(
            f"{what} has shape {array.shape}, but {self.size} values are needed. Give one "
            f"number, a flat vector of {self.size}, or {self.describe()}."
        )

    def flatten_batch(self, points: Any, what: str) -> Any:
        """A `(B, n)` array, or the structure of `x` with a leading axis, as `(B, n)`."""
        if order := self._order(points, "columns", what):
            points = np.asarray(points)[:, order]
        elif hasattr(points, "columns") and (order := self._order(points, "index", what)):
            points = np.asarray(points)[order].T
        elif isinstance(points, list) and any(self._order(p, "index", what) for p in points):
            points = [self.flatten(point, what) for point in points]
        # A list is read as rows, as NumPy reads it, unless only the structure of x fits.
        by_block = isinstance(points, list) and any(isinstance(p, Mapping) for p in points)
        if by_block and all(self._is_point(point) for point in points):
            points, by_block = [self.flatten(point, what) for point in points], False
        if not isinstance(points, tuple | Mapping) and not by_block:
            try:
                array = as_floats(points, what)
            except ValueError:
                array = np.zeros(())
            if array.ndim and array.shape[1:] in [(self.size,), *self._stacked_shapes()]:
                return array.reshape(len(array), self.size)
            if array.ndim == 1 and (self.size == 1 or array.size == 0):
                return array.reshape(len(array), self.size)
        parts = self._parts(points, what)
        if parts is not None:
            sizes = {
                piece.who: len(array)
                for entry, part in zip(self.entries, parts, strict=True)
                for piece, array in _by_piece(entry, part, what)
                if array.ndim == len(piece.full_shape) + 1
            }
            if len(set(sizes.values())) > 1:
                raise ValueError(f"{what} has different batch sizes: {sizes}. Make them equal.")
            if sizes:
                return self._join(parts, (next(iter(sizes.values())),), what)
        raise ValueError(
            f"{what} must be an array of shape (B, {self.size}), or {self.describe()} with a "
            "leading batch axis on each entry."
        )

    def in_order(self, values: Any, what: str) -> Any:
        """A column labelled with the players' or variables' names, as a list in their order."""
        order = self._order(values, "index", what)
        return list(np.asarray(values)[order]) if order else values

    def _order(self, values: Any, axis: str, what: str) -> list[int]:
        """Where each player or variable is along a pandas axis. Empty if it does not name them."""
        labels = text_labels(values, axis)
        if not labels:
            return []
        places = {label: place for place, label in enumerate(labels)}
        namings = [entry.label for entry in self.entries], self.variable_names()
        for names in namings:
            if len(names) == len(labels) and all(name in places for name in names):
                return [places[name] for name in names]
        if any(name in places for names in namings for name in names):
            raise ValueError(
                f"{what} is labelled {first_few(labels)}, but the players are "
                f"{first_few(namings[0])}. Give one label for each player, or for each variable."
            )
        return []

    def describe(self) -> str:
        def shape(entry: Entry) -> Any:
            return (
                {p.block: p.full_shape for p in entry.pieces} if entry.blocks else entry.full_shape
            )

        shapes = ", ".join(f"{entry.key!r}: {shape(entry)}" for entry in self.entries[:6])
        more = ", ..." if len(self.entries) > 6 else ""
        return f"a {'dict' if self.named else 'tuple'} with the shapes {{{shapes}{more}}}"

    def _stacked_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of arrays whose C order is that of the flat vector."""
        shapes = {entry.full_shape for entry in self.entries}
        if len(shapes) > 1:
            return []
        shape = shapes.pop()
        return [(len(self.entries), *shape)] + [shape] * (len(self.entries) == 1)

    def _is_point(self, value: Any) -> bool:
        return self.named and isinstance(value, Mapping) and set(value) == set(self.keys)

    def _parts(self, point: Any, what: str) -> list[Any] | None:
        if isinstance(point, Mapping):
            keys = self.keys
            if set(point) != set(keys):
                raise ValueError(f"{what} has the keys {list(point)}, but the players are {keys}.")
            return [point[key] for key in keys]
        if isinstance(point, tuple | list) and len(point) == len(self.entries):
            return list(point)
        return None

    def _join(self, parts: Sequence[Any], batch: tuple[int, ...], what: str) -> Any:
        given = [_by_piece(e, part, what) for e, part in zip(self.entries, parts, strict=True)]
        xp = namespace([array for pieces in given for _, array in pieces])

        def rows(piece: Entry, array: Any) -> Any:
            full = (*batch, *piece.full_shape)
            if array.shape not in ((), piece.shape, piece.full_shape, full):
                needs = f"a dict of {[name for name, _ in piece.blocks]}, " * bool(piece.blocks)
                raise ValueError(
                    f"{what} of {piece.who} has shape {array.shape}, but it needs {needs}shape "
                    f"{full} or one number."
                )
            return xp.broadcast_to(array, full).reshape(
                (*batch, *piece.rows, math.prod(piece.shape))
            )

        columns = [
            xp.concatenate([rows(*piece) for piece in pieces], axis=-1).reshape(
                (*batch, entry.size)
            )
            for entry, pieces in zip(self.entries, given, strict=True)
        ]
        return xp.concatenate(columns, axis=-1)


def _by_piece(entry: Entry, part: Any, what: str) -> list[tuple[Entry, Any]]:
    """What was given for an entry, as an array for each of its blocks or one for the whole."""
    names = [name for name, _ in entry.blocks]
    if names and is_foreign(part) and (text_labels(part, "columns") or text_labels(part)):
        part = dict(part.items())
    if not (names and isinstance(part, Mapping)):
        return [(entry, as_floats(part, f"{what} of {entry.who}"))]
    if set(part) != set(names):
        raise ValueError(
            f"{what} of {entry.who} has the keys {list(part)}, but its blocks are {names}."
        )
    return [
        (piece, as_floats(part[piece.block], f"{what} of {piece.who}")) for piece in entry.pieces
    ]
