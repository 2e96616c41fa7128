"""Find a game's traced form for today's `args`, tracing it if this is their first use."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._common.arithmetic import standard
from gnep_jax._common.arrays import float_dtype
from gnep_jax._common.progress import waiting
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.readings import Edit, Reading, edited
from gnep_jax._kkt.recorder import Recorder
from gnep_jax._kkt.sharing import shared
from gnep_jax._kkt.trace_game import trace_game
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._model.aliases import PyTree, Weights
from gnep_jax._model.game import Game, Stages
from gnep_jax._model.leaves import Signature, separate
from gnep_jax._model.signatures import ModelError


class _Key(NamedTuple):
    signature: Signature
    variational: bool
    dtype: np.dtype


class _Trace(NamedTuple):
    key: _Key
    traced_game: TracedGame
    captured: tuple[Any, ...]
    readings: dict[str, Reading]  # by the name of the function


def checked_game(game: Any) -> Game:
    if not isinstance(game, Game):
        raise TypeError(f"`game` must be a gnep.Game, but it is a {type(game).__name__}.")
    return game


def refuse_leaders(game: Any, name: str, remedy: str) -> None:
    if checked_game(game)._variable_layout.leaders:
        raise TypeError(
            f"`{name}` treats each player as if the others stood still, but in a StackelbergGame "
            f"the followers respond to the leaders. {remedy}"
        )


def refuse_feedback(game: Game, name: str, remedy: str) -> None:
    """For a function that knows only the open-loop conditions of a trajectory game."""
    if isinstance(stages := checked_game(game)._structure, Stages) and stages.feedback:
        raise ValueError(
            f"`{name}` takes the rivals' variables as fixed, but with feedback=True they respond "
            f"to the states. {remedy}"
        )


def trace(
    game: Game, args: PyTree = None, variational: bool = True, weights: Weights | None = None
) -> tuple[TracedGame, Parameters]:
    """The game's form, traced once for each signature of `args`, and today's parameters."""
    signature, arrays = separate(args, checked_game(game)._variable_layout.keys)
    key = signature, bool(variational), float_dtype()  # equals a _Key, and is quicker to make
    found = game._traces.get(key) or _add(game, _Key(*key))
    if weights is not None:
        weights = _checked_weights(game, weights, variational)
    return found.traced_game, Parameters(arrays, found.captured, weights)


def refuse_edits(game: Game, args: PyTree) -> None:
    """Raise if the game would now read other values than at its first solve."""
    signature = separate(args)[0]
    if (first := _first(game, signature)) and (edits := _edits(game, first, signature)):
        raise edited(next(iter(edits)))


@waiting()
def _add(game: Game, key: _Key) -> _Trace:
    signature, edits = key.signature, {}
    if first := _first(game, signature):
        edits = _edits(game, first, signature)
        # Other text or containers may lead a function to other values that merely look the same.
        before = first.key.signature
        if edits and (before.structure, before.fixed) != (signature.structure, signature.fixed):
            raise edited(next(iter(edits)))
    found = _record(game, key, edits)
    if is_traced(found.captured):
        return found
    with jax.enable_x64(key.dtype == np.float64):
        traced_game, captured = standard(shared)(found.traced_game, found.captured)
    found = found._replace(traced_game=traced_game, captured=captured)
    # An edit to an object in `args` needs no compiling if the functions do not read that part.
    for known in list(game._traces.values()) if signature.objects else ():
        if _is_repeat(found, known):
            game._traces.pop(known.key, None)
            found = known._replace(key=key)
            break
    game._traces[key] = found
    return found


@standard
def _record(game: Game, key: _Key, edits: dict[str, Edit]) -> _Trace:
    with jax.enable_x64(key.dtype == np.float64):
        recorder = Recorder(game._variable_layout, key.signature, edits)
        traced_game = trace_game(game, recorder, key.variational)
    return _Trace(key, traced_game, tuple(recorder.captured), recorder.readings)


def _first(game: Game, signature: Signature) -> _Trace | None:
    code = signature.code
    return next((t for t in list(game._traces.values()) if t.key.signature.code == code), None)


def _edits(game: Game, first: _Trace, signature: Signature) -> dict[str, Edit]:
    """The functions that no longer trace as they first did."""
    # Today's objects hold what the first ones did, which may have been edited since.
    key = first.key._replace(signature=first.key.signature.with_objects(signature.objects))
    try:
        now = _record(game, key, {}).readings
    except ModelError as error:
        raise edited("A function of the game") from error
    pairs = (
        (what, reading, now.get(what, Reading([]))) for what, reading in first.readings.items()
    )
    return {what: Edit(then, today) for what, then, today in pairs if not then.matches(today)}


def _is_repeat(new: _Trace, old: _Trace) -> bool:
    def outline(trace: _Trace) -> tuple[Any, ...]:
        signature, traced_game = trace.key.signature, trace.traced_game
        objects = [id(leaf.value) for leaf in signature.fixed]
        return (
            objects,
            signature.structure,
            signature.shapes(),
            traced_game.dtype,
            traced_game.layout,
        )

    return outline(new) == outline(old) and all(
        reading.matches(old.readings[what]) for what, reading in new.readings.items()
    )


def _checked_weights(game: Game, weights: Weights, variational: bool) -> Any:
    if not variational:
        raise ValueError(
            "`weights` tie the players' multipliers together and variational=False frees them. "
            "Drop one of the two."
        )
    variables = game._variable_layout
    flat = variables.with_leaders_weights(variables.per_player().flatten(weights, "`weights`"))
    if not is_traced(flat):
        bad = np.flatnonzero(~((flat > 0) & np.isfinite(flat)))
        if bad.size:
            raise ValueError(
                f"`weights` must be positive and finite, but that of "
                f"{variables.who(int(bad[0]))} is {flat[bad[0]]:g}."
            )
    return flat
