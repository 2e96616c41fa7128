"""The KKT system for a solver that runs in NumPy. Only the game's own functions are traced."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from gnep_jax._backends.staged import Staged
from gnep_jax._common.namespaces import NUMPY
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.system import System, Values
from gnep_jax._kkt.traced_game import Bounded, Captured, Parameters, Program, TracedGame


class HostSystem(System):
    """It takes and gives NumPy arrays, and lives for one solve."""

    def __init__(self, traced_game: TracedGame, parameters: Parameters) -> None:
        self._bound: dict[Hashable, Callable[..., Any]] = {}
        weights = None if parameters.weights is None else np.asarray(parameters.weights)
        super().__init__(traced_game, parameters._replace(weights=weights), xp=NUMPY)

    def call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """The program is kept for the game, so `function` must compare equal at the next solve."""
        leaves, structure = jax.tree.flatten(inputs)
        key = function, self._is_frozen, structure, *map(np.shape, leaves)
        if (bound := self._bound.get(key)) is None:
            game_key = "staged", self.parameters.weights is None, *key
            staged = self.traced_game.cached(game_key, partial(self._staged, function, inputs))
            bound = self._bound[key] = staged.bind(self.parameters)
        return bound(*leaves)

    def evaluate(self, x: Any, y: Any, total: Any = None) -> Values:
        return self.call(System.evaluate, x, y, total)

    def _staged(self, function: Callable[..., Any], inputs: Any) -> Staged:
        traced_game, is_frozen, dtype = self.traced_game, self._is_frozen, self.dtype

        def of_parameters(parameters: Parameters, *inputs: Any) -> Any:
            system = System(traced_game, parameters)
            return function(system.as_players_see_it() if is_frozen else system, *inputs)

        def outline(leaf: Any) -> jax.ShapeDtypeStruct:
            array = np.asarray(leaf)
            return jax.ShapeDtypeStruct(
                array.shape, dtype if array.dtype.kind == "f" else array.dtype
            )

        return Staged(of_parameters, self.parameters, jax.tree.map(outline, inputs))

    def _domains(self) -> Domains:
        return _HostDomains(self)

    def _rollout(self, x: Any) -> Any:
        return self.call(System._rollout, x)


@dataclasses.dataclass(frozen=True)
class _Table:
    program: Program

    def __call__(self, system: System) -> Any:
        return self.program(system.parameters)


@dataclasses.dataclass(frozen=True)
class _DomainMethod:
    name: str

    def __call__(self, system: System, vector: Any) -> Any:
        return getattr(system.domains, self.name)(vector)


@dataclasses.dataclass(frozen=True, eq=False)
class HostProjection:
    """The product with the projection's Jacobian at `source`, for a vector or a matrix's rows."""

    system: System
    source: np.ndarray

    def __call__(self, vectors: Any) -> Any:
        return self.system.call(_projection_product, self.source, vectors)


def _projection_product(system: System, source: Any, vectors: Any) -> Any:
    product = system.domains.linearised_projection(source)[1]
    return product(vectors) if vectors.ndim == 1 else jax.vmap(product)(vectors)


class _HostDomains(Domains):
    """Boxes need no tracing."""

    def __init__(self, system: HostSystem) -> None:
        self._system = system
        super().__init__(system.traced_game, system.parameters)
        self._is_box = not self.has_projection and not self.on_simplex.any()

    @cached_property
    def bounded(self) -> Bounded:
        return super().bounded

    @cached_property
    def is_valid(self) -> Any:
        return super().is_valid

    def pooled(self, sizes: Any) -> Any:
        if not self._variable_layout.has_blocks:
            return super().pooled(sizes)
        return self._system.call(_DomainMethod("pooled"), sizes)

    def project(self, x: Any) -> Any:
        return self._system.call(_DomainMethod("project"), x) if self.has_projection else x

    def linearised_projection(self, source: Any) -> tuple[Any, Callable[[Any], Any]]:
        return self.project(source), HostProjection(self._system, source)

    def keep(self, x: Any) -> Any:
        if self._is_box:
            return NUMPY.clip(x, self.lower, self.upper)
        return self._system.call(_DomainMethod("keep"), x)

    def _table(self, source: Program | Captured) -> Any:
        if isinstance(source, Program):
            return self._system.call(_Table(source))
        return np.asarray(source(self._parameters))
