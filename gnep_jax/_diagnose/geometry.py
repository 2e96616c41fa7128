"""The constraints of a game around one point, as NumPy arrays for each player."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._common.arrays import wave
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.properties import degree_in_x
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, Program, TracedGame
from gnep_jax._linear.base import finite
from gnep_jax._verify.lengths import measure
from gnep_jax._verify.units import NEAR, Units


class Local(NamedTuple):
    """One player's active and violated constraints. Gradients are in its own variables."""

    indices: np.ndarray  # their places in the layout
    gradients: np.ndarray  # over one length, divided by `unit`
    unit: np.ndarray
    is_equality: np.ndarray
    normals: np.ndarray  # vectors that generate the domain's normal cone, with `lines`
    lines: np.ndarray  # normals that count with either sign
    bounds: list[str]  # what is active in the domain
    blur: float  # a combination of `gradients` shorter than this counts as 0


class Geometry:
    def __init__(self, traced_game: TracedGame, parameters: Parameters, x: Any, tol: float) -> None:
        self.traced_game, self.parameters, self.tol = traced_game, parameters, tol
        self.layout, self.variable_layout = traced_game.layout, traced_game.layout.variable_layout
        self.units, self._tables, self._lower, self._upper = self.call(_survey, x, tol)
        self.x, self.values = self.units.x, self.units.values.constraints
        self._domains = Domains(traced_game, parameters)
        self._block = self._domains.block
        self.is_kept = self.layout.constraints_from("simplex")
        # Where a constraint's gradient vanishes, its curvature is what gives it a size.
        self.slope = np.array(self.units.slope)
        for index, (_, bend) in enumerate(self._tables):
            np.maximum.at(self.slope, self._constraints_of(index), bend)
        self.excess = np.where(self.layout.is_equality, np.abs(self.values), self.values)
        self.is_violated = ~(self.excess <= tol * self.slope)
        self.is_active = ~(self.excess < -tol * self.slope)
        inside = np.all(self.units.outside <= tol * self.units.length)
        self.feasible = bool(inside and not self.is_violated.any())

    def call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """`function(system, *inputs)`, compiled once for the game, as NumPy arrays."""
        traced_game = self.traced_game

        def run(parameters: Parameters, *inputs: Any) -> Any:
            return function(System(traced_game, parameters), *inputs)

        inputs = tuple(np.asarray(value, traced_game.dtype) for value in inputs)
        program = traced_game.cached(("diagnose", function), lambda: Compiled(run))
        return jax.device_get(program(self.parameters, *inputs))

    def name(self, constraint: int) -> str:
        return self.layout.constraint_source(int(constraint))[1]

    def local(self, player: int) -> Local:
        index, member = self.variable_layout.locate(player)
        constraints = self._constraints_of(index, member)
        chosen = self.is_active[constraints] & ~self.is_kept[constraints]
        gradients, bend = (table[member][chosen].astype(float) for table in self._tables[index])
        span = self.variable_layout.variables(player)
        gradients = gradients[:, : span.stop - span.start]
        unit = np.maximum(np.linalg.norm(gradients, axis=1), bend)
        unit = np.where(unit > 0, unit, 1)
        # A point that meets a degenerate constraint within tol may be √tol from the limit.
        blur = self.tol + self.tol**0.5 * np.max(bend / unit, initial=0)
        signs = self.layout.is_equality[constraints[chosen]]
        return Local(
            constraints[chosen], gradients / unit[:, None], unit, signs, *self.cone(player), blur
        )

    def cone(self, player: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The `normals`, `lines` and `bounds` of a player's domain."""
        index, member = self.variable_layout.locate(player)
        entry, span = self.variable_layout.entries[index], self.variable_layout.variables(player)
        own, length = self.x[span], self.units.length[span]
        identity, block = np.eye(len(own)), self._block[span]
        low = own - self._lower[span] <= self.tol * length
        high = self._upper[span] - own <= self.tol * length
        sums = np.unique(block[self._domains.on_simplex[span]])[:, None] == block
        normals = [-identity[low & ~high], identity[high & ~low]]
        lines = [identity[low & high], sums / np.sqrt(sums.sum(axis=1, keepdims=True))]

        def name(variable: np.integer) -> str:
            row, place = divmod(int(variable), math.prod(entry.shape))
            return f"[{row}]" * bool(entry.sizes) + entry.place_name(place)

        sides = (("lower", low), ("upper", high))
        names = [side + name(k) for side, mask in sides for k in np.flatnonzero(mask)]
        if self._domains.projects(index):
            found = self._normal_cones[index][member]
            sizes = np.linalg.norm(found, axis=1)
            one_way, two_way = _distinct(found[sizes > 0] / sizes[sizes > 0, None])
            normals, lines = [*normals, one_way], [*lines, two_way]
            names += ["boundary"] * bool((sizes > 0).any())
        return np.vstack(normals), np.vstack(lines), names

    @cached_property
    def is_affine(self) -> np.ndarray:
        """For each constraint, whether it is affine in all of `x` by the way it is written."""
        system, masks = System(self.traced_game, self.parameters), []
        programs = [
            *(entry.constraints for entry in self.traced_game.entries),
            self.traced_game.common,
        ]

        def is_affine(program: Program) -> bool:
            return degree_in_x(self.traced_game, system.parameters, program) <= 1

        for index, (count, width) in enumerate(self.layout.constraints.runs):
            mask = [
                flag
                for program in programs[index]
                for flag in [is_affine(program)] * math.prod(program.shape)
            ]
            masks.append(np.tile(np.array(mask + [True] * (width - len(mask)), bool), count))
        return np.concatenate(masks)

    @cached_property
    def _normal_cones(self) -> list[Any]:
        return self.call(_normal_cones, self.x, self.units.length * 30 * self.tol)

    def _constraints_of(self, index: int, member: int | None = None) -> np.ndarray:
        """The own and the common constraints of one member, or a table of those of every member."""
        constraints = self.layout.constraints
        count, width = constraints.runs[index]
        members = np.arange(count) if member is None else np.array([member])
        own = constraints.spans[index].start + width * members[:, None] + np.arange(width)
        common = np.tile(
            np.arange(constraints.spans[-1].start, constraints.size), (len(members), 1)
        )
        table = np.hstack([own, common])
        return table if member is None else table[0]


def _distinct(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals without repeats, and apart from them those that occur with both signs."""
    cosines = normals @ normals.T
    first = ~np.tril(np.abs(cosines) > 1 - 1e-4, -1).any(axis=1)
    opposed = (cosines < -1 + 1e-4).any(axis=1)
    return normals[first & ~opposed], normals[first & opposed]


def _survey(
    system: System, x: Array, tol: Array
) -> tuple[Units, list[tuple[Array, Array]], Array, Array]:
    """The units, each member's gradients over one length with their change, and the bounds."""
    units, domains = measure(system, x, tol, strict=False), system.domains
    directions = np.array([0, 1, -1], x.dtype)[:, None] * wave(system.n, x.dtype)
    moves = NEAR * directions * units.length[None, :]
    room = [(bound - units.x)[None, :] / 2 for bound in (domains.lower, domains.upper)]

    def gradients(move: Array) -> list[Array]:
        parts = system.variable_layout.split(domains.keep(units.x + move))

        def of_member(index: int, member: Array, own: Array, length: Array) -> Array:
            constraints = partial(
                system.deviate, index, member, parts=parts, extra=system.traced_game.common
            )
            return jax.jacfwd(constraints)(own)[1] * length[None, :]

        return [
            system.over_members(
                index,
                "jacobian",
                partial(of_member, index),
                entry.table(part.ravel()),
                entry.table(units.length[span]),
            )
            for index, (entry, part, span) in enumerate(
                zip(
                    system.variable_layout.entries,
                    parts,
                    system.variable_layout.variable_spans,
                    strict=True,
                )
            )
        ]

    tables = [
        (table[0], finite(jnp.linalg.norm(table[1:] - table[:1], axis=-1)).max(axis=0) / NEAR)
        for table in jax.lax.map(gradients, jnp.clip(moves, *room))
    ]
    return units, tables, jnp.asarray(domains.lower), jnp.asarray(domains.upper)


def _normal_cones(system: System, x: Array, step: Array) -> list[Array | None]:
    """For each entry that is projected, the generators of its members' normal cones."""

    def of_member(index: int, member: Array, own: Array, step: Array) -> Array:
        return system.domains.normal_cone(index, member, own, step)

    return [
        system.over_members(index, "normals", partial(of_member, index), x[span], step[span])
        if system.domains.projects(index)
        else None
        for index, span in enumerate(system.variable_layout.variable_spans)
    ]
