"""The players' domains, over the flat vector."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial, reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arithmetic import standard
from gnep_jax._common.arrays import namespace
from gnep_jax._common.namespaces import namespace_of
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.traced_game import (
    Bounded,
    Captured,
    Parameters,
    Program,
    TracedDomain,
    TracedGame,
)
from gnep_jax._model.domain import AbstractDomain, Polyhedron
from gnep_jax._model.entry import Entry

# How far sampling reaches where a domain is unbounded.
DEFAULT_RADIUS = 10.0


class Piece(NamedTuple):
    """The variables that one domain holds: a named block, or a whole entry of `x`."""

    entry: Entry
    traced: TracedDomain
    tables: dict[str, Any]  # the domain's parameters, by member
    stack: AbstractDomain  # the domains of all members at once
    polyhedron: Polyhedron


class Domains:
    """A box is its bounds, a simplex is bounds and one equality, and other sets are projected.

    The masks in `bounded` are NumPy arrays unless the bounds depend on `args`.
    `index` numbers an entry of `x`, and one member's variables `own` are a line of its table.
    """

    def __init__(self, traced_game: TracedGame, parameters: Parameters) -> None:
        self._traced_game, self._parameters = traced_game, parameters
        self._variable_layout = traced_game.layout.variable_layout
        self._entries = self._variable_layout.entries
        self._pieces = [
            list(map(self._piece, entry.pieces, traced.regions))
            for entry, traced in zip(self._entries, traced_game.entries, strict=True)
        ]
        self.lower = self._joined(lambda piece: piece.polyhedron.lower, traced_game.dtype)
        self.upper = self._joined(lambda piece: piece.polyhedron.upper, traced_game.dtype)
        self.is_projected = self._joined(_is_projected, bool)
        self.has_projection = bool(self.is_projected.any())
        self.on_simplex = self._joined(_is_summed, bool)

    @property
    def bounded(self) -> Bounded:
        if self._traced_game.bounded is not None:
            return self._traced_game.bounded
        xp, fixed = namespace(self.lower, self.upper), self.lower == self.upper
        return Bounded(xp.isfinite(self.lower) & ~fixed, xp.isfinite(self.upper) & ~fixed, fixed)

    @property
    def is_fixed(self) -> Any:
        return self.bounded.fixed

    def unless_fixed(self, values: Any, filler: float = 0) -> Any:
        """`values`, with `filler` for the variables that equal bounds hold still."""
        if not self._may_be_fixed:
            return values
        return namespace_of(values).where(self.is_fixed, filler, values)

    @cached_property
    def _may_be_fixed(self) -> bool:
        return is_traced(self.is_fixed) or bool(self.is_fixed.any())

    @property
    def is_empty(self) -> Any:
        """For each player, whether its domain is empty. Only `args` can still make one so."""
        valid = [reduce(and_, (p.stack._is_valid() for p in pieces)) for pieces in self._pieces]
        xp, pairs = namespace(valid), zip(valid, self._entries, strict=True)
        return ~xp.concatenate([xp.broadcast_to(v, (entry.members,)) for v, entry in pairs])

    @property
    def is_valid(self) -> Any:
        return ~self.is_empty.any()

    @property
    def block(self) -> np.ndarray:
        """For each variable, the number of its block among its player's."""
        numbers = {p.entry: k for pieces in self._pieces for k, p in enumerate(pieces)}
        return self._joined(lambda piece: numbers[piece.entry], np.int32)

    def projects(self, index: int) -> bool:
        """Whether some of an entry is kept in its domain by projection, and not by bounds."""
        return any(map(_is_projected, self._pieces[index]))

    def sums(self, index: int, member: Array, own: Array) -> list[Array]:
        """By how much a member's variables on each simplex exceed its total."""
        pieces, entry = self._pieces[index], self._entries[index]
        if not any(map(_is_summed, pieces)):
            return []
        if entry.sizes:
            own = jnp.where(jnp.asarray(entry.is_real)[member], own, 0)
        return [
            part.sum() - jnp.asarray(piece.polyhedron.total)[member]
            for piece, part in zip(pieces, entry.cut(own), strict=True)
            if _is_summed(piece)
        ]

    def pooled(self, sizes: Array) -> Array:
        """For each variable, the largest of `sizes` in its block, or else in its player."""
        if not self._variable_layout.has_blocks:
            variables = self._traced_game.layout.variables
            return variables.spread(variables.max(sizes))

        def largest(_: Piece, table: Array) -> Array:
            return jnp.broadcast_to(table.max(axis=1, keepdims=True, initial=0), table.shape)

        return self.map(largest, lambda _: True, sizes, fill=0)

    def project(self, x: Array) -> Array:
        """Project the variables that are `is_projected`, and leave the others."""
        return self.map(self._project_table, _is_projected, x)

    def linearised_projection(self, source: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The projection of `source`, and the product with its Jacobian there."""
        return jax.linearize(self.project, source)

    def keep(self, x: Array) -> Array:
        """Bring a point that has strayed a little back into every domain."""
        x = self.project(jnp.clip(x, self.lower, self.upper))
        return self.map(_rescaled, _is_summed, x, fill=0)

    def project_member(self, index: int, member: Array, own: Array) -> Array:
        """The projection onto one member's domain, where a simplex counts only by its bounds."""

        def project(piece: Piece, part: Array) -> Array:
            if _is_projected(piece):
                return self._method("project", piece, member)(part)
            shape, (lower, upper, _) = (piece.entry.members, len(part)), piece.polyhedron
            return jnp.clip(part, *(jnp.broadcast_to(v, shape)[member] for v in (lower, upper)))

        entry = self._entries[index]
        return entry.join(list(map(project, self._pieces[index], entry.cut(own))))

    def normal_cone(self, index: int, member: Array, own: Array, distance: Array) -> Array:
        """A matrix whose rows generate the normal cone of a member's projected variables.

        They have any length, or none. `distance` has one number for each variable.
        """
        entry, stacks = self._entries[index], []
        parts = zip(self._pieces[index], entry.cut(own), entry.cut(distance), strict=True)
        for k, (piece, part, near) in enumerate(parts):
            if _is_projected(piece):
                normals = self._method("normal_cone", piece, member)(part, near[0])
                blank = entry.cut(jnp.zeros((len(normals), entry.width), normals.dtype))
                stacks.append(entry.join([*blank[:k], normals, *blank[k + 1 :]]))
        return jnp.concatenate(stacks)

    @standard
    def sample(self, unit: Any, radius: Any = DEFAULT_RADIUS) -> Any:
        """Map points of [0, 1]ⁿ, with any leading axes, into the domains.

        `radius` is a number or a flat vector. Built-in sets are sampled in NumPy if they can be.
        """

        def sample(piece: Piece, part: Any, reach: Any) -> Any:
            if "sample" in piece.traced.methods:
                part = jax.vmap(partial(self._each, "sample", piece), (0, None))(part, reach)
            else:
                part = piece.stack.sample(part, reach)
            if piece.traced.methods:
                part = jax.vmap(partial(self._project_table, piece))(part)
            return part

        xp, size, parts = namespace(radius), self._variable_layout.size, []
        radius = xp.broadcast_to(xp.asarray(radius, unit.dtype), (size,))
        for index, span in enumerate(self._variable_layout.variable_spans):
            entry = self._entries[index]
            # On a simplex, a coordinate of 1 gets no share.
            cube = entry.table(unit[..., span].reshape(-1, entry.size), fill=1)
            reach = entry.cut(entry.table(radius[span]))
            table = entry.join(list(map(sample, self._pieces[index], entry.cut(cube), reach)))
            parts.append(entry.vector(table).reshape(*unit.shape[:-1], entry.size))
        return namespace(parts).concatenate(parts, axis=-1)

    def map(
        self,
        change: Callable[..., Array],
        is_chosen: Callable[[Piece], bool],
        x: Array,
        *others: Array,
        fill: Any = None,
    ) -> Array:
        """`x`, with each chosen piece's table made `change(piece, table, *those of others)`."""
        if not any(is_chosen(piece) for pieces in self._pieces for piece in pieces):
            return x
        parts = []
        for index, span in enumerate(self._variable_layout.variable_spans):
            part, entry, pieces = x[span], self._entries[index], self._pieces[index]
            if any(map(is_chosen, pieces)):
                cuts = [entry.cut(entry.table(v, fill)) for v in (part, *(v[span] for v in others))]
                tables = [
                    change(piece, *given) if is_chosen(piece) else given[0]
                    for piece, *given in zip(pieces, *cuts, strict=True)
                ]
                part = entry.vector(entry.join(tables))
            parts.append(part)
        return jnp.concatenate(parts)

    def _table(self, source: Program | Captured) -> Any:
        return source(self._parameters)

    def _piece(self, entry: Entry, traced: TracedDomain) -> Piece:
        given = traced.tables.items()
        tables = {k: self._table(v) if callable(v) else v for k, v in given}
        stack = traced.source._with(tables, axis=-1)
        return Piece(entry, traced, tables, stack, stack._polyhedron() or Polyhedron())

    def _method(self, name: str, piece: Piece, member: Array) -> Callable[..., Array]:
        """A method of one member's domain, on flat variables."""
        traced = piece.traced
        own = {key: jnp.asarray(table)[member] for key, table in piece.tables.items()}
        if name in traced.methods:
            return partial(traced.methods[name], self._parameters, *own.values())
        if name != "project" and "project" in traced.methods:
            own["project"] = self._method("project", piece, member)  # type: ignore[assignment]
        domain: AbstractDomain = traced.source._with(own)
        return getattr(domain, name)

    def _each(self, name: str, piece: Piece, *tables: Array) -> Array:
        members = jnp.arange(len(tables[0]), dtype=np.int32)
        return jax.vmap(lambda k, *own: self._method(name, piece, k)(*own))(members, *tables)

    def _project_table(self, piece: Piece, table: Array) -> Array:
        if "project" in piece.traced.methods:
            return self._each("project", piece, table)
        return piece.stack.project(table)

    def _joined(self, value: Callable[[Piece], Any], dtype: Any) -> Any:
        """A flat vector from each piece's `value`, which broadcasts against its table."""
        values = [list(map(value, pieces)) for pieces in self._pieces]
        xp, parts = namespace(values), []
        for entry, given in zip(self._entries, values, strict=True):
            tables = [
                xp.broadcast_to(xp.asarray(table, dtype), (entry.members, piece.width))
                for table, piece in zip(given, entry.pieces, strict=True)
            ]
            parts.append(entry.vector(entry.join(tables)))
        return xp.concatenate(parts)


def _is_projected(piece: Piece) -> bool:
    return piece.traced.is_projected


def _is_summed(piece: Piece) -> bool:
    return piece.traced.has_total


def _rescaled(piece: Piece, table: Array) -> Array:
    even = piece.entry.is_real if piece.entry.sizes else 1
    table = jnp.where(table.sum(axis=1, keepdims=True) == 0, even, table)
    return table * (piece.polyhedron.total / table.sum(axis=1, keepdims=True))
