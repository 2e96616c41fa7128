"""A game with feedback as its solver sees it: one state z, one control u, and their expansions.

With n states, m controls and N agents, a quadratic c + gᵀy + ½ yᵀHy is kept as the one matrix
[[2c, gᵀ], [g, H]], which acts on (1, y). Its constant c is not used. Here y is a change of (z, u).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._jaxpr.degree import Degree, degrees
from gnep_jax._kkt.shapes import ByVariable, Numbers
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Program
from gnep_jax._model.entry import spans

Table: TypeAlias = Numbers  # with a row for each stage


class Path(NamedTuple):
    """The states need not be those that the controls lead to."""

    states: Table  # (T + 1, n), the initial one first
    controls: Table  # (T, m)


class Stage(NamedTuple):
    """A stage's functions to second order. In an `Expansion` each has a leading axis of stages."""

    costs: Numbers  # (N,)
    following: Numbers  # (n,): the next state, f(z, u)
    quadratics: Numbers  # (N, 1 + n + m, 1 + n + m): of the costs
    transition: Numbers  # (1 + n, 1 + n + m): [[1, 0, 0], [defect, A, B]]
    curvature: Numbers | None  # (n, 1 + n + m, 1 + n + m): ∇²f, or None if f is affine


class Expansion(NamedTuple):
    """The linear-quadratic game around a path."""

    stages: Stage
    terminal_costs: Numbers  # (N,)
    terminal: Numbers  # (N, 1 + n, 1 + n)
    partings: (
        Table | None
    )  # by how much each copy of a state would differ from it, if there are any


class StageGame:
    """The methods that evaluate the game's functions are JAX's. On the host, use `call`.

    If it `merges`, a state that several agents copy is held once. Their difference is beyond any
    control and often unstable, so it would swamp the value functions over a long horizon.
    """

    def __init__(self, system: System, merges: bool = True) -> None:
        traced, stages = system.traced_game.feedback, system.traced_game.stages
        assert traced is not None and stages is not None
        self.system, self.xp, self.traced = system, system.xp, traced
        self.horizon, self.agents = len(stages), len(traced.state_sizes)
        agents = np.arange(self.agents)
        self.owner = np.repeat(agents, traced.control_sizes)  # of each control
        self.holder = np.repeat(agents, traced.state_sizes)  # of each of the agents' states

        # A row of `stages` holds each agent's control and then its next state.
        sizes = np.column_stack([traced.control_sizes, traced.state_sizes]).ravel()
        is_control = np.repeat(np.tile([True, False], self.agents), sizes)
        self.control_places, self.state_places = stages[:, is_control], stages[:, ~is_control]

        copied = traced.originals if merges else np.arange(len(self.holder))
        # z is the agents' states at `kept`, and they are z at `copies`.
        self.kept, self.copies = np.unique(copied, return_inverse=True)
        self.n, self.m = len(self.kept), len(self.owner)

        first, bounded = self.control_places[0], system.traced_game.bounded
        self.lower, self.upper = system.domains.lower[first], system.domains.upper[first]
        self.has_bounds = bounded is None or any(mask.any() for mask in bounded)

    def call(self, method: Callable[..., Any], *inputs: Any) -> Any:
        """`method(self, *inputs)`, which is written in JAX, whatever `xp` is."""
        return self.system.call(_Method(method), *inputs)

    def with_no_derivative(self) -> StageGame:
        parameters = jax.lax.stop_gradient(self.system.parameters)
        return StageGame(System(self.system.traced_game, parameters))

    def path(self, x: ByVariable, initial_state: Numbers) -> Path:
        following = x[self.state_places[:, self.kept]]
        return Path(self.xp.concatenate([initial_state[None], following]), x[self.control_places])

    def flat(self, path: Path) -> ByVariable:
        """The inverse of `path`."""
        return self.by_variable(path.controls, path.states[1:, self.copies])

    def by_variable(self, of_controls: Table, of_states: Table) -> ByVariable:
        """In the order of x, from tables over the controls and over all agents' next states."""
        tables = zip(spans(self.traced.control_sizes), spans(self.traced.state_sizes), strict=True)
        rows = [self.xp.hstack([of_controls[:, u], of_states[:, z]]) for u, z in tables]
        return self.xp.concatenate([table.ravel() for table in rows])

    def by_constraint(self, of_states: Table) -> Numbers:
        """In the order of the constraints, which are the dynamics of each agent in turn."""
        return self.xp.concatenate(
            [of_states[:, z].ravel() for z in spans(self.traced.state_sizes)]
        )

    def weights(self, discount: Numbers) -> Table:
        """βᵗ for t from 0 to T, which turns current values into present ones."""
        return discount ** np.arange(self.horizon + 1, dtype=self.system.dtype)

    def data(self) -> tuple[Numbers, Numbers]:
        """The initial state and the discount."""
        initial_state = jnp.asarray(self.traced.initial_state(self.system.parameters))
        return initial_state[self.kept], self.system.discount()

    def dynamics(self, stage: Numbers, state: Numbers, control: Numbers) -> Numbers:
        following = self.traced.dynamics(self.system.parameters, stage, self._all(state), control)
        return following if self.n == len(self.copies) else following[self.kept]

    def stage_costs(self, stage: Numbers, state: Numbers, control: Numbers) -> Numbers:
        return self.traced.stage_costs(self.system.parameters, stage, self._all(state), control)

    def terminal_costs(self, state: Numbers) -> Numbers:
        return self.traced.terminal_costs(self.system.parameters, self._all(state))

    @property
    def stage_numbers(self) -> np.ndarray:
        return np.arange(self.horizon, dtype=np.int32)

    @property
    def is_linear_quadratic(self) -> bool:
        def find() -> bool:
            costs = _degree(self.traced.stage_costs, 1, 2), _degree(self.traced.terminal_costs, 0)
            return max(costs) <= 2 and _degree(self.traced.dynamics, 1, 2) <= 1

        return self.system.traced_game.cached("is linear-quadratic", find)

    def expand(self, path: Path) -> Expansion:
        inputs = self.stage_numbers, path.states[:-1], path.controls, path.states[1:]
        stages = jax.vmap(self.expand_stage)(*inputs)
        partings = None
        if self.n < len(self.copies):
            parameters, every = self.system.parameters, path.states[:-1, self.copies]
            following = jax.vmap(partial(self.traced.dynamics, parameters))(
                inputs[0], every, path.controls
            )
            states = jnp.vstack([self.traced.initial_state(parameters), following])
            apart = states - states[:, self.kept[self.copies]]
            partings = apart[1:].at[0].add(apart[0])
        return Expansion(stages, *self.expand_terminal(path.states[-1]), partings)

    def expand_stage(
        self, stage: Numbers, state: Numbers, control: Numbers, next_state: Numbers | None = None
    ) -> Stage:
        """Without a `next_state`, the defect f(z, u) - z' is taken as 0."""
        n, y = self.n, jnp.concatenate([state, control])
        costs, *derivatives = _to_second_order(lambda y: self.stage_costs(stage, y[:n], y[n:]), y)

        def dynamics(y: Numbers) -> Numbers:
            return self.dynamics(stage, y[:n], y[n:])

        if _degree(self.traced.dynamics, 1, 2) <= 1:
            (jacobian, following), curvature = _with_jacobian(dynamics)(y), None
        else:
            following, jacobian, hessians = _to_second_order(dynamics, y)
            curvature = jnp.pad(hessians, ((0, 0), (1, 0), (1, 0)))
        defect = jnp.zeros_like(state) if next_state is None else following - next_state
        top = np.eye(1, 1 + len(y), dtype=y.dtype)
        transition = jnp.concatenate([top, jnp.column_stack([defect, jacobian])])
        return Stage(costs, following, _bordered(*derivatives), transition, curvature)

    def expand_terminal(self, state: Numbers) -> tuple[Numbers, Numbers]:
        costs, *derivatives = _to_second_order(self.terminal_costs, state)
        return costs, _bordered(*derivatives)

    def rollout(self, around: Path, gains: Table, defects: Table) -> Path:
        """Follow u = clip(ū + K (z - z̄)), and leave each next state short of f by `defects`."""

        def advance(state: Numbers, row: tuple[Numbers, ...]) -> tuple[Numbers, Any]:
            stage, usual_state, usual_control, gain, defect = row
            control = usual_control + (gain * (state - usual_state)).sum(axis=1)
            if self.has_bounds:
                control = jnp.clip(control, self.lower, self.upper)
            following = self.dynamics(stage, state, control) - defect
            return following, (following, control)

        rows = self.stage_numbers, around.states[:-1], around.controls, gains, defects
        _, (following, controls) = jax.lax.scan(advance, around.states[0], rows)
        return Path(jnp.concatenate([around.states[:1], following]), controls)

    def _all(self, state: Numbers) -> Numbers:
        return state if self.n == len(self.copies) else state[self.copies]


@dataclass(frozen=True)
class _Method:
    """A method of `StageGame` as a function of a system. It compares equal at the next solve."""

    method: Callable[..., Any]

    def __call__(self, system: System, *inputs: Any) -> Any:
        return self.method(StageGame(system), *inputs)


def _degree(program: Program, *places: int) -> float:
    """A bound on its degree in the inputs at `places`, whatever the game's numbers."""
    function = program.function
    inputs = [Degree(int(k in places)) for k in range(len(function.inputs))]
    return degrees(function.reading([Degree(0)] * len(function.constants)), inputs)[0]


def _with_jacobian(function: Callable[[Numbers], Numbers]) -> Callable[[Numbers], Any]:
    return jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)


def _to_second_order(function: Callable[[Numbers], Numbers], y: Numbers) -> tuple[Numbers, ...]:
    """A vector function's value, its Jacobian, and the Hessian of each entry."""

    def first_order(y: Numbers) -> tuple[Numbers, Any]:
        jacobian, value = jax.jacrev(lambda y: (function(y),) * 2, has_aux=True)(y)
        return jacobian, (value, jacobian)

    hessians, (value, jacobian) = jax.jacfwd(first_order, has_aux=True)(y)
    return value, jacobian, hessians


def _bordered(gradients: Numbers, hessians: Numbers) -> Numbers:
    top = jnp.pad(gradients, ((0, 0), (1, 0)))[:, None]
    return jnp.concatenate([top, jnp.concatenate([gradients[:, :, None], hessians], 2)], 1)
