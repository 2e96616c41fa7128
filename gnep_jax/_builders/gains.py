"""The gains of a feedback equilibrium, by agent. A solution holds only its path."""

from __future__ import annotations

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._derivatives.feedback import misfit
from gnep_jax._derivatives.policies import Around, gains_along
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.stage_game import StageGame
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._kkt.tracing import trace
from gnep_jax._model.aliases import PyTree
from gnep_jax._model.entry import spans
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution, checked_solution
from gnep_jax._run.recheck import Misfit, describe_misfit, over_cases


def gains_at(game: Game, sol: Solution, args: PyTree) -> list[list[Array]]:
    """A table for each pair of agents. Under `jit`, a `sol` that does not fit gives NaN."""
    if checked_solution(sol, "`sol`")._layout.variable_layout != game._variable_layout:
        raise ValueError("`sol` is not a solution of this game.")
    traced_game, parameters = trace(game, args)
    program = traced_game.cached(
        "gains", lambda: Compiled(over_cases(partial(_gains, traced_game)))
    )
    tables, faults = program(parameters, dataclasses.replace(sol, history=None), {})
    if not is_traced(faults) and (faults := jax.device_get(faults)).any().any():
        swept = " For a sweep, use jax.vmap(game.gains)(sols, args)." * bool(sol._batch_shape)
        raise ValueError(
            "`sol` is not a feedback equilibrium of this game with these `args`: "
            f"{describe_misfit(traced_game.layout, faults)}. Pass the `args` of its solve, or "
            f"solve again.{swept}"
        )
    return tables


def _gains(
    traced_game: TracedGame, parameters: Parameters, solution: Solution
) -> tuple[list[list[Array]], Misfit]:
    system, x = System(traced_game, parameters), solution.flat.astype(traced_game.dtype)
    around, game = Around.of(traced_game, parameters, x), StageGame(system)
    gains = gains_along(game, x, around.sweep.pinned, around.corrections)
    if game.n < len(game.copies):
        apart = gains_along(StageGame(system, merges=False), x, around.sweep.pinned, None)
        gains = _by_copy(game, gains, apart)
    faults = misfit(around, solution)
    gains = jnp.where(faults.any(), jnp.nan, gains)
    rows, columns = spans(game.traced.control_sizes), spans(game.traced.state_sizes)
    return [[gains[:, u, z] for z in columns] for u in rows], faults


def _by_copy(game: StageGame, merged: Array, apart: Array) -> Array:
    """The gains in each copy of a state, which add up to the `merged` ones.

    Where the copies would drift apart, those gains grow with the horizon until their sum is lost to
    rounding. At such a stage one copy gets the whole: the agent's own, or else the first.
    """
    is_copy = game.copies[:, None] == np.arange(game.n)
    error = abs(apart @ is_copy.astype(apart.dtype) - merged).max(axis=2, keepdims=True)
    is_sound = error <= game.system.eps**0.7 * abs(merged).max(axis=2, keepdims=True)
    is_own = game.owner[:, None] == game.holder
    chosen = (is_copy * (1 + is_own[:, :, None])).argmax(axis=1)
    gets_all = chosen[:, game.copies] == np.arange(len(game.copies))
    return jnp.where(is_sound, apart, jnp.where(gets_all, merged[..., game.copies], 0))
