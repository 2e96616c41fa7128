"""Where each constraint sits in the flat vector of constraints."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._kkt.segments import Segments
from gnep_jax._model.entry import spans
from gnep_jax._model.variable_layout import VariableLayout


@dataclass(frozen=True)
class Outline:
    """The containers and shapes that a constraint function returns, as plain data."""

    kind: str  # "none", "array", "tuple", "list" or "dict"
    shape: tuple[int, ...] = ()
    keys: tuple[str | int, ...] = ()
    children: tuple[Outline, ...] = ()

    @staticmethod
    def of(value: Any) -> tuple[Outline, list[Any]]:
        """The outline of a pytree, and its leaves in the outline's order."""
        if value is None:
            return ABSENT, []
        if jax.tree_util.all_leaves([value]):
            return Outline("array", np.shape(value)), [value]
        items: list[tuple[Any, Any]]
        if type(value) in (tuple, list):
            kind, items = type(value).__name__, list(enumerate(value))
        elif isinstance(value, Mapping):
            kind, items = "dict", list(value.items())
        else:
            below = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
            kind, items = "dict", [(jax.tree_util.keystr(p, simple=True), v) for p, v in below]
        found = [Outline.of(child) for _, child in items]
        keys = tuple(key if isinstance(key, str | int) else str(key) for key, _ in items)
        outline = Outline(kind, (), keys, tuple(child for child, _ in found))
        return outline, [leaf for _, leaves in found for leaf in leaves]

    @cached_property
    def size(self) -> int:
        if self.kind == "array":
            return math.prod(self.shape)
        return sum(child.size for child in self.children)

    def fill(self, flat: Any) -> Any:
        """The last axis of `flat`, in these containers."""
        if self.kind == "none":
            return None
        if self.kind == "array":
            return flat.reshape((*flat.shape[:-1], *self.shape))
        parts = zip(self.children, spans([child.size for child in self.children]), strict=True)
        values = [child.fill(flat[..., span]) for child, span in parts]
        if self.kind == "dict":
            return dict(zip(self.keys, values, strict=True))
        return tuple(values) if self.kind == "tuple" else values

    def path(self, place: int) -> str:
        """How one would index the function's result to reach `place`."""
        if self.kind == "array":
            index = [int(k) for k in np.unravel_index(place, self.shape)]
            return str(index) if index else ""
        for key, child in zip(self.keys, self.children, strict=True):
            if place < child.size:
                return f"[{key!r}]{child.path(place)}"
            place -= child.size
        raise IndexError(place)


ABSENT = Outline("none")
SCALAR = Outline("array")


class Block(NamedTuple):
    """The constraints that come from one function, for one player."""

    name: str  # "ineq", "eq", "shared_ineq", "shared_eq" or "simplex"
    outline: Outline


@dataclass(frozen=True)
class Layout:
    """Constraints run entry by entry and member by member; the common shared ones come last.

    `blocks` has one item for each entry of `x` and a last one for the common ones. With one
    multiplier for each player, the shared constraints are among every player's blocks instead.
    """

    variable_layout: VariableLayout
    blocks: tuple[tuple[Block, ...], ...]
    variational: bool

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.variable_layout, self.blocks, self.variational))

    def __getstate__(self) -> dict[str, Any]:
        # String hashes differ between processes, so the cached one must not travel.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "roster" in state:  # its name in the first release
            state["variable_layout"] = state.pop("roster")
        vars(self).update(state)

    @cached_property
    def variables(self) -> Segments:
        """The variables, by player. A group with `sizes` has a run for each member."""
        entries, runs = self.variable_layout.entries, []
        for entry in entries:
            ragged = [(1, rows * math.prod(entry.shape)) for rows in entry.sizes]
            runs += ragged or [(entry.members, entry.width)]
        return Segments(tuple(runs), any(entry.sizes for entry in entries))

    @cached_property
    def constraints(self) -> Segments:
        """The constraints, by owner: each player, and last the common ones."""
        counts = [entry.members for entry in self.variable_layout.entries] + [1]
        widths = [sum(block.outline.size for block in blocks) for blocks in self.blocks]
        return Segments(tuple(zip(counts, widths, strict=True)))

    @property
    def common(self) -> slice:
        return self.constraints.spans[-1]

    @cached_property
    def is_equality(self) -> np.ndarray:
        return self.constraints_from("eq", "shared_eq", "simplex")

    def constraints_from(self, *names: str) -> np.ndarray:
        """A mask of the constraints that come from the named functions. It must not be edited."""
        if names not in self._masks:
            self._masks[names] = self._mask(names)
        return self._masks[names]

    @cached_property
    def _masks(self) -> dict[tuple[str, ...], np.ndarray]:
        return {}

    def _mask(self, names: tuple[str, ...]) -> np.ndarray:
        masks = [
            np.tile(
                np.repeat([b.name in names for b in blocks], [b.outline.size for b in blocks]),
                count,
            )
            if blocks
            else np.zeros(0)
            for blocks, (count, _) in zip(self.blocks, self.constraints.runs, strict=True)
        ]
        return np.concatenate(masks).astype(bool)

    def cut(self, flat: Any, index: int) -> Iterator[tuple[Block, Any]]:
        """Each block of entry `index` with its values, of shape `(..., members, size)`."""
        table = flat[..., self.constraints.spans[index]]
        table = table.reshape((*flat.shape[:-1], *self.constraints.runs[index]))
        blocks = self.blocks[index]
        for block, span in zip(blocks, spans([b.outline.size for b in blocks]), strict=True):
            yield block, table[..., span]

    def constraint_name(self, place: int) -> str:
        """Such as `shared_ineq` or `ineq[2] of north`."""
        player, source = self.constraint_source(place)
        return source if player is None else f"{source} of {self.variable_layout.name(player)}"

    def constraint_source(self, place: int) -> tuple[int | None, str]:
        """The player who owns a constraint (None if it is common), and a name like `ineq[2]`."""
        index = next(k for k, span in enumerate(self.constraints.spans) if place < span.stop)
        member, place = divmod(
            place - self.constraints.spans[index].start, self.constraints.runs[index][1]
        )
        common = index == len(self.variable_layout.entries)
        player = None if common else self.variable_layout.player_spans[index].start + member
        for block in self.blocks[index]:
            if place < block.outline.size:
                return player, block.name + block.outline.path(place)
            place -= block.outline.size
        raise IndexError(place)
