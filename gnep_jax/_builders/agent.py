"""One player of a trajectory game, and its functions stacked over the stages."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._builders.data import value_of
from gnep_jax._common.arrays import as_floats, namespace, whole_number
from gnep_jax._jaxpr.overruns import find_overrun
from gnep_jax._jaxpr.traced import trace
from gnep_jax._model.aliases import Data, Function, PyTree
from gnep_jax._model.leaves import separate
from gnep_jax._model.sets import Box, fit
from gnep_jax._model.signatures import ModelError, blame, takes_args


@dataclass(frozen=True, eq=False)
class Agent:
    """A player of a `TrajectoryGame`, who steers its own state.

    `states` and `controls` hold every agent's vector at one stage, as a tuple or by name. A
    function with one more required parameter also receives `args`.

    Args:
        dynamics: `dynamics(state, control)`, the agent's next state.
        stage_cost: `stage_cost(states, controls)`, added up over the stages.
        initial_state: a vector, or a function of `args` that returns one.
        state_size: the length of that vector. It is needed only for a function.
        control_size: the length of a control.
        terminal_cost: `terminal_cost(states)`, on the last states.
        ineq: `ineq(states, controls) <= 0` at each stage, on the controls and the states that
            they lead to.
        state_domain, control_domain: a `Box` that holds at every stage.
        coupled: pass all agents' controls to `dynamics`. To model a state that everyone moves,
            give each agent a copy of it.

    >>> cart = gnep.Agent(lambda z, u: z + u, lambda z, u: u[0] @ u[0], [1.0], control_size=1)
    >>> gnep.TrajectoryGame([cart], horizon=5).size
    10
    """

    dynamics: Function
    stage_cost: Function
    initial_state: Data
    _: KW_ONLY
    control_size: int
    state_size: int | None = None
    terminal_cost: Function | None = None
    ineq: Function | None = None
    state_domain: Box | None = None
    control_domain: Box | None = None
    coupled: bool = False


class Situation(NamedTuple):
    """Where a plan starts from."""

    states: Any  # in the structure of x
    time: Any
    args: Any
    # With feedback: for each entry of the states, the number of the first that equals it. As text
    # it is fixed in a trace, which can then tell the copies of a state.
    equal: str | None = None


class StageFunction:
    """A user's function of one stage, with its time and `args` supplied if it takes them."""

    def __init__(self, function: Function, inputs: tuple[str, ...], timed: bool, what: str) -> None:
        self.function, self.timed, self.what = function, timed, what
        self.needs_args = takes_args(function, ("t",) * timed + inputs, what)

    def __call__(self, time: Any, args: Any, *inputs: Any) -> Any:
        with blame(self.what):
            return self.function(*(time,) * self.timed, *inputs, *(args,) * self.needs_args)

    def over_stages(self, now: Situation, horizon: int, *inputs: Any) -> Any:
        times = now.time + jnp.arange(horizon)
        return jax.vmap(lambda time, *stage: self(time, now.args, *stage))(times, *inputs)

    def check_reach(self, times: np.ndarray, args: PyTree, *inputs: Any) -> None:
        """Refuse data that ends before the last of `times`: JAX would repeat its last item."""
        signature, _ = separate(args)

        def call(time: Array, arrays: list[Array], *inputs: Any) -> Any:
            return self(time, signature.fill(arrays), *inputs)

        if overrun := find_overrun(trace(call, times[0], signature.shapes(), *inputs), times):
            raise ModelError(
                f"{self.what} reads past the end of an array of length {overrun.length} at time "
                f"{overrun.at}, and time runs to {times[-1]}. Give data for each time, or hold "
                f"the last value with jnp.minimum(t, {overrun.length - 1})."
            )


class Member:
    """An agent, checked. Its variables are a row for each stage: a control, then the next state."""

    def __init__(self, agent: Agent, key: str | int, timed: bool) -> None:
        self.who = who = f"agent {key!r}"
        if not isinstance(agent, Agent):
            raise TypeError(f"The {who} is a {type(agent).__name__}. Make it a gnep.Agent.")
        self.agent, self.key = agent, key
        self.controls = whole_number(agent.control_size, f"The `control_size` of {who}")
        size = agent.state_size
        if size is None and callable(agent.initial_state):
            raise ValueError(
                f"Give the `state_size` of {who}, whose `initial_state` is a function."
            )
        if size is None:
            size = as_floats(agent.initial_state, f"The `initial_state` of {who}").size
        self.states = whole_number(size, f"The `state_size` of {who}")
        both = ("states", "controls")
        signatures = {
            "dynamics": ("state", "control"),
            "stage_cost": both,
            "terminal_cost": ("states",),
            "ineq": both,
        }
        self.functions = {
            name: StageFunction(getattr(agent, name), inputs, timed, f"The `{name}` of {who}")
            for name, inputs in signatures.items()
            if getattr(agent, name) is not None or name in ("dynamics", "stage_cost")
        }
        for box in (agent.state_domain, agent.control_domain):
            if not isinstance(box, Box | None):
                raise TypeError(
                    f"The domains of {who} must be gnep.Box. Put other limits in `ineq`."
                )

    @property
    def needs_args(self) -> bool:
        uses = [function.needs_args for function in self.functions.values()]
        return any(uses) or callable(self.agent.initial_state)

    def initial_state(self, args: Any) -> Array:
        what = f"The `initial_state` of {self.who}"
        if callable(self.agent.initial_state) and args is None:
            raise ModelError(f"{what} takes `args`, but none was given. Pass args=....")
        return self._as_state(as_floats(value_of(self.agent.initial_state, args), what), what)

    def advance(self, time: Any, args: Any, states: Any, controls: Any) -> Array:
        dynamics = self.functions["dynamics"]
        control = controls if self.agent.coupled else controls[self.key]
        return self._as_state(dynamics(time, args, states[self.key], control), dynamics.what)

    def bound(self, side: str, args_of: Function) -> Any:
        """One side of the box on a row of variables: an array, or a function of the game's args."""
        boxes = (self.agent.control_domain or Box(), self.agent.state_domain or Box())
        given = [getattr(box, side) for box in boxes]

        def row(args: Any) -> Any:
            what, parts = f"The {side} bound of {self.who}", []
            for value, size in zip(given, (self.controls, self.states), strict=True):
                array = as_floats(value_of(value, args), what)
                array = array.reshape(fit(array, None, (size,), what))
                parts.append(namespace(array).broadcast_to(array, (size,)))
            return namespace(parts).concatenate(parts)

        return (lambda args: row(args_of(args))) if any(map(callable, given)) else row(None)

    def _as_state(self, value: Any, what: str) -> Array:
        array = jnp.asarray(value)
        if array.size != self.states:
            raise ModelError(
                f"{what} has shape {np.shape(array)}, but a state has {self.states} numbers."
            )
        return array.reshape(self.states)
