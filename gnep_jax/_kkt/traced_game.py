"""A traced game, and the values that travel beside it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gnep_jax._jaxpr.traced import Traced
from gnep_jax._kkt.layout import Layout
from gnep_jax._model.domain import AbstractDomain


class Parameters(NamedTuple):
    """Everything that may change, or be differentiated, without tracing the game again."""

    args: tuple[Any, ...]
    captured: tuple[Any, ...]
    weights: Any

    def with_args(self, changed: dict[int, Any]) -> Parameters:
        """These, with the arrays of `args` at some positions replaced."""
        args = tuple(
            changed[k].astype(leaf.dtype, copy=False) if k in changed else leaf
            for k, leaf in enumerate(self.args)
        )
        return self._replace(args=args)


class Captured(NamedTuple):
    """An array of `Parameters.captured`, or with `start` a part of one."""

    position: int
    start: int | None = None
    shape: tuple[int, ...] = ()

    def __call__(self, parameters: Parameters) -> Any:
        array = parameters.captured[self.position]
        if self.start is None:
            return array
        stop = self.start + math.prod(self.shape)
        if isinstance(array, np.ndarray):
            return array[self.start : stop].reshape(self.shape)
        return jax.lax.reshape(jax.lax.slice(array, [self.start], [stop]), self.shape)


class Bounded(NamedTuple):
    """Which variables have a bound that they can leave, and which are fixed by equal bounds."""

    below: Any
    above: Any
    fixed: Any


@dataclass(frozen=True, eq=False)
class Program:
    """One traced function. Its inputs end with the arrays in `args`."""

    function: Traced  # some of its constants are `Captured`
    what: str
    is_inequality: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its result."""
        return self.function.outputs[0].shape

    def reading(self, parameters: Parameters) -> Traced:
        """The function with this game's numbers."""
        given = self.function.constants
        return self.function.reading(
            [c(parameters) if isinstance(c, Captured) else c for c in given]
        )

    def __call__(self, parameters: Parameters, *inputs: Any) -> Array:
        return self.reading(parameters)(*inputs, *parameters.args)[0]


@dataclass(frozen=True, eq=False)
class TracedDomain:
    """A domain, with its parameters as tables by member, and the methods that a user wrote."""

    source: AbstractDomain
    tables: dict[str, Program | Captured | np.ndarray]
    methods: dict[str, Program]

    @property
    def is_projected(self) -> bool:
        return self.source._polyhedron() is None

    @property
    def has_total(self) -> bool:
        polyhedron = self.source._polyhedron()
        return polyhedron is not None and polyhedron.total is not None

    @property
    def parts(self) -> dict[str, Program | Captured | np.ndarray]:
        """All that defines the domain. Checkpoints know the projection as "fn"."""
        return self.tables | {"fn" if k == "project" else k: v for k, v in self.methods.items()}


@dataclass(frozen=True, eq=False)
class TracedEntry:
    """The functions of a player or group: of `(index, *x)`, and the aggregate if there is one."""

    cost: Program
    sign: int
    constraints: tuple[Program, ...]
    regions: tuple[TracedDomain, ...]  # one for each block, or one for the whole


@dataclass(frozen=True, eq=False)
class TracedFeedback:
    """The functions of a `Feedback`."""

    state_sizes: tuple[int, ...]
    control_sizes: tuple[int, ...]
    originals: tuple[int, ...]  # for each entry of the state, the first that always equals it
    initial_state: Program
    dynamics: Program
    stage_costs: Program
    terminal_costs: Program


@dataclass(frozen=True, eq=False)
class TracedGame:
    """A traced game: all that a compiled program depends on, and those programs."""

    layout: Layout
    entries: tuple[TracedEntry, ...]
    common: tuple[Program, ...]
    aggregate: Program | None
    stages: np.ndarray | None
    rollout: Program | None
    dtype: np.dtype
    discount: Program | None = None  # of a trajectory game, unless it is 1
    feedback: TracedFeedback | None = None
    bounded: Bounded | None = None  # if it is the same for all parameters
    known: dict[int, Any] = field(default_factory=dict)  # captured arrays that all its games share
    _memo: dict[Hashable, Any] = field(default_factory=dict)

    def programs(self) -> list[Program]:
        own: list[tuple[Any, ...]] = [(entry.cost, *entry.constraints) for entry in self.entries]
        own += [(*r.parts.values(),) for entry in self.entries for r in entry.regions]
        candidates = (*chain(*own), *self.common, self.aggregate, self.rollout)
        return [program for program in candidates if isinstance(program, Program)]

    @property
    def has_custom_domain(self) -> bool:
        """Whether sampling the domains runs a user's function, which is best compiled."""
        return any(region.methods for entry in self.entries for region in entry.regions)

    def with_known(self, parameters: Parameters) -> Parameters:
        """`parameters` with constants for the `known` arrays, whose zeros can then be read."""
        captured = (self.known.get(k, array) for k, array in enumerate(parameters.captured))
        return parameters._replace(captured=tuple(captured))

    def cached(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """Keep a compiled program. Games with other numbers share it, so it must hold none."""
        if (found := self._memo.get(key, self)) is self:
            found = self._memo[key] = build()
        return found
