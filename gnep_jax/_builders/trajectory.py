"""Dynamic games, open-loop or with feedback."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.staged import Staged
from gnep_jax._builders.agent import Agent, Member, Situation, StageFunction
from gnep_jax._builders.data import of_x
from gnep_jax._builders.feedback import by_stage, equal_states, refuse_inequalities
from gnep_jax._builders.gains import gains_at
from gnep_jax._common.arithmetic import standard
from gnep_jax._common.arrays import as_floats, float_dtype, namespace, whole_number
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.layout import Layout
from gnep_jax._kkt.tracing import refuse_edits
from gnep_jax._model.aliases import ByPlayer, Function, Point, PyTree, Scalar
from gnep_jax._model.game import Game, Stages
from gnep_jax._model.leaves import separate
from gnep_jax._model.players import Player
from gnep_jax._model.sets import Box
from gnep_jax._model.signatures import ModelError
from gnep_jax._results.solution import Solution
from gnep_jax._solve import solve


class ClosedLoop(NamedTuple):
    """What a receding horizon did: `states` has one more stage than `controls`.

    >>> scene = gnep.problems.crossing(2, horizon=5)
    >>> run = scene.game.receding_horizon(3, args=scene.args)
    >>> print(run.states[0].shape, run.controls[0].shape, run.solutions.converged.all())
    (4, 4) (3, 2) True
    """

    states: ByPlayer
    controls: ByPlayer
    solutions: Solution  # the plan made at each step

    def __repr__(self) -> str:
        return f"ClosedLoop of `states`, `controls` and {self.solutions!r}"


@jax.tree_util.register_static
class TrajectoryGame(Game):
    """Agents who steer their states over `horizon` stages, solved in time linear in that.

    An agent's entry of `x` has a row for each stage: its control, then the state that follows.
    The default start, `x0=0`, stands for the trajectories that zero controls lead to.

    Args:
        agents: a list of `Agent`, or a dict by name.
        shared_ineq: `shared_ineq(states, controls) <= 0` at each stage, on the controls and the
            states that they lead to.
        time_varying: every function takes the stage's number first, as in `dynamics(t, z, u)`.
        discount: stage t's cost counts `discount**t`, and the terminal cost `discount**horizon`.
        feedback: each control is a function of all agents' current states, as in a Markov perfect
            equilibrium. Only controls may then be bounded. By default the game is open-loop: each
            agent commits to all its controls at the start.

    >>> cart = gnep.Agent(
    ...     lambda z, u: z + u, lambda z, u: u[0] @ u[0], [3.0], control_size=1,
    ...     terminal_cost=lambda z: z[0] @ z[0],
    ... )
    >>> game = gnep.TrajectoryGame([cart], horizon=2)
    >>> print(game.states(gnep.solve(game))[0].ravel().round(6))
    [3. 2. 1.]
    """

    # Games that were pickled before these existed lack them.
    _discount: Any = None  # None stands for 1
    _feedback = False

    def __init__(
        self,
        agents: Sequence[Agent] | Mapping[str, Agent],
        horizon: int,
        *,
        shared_ineq: Function | None = None,
        time_varying: bool = False,
        discount: Scalar = 1.0,
        feedback: bool = False,
    ) -> None:
        if not isinstance(feedback, bool | np.bool_):
            raise TypeError(f"`feedback` must be True or False, not {feedback!r:.60}.")
        self._feedback, self._discount = bool(feedback), _checked_discount(discount)
        self._horizon = whole_number(horizon, "`horizon`")
        self._time_varying = time_varying
        self._named = isinstance(agents, Mapping)
        keyed = agents.items() if isinstance(agents, Mapping) else enumerate(agents)
        self._members = [Member(agent, key, time_varying) for key, agent in keyed]
        self._shared = None
        if shared_ineq is not None:
            inputs = ("states", "controls")
            self._shared = StageFunction(shared_ineq, inputs, time_varying, "The `shared_ineq`")
        if feedback:
            refuse_inequalities(self._members, self._shared)
        self._build(replanning=False)

    @property
    def horizon(self) -> int:
        """The number of stages."""
        return self._horizon

    def controls(self, x: Point | Solution) -> ByPlayer:
        """Each agent's controls, of shape `(horizon, control_size)`, from `x` or a solution.

        >>> game = gnep.problems.crossing(2, horizon=5).game
        >>> game.controls(np.zeros(game.size))[0].shape
        (5, 2)
        """
        return self._columns(self._structured(x))[0]

    def states(self, x: Point | Solution, args: PyTree = None) -> ByPlayer:
        """Each agent's states, of shape `(horizon + 1, state_size)`, the initial one first.

        >>> scene = gnep.problems.crossing(2, horizon=5)
        >>> scene.game.states(np.zeros(scene.game.size), scene.args)[0].shape
        (6, 4)
        """
        return self._with_first(self._situation(args).states, self._columns(self._structured(x))[1])

    def gains(self, sol: Solution, args: PyTree = None) -> ByPlayer:
        """With feedback, `gains[i][j]`: the derivative of agent i's control in agent j's state.

        Its shape is `(horizon, controls of i, states of j)`. A control that a bound holds has
        gains of 0. For a state that several agents copy, add up the gains in the copies.

        >>> cart = gnep.Agent(
        ...     lambda z, u: z + u, lambda z, u: u[0] @ u[0], [3.0], control_size=1,
        ...     terminal_cost=lambda z: z[0] @ z[0],
        ... )
        >>> game = gnep.TrajectoryGame([cart], horizon=2, feedback=True)
        >>> print(game.gains(gnep.solve(game))[0][0].ravel().round(4))
        [-0.3333 -0.5   ]
        """
        if not self._feedback:
            raise ValueError(
                "This game is open-loop, so its controls do not respond to the states. Build it "
                "with feedback=True."
            )
        return self._assemble([self._assemble(row) for row in gains_at(self, sol, args)])

    def rollout(self, controls: Point = 0, args: PyTree = None) -> ByPlayer:
        """The `x` that these controls lead to: one number for all, or an array for each agent.

        >>> scene = gnep.problems.crossing(2, horizon=5)
        >>> scene.game.rollout(0, scene.args)[0].shape
        (5, 6)
        """
        self._check_data(args, only="dynamics")
        given: Any = controls
        if (by_agent := self._variable_layout.in_order(given, "`controls`")) is not given:
            given = self._assemble(by_agent)
        same = not isinstance(given, Mapping | tuple | list)
        tables = [
            jnp.broadcast_to(
                as_floats(given if same else given[m.key], f"`controls` of {m.who}"),
                (self.horizon, m.controls),
            )
            for m in self._members
        ]
        return self._roll(self._situation(args), self._assemble(tables))

    def shift(self, sol: Solution) -> Solution:
        """A plan and its multipliers one stage later, the last repeated: a start for replanning.

        >>> scene = gnep.problems.crossing(2, horizon=5)
        >>> sol = gnep.solve(scene.game, args=scene.args)
        >>> bool((scene.game.shift(sol).x[0][0] == sol.x[0][1]).all())
        True
        """
        layout = sol._layout
        if layout.variable_layout != self._variable_layout:
            raise ValueError("`sol` is not a solution of this game.")
        variables, constraints = _one_stage_later(layout, self.horizon)
        xp = namespace(sol)
        flat = xp.asarray(sol.flat)[..., variables]
        multipliers = xp.asarray(sol._multipliers)[..., constraints]
        return dataclasses.replace(sol, flat=flat, _multipliers=multipliers)

    def receding_horizon(
        self, steps: int, *, args: PyTree = None, plant: Function | None = None, **options: Any
    ) -> ClosedLoop:
        """Plan, apply the first controls, shift the plan for a warm start, and repeat.

        Args:
            steps: how many times.
            plant: `plant(t, states, controls)`, the states that really follow. The default is the
                agents' own dynamics.
            options: passed to `solve`.

        A plan that did not converge is applied all the same, as the best there is, and the next
        starts afresh: check `solutions.converged`. Time runs on, so data indexed by it needs
        `steps + horizon - 1` items.

        >>> cart = gnep.Agent(lambda z, u: z + u, lambda z, u: (u[0] - 1) ** 2, 0, control_size=1)
        >>> print(gnep.TrajectoryGame([cart], 2).receding_horizon(3).states[0].ravel().round(6))
        [0. 1. 2. 3.]
        """
        now, guess = self._situation(args), options.pop("x0", None)
        self._check_data(args, whole_number(steps, "`steps`"))
        if not self._replanner._traces:
            refuse_edits(self, args)
        states, controls, plans = [jax.device_get(now.states)], [], []
        advance = self._stepper(args, states[0]) if plant is None else plant
        for time in range(steps):
            equal = equal_states(self._members, states[-1]) if self._feedback else None
            now = Situation(states[-1], time, args, equal)
            plans.append(solve(self._replanner, guess, args=now, **options))
            plans[-1] = plan = plans[-1]._in_numpy()
            controls.append(jax.tree.map(lambda table: table[0], self.controls(plan)))
            following = advance(time, now.states, controls[-1])
            states.append(
                self._assemble([as_floats(following[m.key], "`plant`") for m in self._members])
            )
            guess = self.shift(plan) if plan.converged else None

        def stack(records: list[Any]) -> Any:
            return self._assemble([np.stack([r[m.key] for r in records]) for m in self._members])

        return ClosedLoop(
            stack(states), stack(controls), jax.tree.map(lambda *a: np.stack(a), *plans)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_replanner"}

    @cached_property
    def _replanner(self) -> TrajectoryGame:
        """The same game with a `Situation` as its args, so that new states compile nothing."""
        twin = copy.copy(self)
        twin._build(replanning=True)
        return twin

    def _stepper(self, args: PyTree, states: Any) -> Function:
        """The agents' own dynamics, traced once: JAX would dispatch each operation at each step."""
        signature, arrays = separate(args)

        def advance(arrays: Any, time: Array, states: Any, controls: Any) -> Any:
            return self._advance(time, signature.fill(arrays), states, controls)

        controls = self._assemble([np.zeros(m.controls, float_dtype()) for m in self._members])
        bound = Staged(advance, arrays, (0, states, controls)).bind(arrays)
        return lambda *inputs: bound(*jax.tree.leaves(inputs))

    def _build(self, replanning: bool) -> None:
        situation = (lambda now: now) if replanning else self._situation
        users: list[Member | StageFunction] = [*self._members, *filter(None, [self._shared])]
        needs_args = replanning or any(user.needs_args for user in users)

        def bind(function: Function, *first: Any) -> Function:
            return of_x(lambda x, args: function(*first, x, situation(args)), needs_args)

        def args_of(args: Any) -> Any:
            return args.args if replanning else args

        def coast(x: Any, now: Situation) -> Any:
            if not replanning:  # This is traced once for each signature of `args`.
                self._check_data(now.args)
            return self._roll(now, self._columns(x)[0])

        players = [
            Player(
                bind(self._cost, m),
                (self.horizon, m.controls + m.states),
                ineq=bind(self._limits, m.functions["ineq"]) if "ineq" in m.functions else None,
                eq=bind(self._defects, m),
                domain=Box(m.bound("lower", args_of), m.bound("upper", args_of)),
            )
            for m in self._members
        ]
        shared = None if self._shared is None else bind(self._limits, self._shared)
        super().__init__(self._assemble(players), shared_ineq=shared)
        stages = np.concatenate(self._variable_layout.split(np.arange(self.size)), axis=1)
        feedback = None
        if self._feedback:
            feedback = by_stage(self._members, self._assemble, situation, self.horizon)
        self._structure = Stages(stages, bind(coast), self._discount, feedback)

    @standard
    def _check_data(self, args: PyTree, plans: int = 1, only: str | None = None) -> None:
        """Refuse data that is too short for `plans` plans, each made one stage later."""
        if not self._time_varying:
            return
        states, controls = (
            self._assemble([np.zeros(getattr(m, size)) for m in self._members])
            for size in ("states", "controls")
        )
        times = np.arange(self.horizon + plans - 1)
        for m in self._members:
            uses = {
                "dynamics": (
                    times,
                    states[m.key],
                    controls if m.agent.coupled else controls[m.key],
                ),
                "terminal_cost": (self.horizon + np.arange(plans), states),
            }
            for name, function in m.functions.items():
                when, *inputs = uses.get(name, (times, states, controls))
                if only in (None, name):
                    function.check_reach(when, args, *inputs)
        if self._shared is not None and only is None:
            self._shared.check_reach(times, args, states, controls)

    def _assemble(self, parts: Sequence[Any]) -> Any:
        if self._named:
            return {member.key: part for member, part in zip(self._members, parts, strict=True)}
        return tuple(parts)

    def _structured(self, x: Any) -> Any:
        return (
            x.x
            if isinstance(x, Solution)
            else self.unflatten(self._variable_layout.flatten(x, "`x`"))
        )

    def _situation(self, args: Any) -> Situation:
        return Situation(self._assemble([m.initial_state(args) for m in self._members]), 0, args)

    def _columns(self, x: Any) -> tuple[Any, Any]:
        controls = [x[m.key][..., : m.controls] for m in self._members]
        following = [x[m.key][..., m.controls :] for m in self._members]
        return self._assemble(controls), self._assemble(following)

    def _with_first(self, first: Any, following: Any) -> Any:
        tables = [(first[m.key], following[m.key]) for m in self._members]
        return self._assemble(
            [jnp.concatenate([jnp.broadcast_to(a, b[..., :1, :].shape), b], -2) for a, b in tables]
        )

    def _stages(self, x: Any, now: Situation) -> tuple[Any, Any, Any]:
        """The states before each stage, its controls, and the states after it."""
        controls, following = self._columns(x)
        states = self._with_first(now.states, following)
        return jax.tree.map(lambda table: table[:-1], states), controls, following

    def _cost(self, member: Member, x: Any, now: Situation) -> Any:
        before, controls, after = self._stages(x, now)
        stage, terminal = member.functions["stage_cost"], member.functions.get("terminal_cost")
        terms = [(stage, stage.over_stages(now, self.horizon, before, controls), self.horizon)]
        if terminal is not None:
            last = jax.tree.map(lambda table: table[-1], after)
            terms.append((terminal, terminal(now.time + self.horizon, now.args, last), 1))
        for function, values, count in terms:
            if np.size(values) != count:
                raise ModelError(f"{function.what} must return a scalar. Sum it to one number.")
        if self._discount is None:
            return sum(jnp.sum(values) for _, values, _ in terms)
        by_time = jnp.concatenate([jnp.ravel(values) for _, values, _ in terms])
        return jnp.sum(by_time * self._discount ** np.arange(len(by_time), dtype=float_dtype()))

    def _limits(self, function: StageFunction, x: Any, now: Situation) -> Any:
        controls, following = self._columns(x)
        return function.over_stages(now, self.horizon, following, controls)

    def _defects(self, member: Member, x: Any, now: Situation) -> Array:
        before, controls, after = self._stages(x, now)
        advance = jax.vmap(lambda time, *stage: member.advance(time, now.args, *stage))
        return after[member.key] - advance(now.time + jnp.arange(self.horizon), before, controls)

    @standard
    def _advance(self, time: Any, args: Any, states: Any, controls: Any) -> Any:
        following = [m.advance(time, args, states, controls) for m in self._members]
        return self._assemble([state.astype(float_dtype()) for state in following])

    @standard
    def _roll(self, now: Situation, controls: Any) -> Any:
        def stage(states: Any, inputs: tuple[Array, Any]) -> tuple[Any, Any]:
            return (self._advance(inputs[0], now.args, states, inputs[1]),) * 2

        _, following = jax.lax.scan(
            stage, now.states, (now.time + jnp.arange(self.horizon), controls)
        )
        return self._assemble(
            [jnp.hstack([controls[m.key], following[m.key]]) for m in self._members]
        )


def _checked_discount(discount: Any) -> Any:
    """A float or a traced number, or None for 1."""
    value = as_floats(discount, "`discount`")
    if value.ndim == 0 and is_traced(value):
        return value
    if value.ndim or not 0 < value <= 1:
        raise ValueError(
            f"`discount` must be one number above 0 and at most 1, not {discount!r:.60}. For an "
            "interest rate r, it is 1 / (1 + r)."
        )
    return None if discount == 1 else float(discount)


@lru_cache(8)
def _one_stage_later(layout: Layout, horizon: int) -> list[np.ndarray]:
    """The indices that move the variables, and the constraints, up by one stage."""
    order = np.arange(layout.constraints.size)
    later = np.minimum(np.arange(horizon) + 1, horizon - 1)
    constraints = [t for k in range(len(layout.blocks)) for _, t in layout.cut(order, k)]
    variables = layout.variable_layout.split(np.arange(layout.variable_layout.size))
    return [
        np.concatenate([table.reshape(horizon, -1)[later].ravel() for table in tables])
        for tables in (variables, constraints)
    ]
