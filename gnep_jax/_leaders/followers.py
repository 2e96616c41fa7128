"""The followers' own game, in which the leaders' variables stand still."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from gnep_jax._common.arrays import namespace
from gnep_jax._jaxpr.traced import trace
from gnep_jax._kkt.layout import Layout
from gnep_jax._kkt.traced_game import (
    Bounded,
    Captured,
    Parameters,
    Program,
    TracedDomain,
    TracedEntry,
    TracedGame,
)
from gnep_jax._model.entry import Entry
from gnep_jax._model.sets import Box
from gnep_jax._model.variable_layout import VariableLayout


def followers_game(game: TracedGame) -> TracedGame:
    """It has the same `x`. Each entry of leaders is a block of fixed variables, with no cost."""
    return game.cached("followers' game", partial(_followers_game, game))


def followers_parameters(game: TracedGame, parameters: Parameters, x: Any) -> Parameters:
    """Those of `followers_game`, with the leaders held where they are in `x`."""
    variables, weights = game.layout.variable_layout, parameters.weights
    if weights is not None:
        blocks = np.ones(len(variables.leading_entries), game.dtype)
        weights = namespace(weights).concatenate([blocks, weights[variables.leaders :]])
    return Parameters(parameters.args, (*parameters.captured, x[: variables.led]), weights)


def _followers_game(game: TracedGame) -> TracedGame:
    variables = game.layout.variable_layout
    leading, count = variables.leading_entries, len(variables.leading_entries)
    inputs = game.entries[0].cost.function.inputs
    no_cost = Program(trace(lambda *_: jnp.zeros((), game.dtype), *inputs), "No cost")

    def held_still(span: slice) -> TracedEntry:
        place = Captured(-1, span.start, (1, span.stop - span.start))
        return TracedEntry(
            no_cost, 1, (), (TracedDomain(Box(), {"lower": place, "upper": place}, {}),)
        )

    blocks = [
        Entry(entry.key, None, entry.full_shape, is_complementarity=True) for entry in leading
    ]
    layout = Layout(
        VariableLayout((*blocks, *variables.entries[count:])),
        (*[()] * count, *game.layout.blocks[count:]),
        game.layout.variational,
    )
    bounded = game.bounded
    if bounded is not None:
        is_led = np.arange(variables.size) < variables.led
        bounded = Bounded(bounded.below & ~is_led, bounded.above & ~is_led, bounded.fixed | is_led)
    entries = (*map(held_still, variables.variable_spans[:count]), *game.entries[count:])
    return dataclasses.replace(game, layout=layout, entries=entries, bounded=bounded, _memo={})
