"""One player's own problem while its rivals stand still, and a map over all players."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._jaxpr.member import Departed
from gnep_jax._jaxpr.traced import trace
from gnep_jax._jaxpr.walk import widest
from gnep_jax._kkt.memory import BUDGET, map_in_budget
from gnep_jax._kkt.system import System
from gnep_jax._verify.units import Units

# Single players up to these sizes are padded alike, so that one compiled search serves them all.
_PADDED_WIDTH, _PADDED_HEIGHT = 8, 24
# A search holds about this many arrays of its largest size at once.
_COPIES = 64
# Members wider than this are searched one at a time: their linear algebra dwarfs all else.
_ALONE = 64


class Facts(NamedTuple):
    """One player's share of the arrays. Padding is variables fixed at 0 and constraints at -1."""

    x: Array
    lower: Array
    upper: Array
    length: Array
    leeway: Array
    drift: Array
    tilts: Array | None
    on_simplex: Array
    slope: Array
    is_equality: Array
    block: Array | None  # the number of each variable's named block, if the game has any

    def sums(self, values: Array) -> Array:
        """For each variable, the sum of `values` over its block, along the last axis."""
        if self.block is None:
            return values.sum(axis=-1, keepdims=True)
        return jax.ops.segment_sum(values.T, self.block, len(self.block))[self.block].T


class Problem(NamedTuple):
    facts: Facts
    values: Callable[[Array], tuple[Array, Array]]  # the cost and constraints, shared ones included
    project: Callable[[Array], Array] | None  # onto a domain that is more than bounds

    @property
    def length(self) -> Array:
        return self.facts.length

    @property
    def lower(self) -> Array:
        return self.facts.lower

    @property
    def upper(self) -> Array:
        return self.facts.upper

    @property
    def is_projected(self) -> bool:
        return self.project is not None

    def keep(self, own: Array) -> Array:
        if self.project is not None:
            own = self.project(own)
        return jnp.clip(own, self.facts.lower, self.facts.upper)


def over_players(
    system: System,
    units: Units,
    lanes: int,
    respond: Callable[[Problem], tuple[Array, Any]],
    follows: bool = False,
    known: Mapping[int, tuple[Array, Any]] | None = None,
) -> tuple[Array, Any]:
    """`respond` gives a strategy and a tree of scalars. Join each over all players, in order.

    It may run `lanes` searches side by side, which decides how many players fit in memory. What
    a player takes as given stays as it is at the point, unless it `follows` each move. `known`
    has the results of entries that need no search.
    """
    parts = system.variable_layout.split(units.x)
    entries = system.variable_layout.entries
    results = dict(known or {})
    for bucket in _buckets(system, [k for k in range(len(entries)) if k not in results]):
        width = max(entries[index].width for index in bucket)
        height = max(1, *(height_of(system, index) for index in bucket))
        tables = [facts_of(system, units, index, width, height) for index in bucket]
        facts = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *tables)
        pose = partial(_pose, system, parts, bucket, follows)
        if entries[bucket[0]].members > 1:
            found = [_over_group(system, bucket[0], lanes, pose, respond, facts)]
        else:
            items = (np.arange(len(bucket), dtype=np.int32), facts)
            stacked = jax.lax.map(lambda item, pose=pose: respond(pose(np.int32(0), *item)), items)
            found = [_part(stacked, slice(k, k + 1)) for k in range(len(bucket))]
        for index, (move, rest) in zip(bucket, found, strict=True):
            results[index] = entries[index].vector(move[:, : entries[index].width]), rest
    ordered = [results[index] for index in range(len(entries))]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *ordered)


def over_starts(search: Callable[..., Any], starts: Array, *rest: Array) -> Any:
    """Narrow searches run side by side. Wide ones take turns, so that none waits for another."""
    if starts.shape[1] <= _PADDED_WIDTH:
        return jax.vmap(search)(starts, *rest)
    return jax.lax.map(lambda item: search(*item), (starts, *rest))


def _part(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def height_of(system: System, index: int) -> int:
    return system.layout.constraints.runs[index][1] + system.layout.constraints.runs[-1][1]


def _buckets(system: System, indices: list[int]) -> list[list[int]]:
    buckets: dict[Any, list[int]] = {}
    for index in indices:
        entry = system.variable_layout.entries[index]
        size = (max(entry.width, _PADDED_WIDTH), max(height_of(system, index), _PADDED_HEIGHT))
        label = index if entry.members > 1 else (size, system.domains.projects(index))
        buckets.setdefault(label, []).append(index)
    return list(buckets.values())


def _padded(table: Any, size: int, fill: Any = 0) -> Array:
    widths = [(0, 0)] * (table.ndim - 1) + [(0, size - table.shape[-1])]
    return jnp.pad(table, widths, constant_values=np.asarray(fill, table.dtype))


def facts_of(system: System, units: Units, index: int, width: int, height: int) -> Facts:
    layout, domains, entry = system.layout, system.domains, system.variable_layout.entries[index]
    count, span = entry.members, system.variable_layout.variable_spans[index]

    def by_variable(values: Any, fill: int = 0) -> Array:
        return _padded(entry.table(values[span], fill), width, fill)

    def by_constraint(values: Any) -> Array:
        own = values[layout.constraints.spans[index]].reshape(layout.constraints.runs[index])
        common = jnp.broadcast_to(values[layout.common], (count, layout.constraints.runs[-1][1]))
        return _padded(jnp.concatenate([own, common], axis=1), height)

    return Facts(
        x=by_variable(units.x),
        lower=by_variable(domains.lower),
        upper=by_variable(domains.upper),
        length=by_variable(units.length, 1),
        leeway=by_variable(units.leeway),
        drift=by_variable(units.drift),
        tilts=None if units.tilts is None else jax.vmap(by_variable, out_axes=1)(units.tilts),
        on_simplex=by_variable(domains.on_simplex),
        slope=by_constraint(units.slope),
        is_equality=by_constraint(layout.is_equality),
        block=by_variable(domains.block) if system.variable_layout.has_blocks else None,
    )


def _pose(
    system: System,
    parts: Sequence[Array],
    bucket: list[int],
    follows: bool,
    member: Array,
    which: Array,
    facts: Facts,
) -> Problem:
    def values(index: int, own: Array) -> tuple[Array, Array]:
        entry, around = system.variable_layout.entries[index], list[Any](parts)
        own, common = own[: entry.width], system.traced_game.common
        if entry.members > 1 and not entry.sizes:
            around[index] = Departed(parts[index])
        anchor = jax.lax.stop_gradient(own) if follows else None
        cost, constraints = system.deviate(index, member, own, around, extra=common, anchor=anchor)
        return cost, _padded(constraints, len(facts.slope), -1)

    def project(index: int, own: Array) -> Array:
        own = own[: system.variable_layout.entries[index].width]
        return _padded(system.domains.project_member(index, member, own), len(facts.x))

    def chosen(function: Callable[[int, Array], Any]) -> Callable[[Array], Any]:
        branches = [partial(function, index) for index in bucket]
        # Jitted so that it is traced once, however often it is called.
        return jax.jit(lambda own: jax.lax.switch(which, branches, own))

    projection = chosen(project) if system.domains.projects(bucket[0]) else None
    return Problem(facts, chosen(values), projection)


def _over_group(
    system: System,
    index: int,
    lanes: int,
    pose: Callable[..., Problem],
    respond: Callable[[Problem], Any],
    facts: Facts,
) -> Any:
    count, width = facts.x.shape

    def problem(member: Array) -> Problem:
        return pose(member, np.int32(0), _part(facts, member))

    def values(member: Array) -> tuple[Array, Array]:
        return problem(member).values(facts.x[member])

    program = trace(jax.vmap(values), np.arange(count, dtype=np.int32))
    lanes = lanes if width <= _PADDED_WIDTH else 1
    each = lanes * width * max(widest(program) // count, width, facts.slope.shape[1])
    each = BUDGET if width > _ALONE else _COPIES * each
    members = jnp.arange(count, dtype=np.int32)
    return map_in_budget(lambda member: respond(problem(member)), members, count, each)
