"""Trace a trajectory game's discount, and with feedback the functions of one stage."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gnep_jax._jaxpr.held import holds
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.copies import originals
from gnep_jax._kkt.recorder import Recorder
from gnep_jax._kkt.traced_game import Program, TracedFeedback, TracedGame
from gnep_jax._model.aliases import Function
from gnep_jax._model.game import Game, Stages
from gnep_jax._model.signatures import ModelError

_STAGE = jax.ShapeDtypeStruct((), np.int32)


def with_stages(traced_game: TracedGame, game: Game, recorder: Recorder) -> TracedGame:
    """`traced_game`, with whichever of those `game` has."""
    if not isinstance(stages := game._structure, Stages):
        return traced_game
    if stages.discount is not None:
        discount = _record(recorder, lambda args: stages.discount, "The discount")
        traced_game = dataclasses.replace(traced_game, discount=discount)
    if (feedback := stages.feedback) is None:
        _refuse_underflow(stages, recorder.dtype)
        return traced_game
    for program in traced_game.programs():
        if holds(program.function):
            raise ModelError(
                f"{program.what} takes a value as given, by stop_gradient. With feedback=True each "
                "agent foresees all that its controls do. Remove it, or drop `feedback`."
            )
    state = recorder.floats((sum(feedback.state_sizes),))
    control = recorder.floats((sum(feedback.control_sizes),))
    initial_state = _record(recorder, feedback.initial_state, "The initial state")
    dynamics = _record(recorder, feedback.dynamics, "The dynamics", _STAGE, state, control)
    may_copy = np.repeat(feedback.coupled, feedback.state_sizes)
    traced = TracedFeedback(
        feedback.state_sizes,
        feedback.control_sizes,
        originals(recorder, initial_state, dynamics, may_copy, len(stages.variables)),
        initial_state,
        dynamics,
        _record(recorder, feedback.stage_costs, "A stage cost", _STAGE, state, control),
        _record(recorder, feedback.terminal_costs, "A terminal cost", state),
    )
    return dataclasses.replace(traced_game, feedback=traced)


def _refuse_underflow(stages: Stages, dtype: np.dtype) -> None:
    """Open-loop conditions are in present values. Near underflow, any late controls meet them."""
    if stages.discount is None or is_traced(stages.discount):
        return
    least = float(np.finfo(dtype).tiny) ** 0.6
    if stages.discount ** len(stages.variables) < least:
        raise ModelError(
            f"With discount={stages.discount:g}, the last stages count less than {least:.0e} times "
            f"the first, which an open-loop game cannot resolve in {dtype}. Shorten `horizon` to "
            f"at most {int(np.log(least) / np.log(stages.discount))}."
        )


def _record(recorder: Recorder, function: Function, what: str, *inputs: Any) -> Program:
    def call(extra: tuple[Any, ...], *values: Array) -> Array:
        return recorder.real(function(*values, *(extra or (None,))), what)

    # The recorder tells by a signature whether to pass `args`.
    signature = (lambda args: None) if recorder.signature.is_given else (lambda: None)
    return recorder.record(signature, (), what, inputs, call, of_x=True)
