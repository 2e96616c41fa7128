"""A trajectory game's agents as the functions of one stage, which feedback needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._builders.agent import Member, Situation, StageFunction
from gnep_jax._common.arrays import as_floats
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._model.entry import spans
from gnep_jax._model.game import Feedback
from gnep_jax._model.sets import Box


def refuse_inequalities(members: Sequence[Member], shared: StageFunction | None) -> None:
    """A limit on the states would narrow the choices of earlier stages, and of the rivals."""
    found = [] if shared is None else [shared.what]
    for member in members:
        if "ineq" in member.functions:
            found.append(member.functions["ineq"].what)
        if _has_a_bound(member.agent.state_domain or Box()):
            found.append(f"The `state_domain` of {member.who}")
    if found:
        raise ValueError(
            f"{found[0]} cannot be used with feedback=True, which takes only bounds on the "
            "controls. Use `control_domain`, add a smooth penalty to `stage_cost`, or drop "
            "`feedback` for an open-loop equilibrium, which takes any constraint."
        )


def equal_states(members: Sequence[Member], states: Any) -> str:
    """For `Situation.equal`. Only coupled agents can hold copies of one state."""
    values = np.concatenate([np.ravel(states[member.key]) for member in members])
    may_copy = np.repeat([m.agent.coupled for m in members], [m.states for m in members])
    if values.shape != may_copy.shape:
        raise ValueError("`plant` must return a state of the right size for each agent.")
    is_equal = (values[:, None] == values) & may_copy[:, None] & may_copy
    return " ".join(map(str, (is_equal | np.eye(len(values), dtype=bool)).argmax(axis=1)))


def by_stage(
    members: Sequence[Member],
    assemble: Callable[[Sequence[Any]], Any],
    situation: Callable[[Any], Situation],
    horizon: int,
) -> Feedback:
    """`assemble` names a part for each agent, and `situation` reads the game's `args`."""
    state_sizes = tuple(member.states for member in members)
    control_sizes = tuple(member.controls for member in members)

    def by_agent(vector: Array, sizes: tuple[int, ...]) -> Any:
        return assemble([vector[span] for span in spans(sizes)])

    def initial_state(args: Any) -> Array:
        now = situation(args)
        state = jnp.concatenate([now.states[member.key] for member in members])
        return state if now.equal is None else state[np.array(now.equal.split(), int)]

    def dynamics(stage: Array, state: Array, control: Array, args: Any) -> Array:
        now, inputs = (
            situation(args),
            (by_agent(state, state_sizes), by_agent(control, control_sizes)),
        )
        return jnp.concatenate([m.advance(now.time + stage, now.args, *inputs) for m in members])

    def costs(name: str, stage: Any, args: Any, *inputs: Any) -> Array:
        now, functions = situation(args), [member.functions.get(name) for member in members]
        values = [f(now.time + stage, now.args, *inputs) if f else 0.0 for f in functions]
        return jnp.stack([jnp.reshape(value, ()) for value in values])

    def stage_costs(stage: Array, state: Array, control: Array, args: Any) -> Array:
        inputs = by_agent(state, state_sizes), by_agent(control, control_sizes)
        return costs("stage_cost", stage, args, *inputs)

    def terminal_costs(state: Array, args: Any) -> Array:
        return costs("terminal_cost", horizon, args, by_agent(state, state_sizes))

    return Feedback(
        state_sizes,
        control_sizes,
        initial_state,
        dynamics,
        stage_costs,
        terminal_costs,
        tuple(bool(member.agent.coupled) for member in members),
    )


def _has_a_bound(box: Box) -> bool:
    return any(
        callable(side) or is_traced(side) or np.isfinite(as_floats(side, "A bound")).any()
        for side in (box.lower, box.upper)
    )
