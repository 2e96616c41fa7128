"""The policies around a given path of a feedback game."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnep_jax._kkt.stage_game import Expansion, Path, Stage, StageGame
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._solvers.feedback import conditions, newton, riccati


class Around(NamedTuple):
    """The linear-quadratic game around a path, solved with no damping. It has no derivative."""

    game: StageGame
    discount: Array
    path: Path
    expansion: Expansion
    sweep: riccati.Sweep
    corrections: Array | None  # how each V changes with its stage's r, through Newton's step

    @staticmethod
    def of(traced_game: TracedGame, parameters: Parameters, x: Array) -> Around:
        parameters, x = jax.lax.stop_gradient((parameters, x))
        game = StageGame(System(traced_game, parameters))
        initial_state, discount = game.data()
        path = game.path(x.astype(traced_game.dtype), initial_state)
        expansion, undamped = game.expand(path), jnp.zeros_like(path.controls)
        if game.is_linear_quadratic:  # it has no third derivatives
            sweep = riccati.sweep(game, expansion, path.controls, discount, undamped)
            return Around(game, discount, path, expansion, sweep, None)
        sweep, factors = newton.sweep(game, path, undamped)
        corrections = -factors.by_control @ factors.inverse[:, None, None]
        return Around(game, discount, path, expansion, sweep, corrections)

    def terms(self) -> conditions.Terms:
        return conditions.terms(self.game, self.path, self.expansion, self.sweep, self.discount)


def gains_along(game: StageGame, x: Array, pinned: Array, corrections: Array | None) -> Array:
    """K at each stage, of shape (T, m, n), in a form that JAX can differentiate.

    At an equilibrium r is 0, so the `corrections` of an `Around` only keep errors from growing.
    """
    initial_state, discount = game.data()
    states, controls = game.path(x, initial_state)

    def backward(values: Array, item: tuple[Stage, Array, Array | None]) -> tuple[Array, Array]:
        stage, pinned, correction = item
        residual, values, gains = newton.solved_stage(game, stage, values, discount, pinned)
        return values if correction is None else values + correction @ residual, gains

    stages = jax.vmap(game.expand_stage)(game.stage_numbers, states[:-1], controls)
    terminal = game.expand_terminal(states[-1])[1]
    return jax.lax.scan(backward, terminal, (stages, pinned, corrections), reverse=True)[1]
