"""The policies around a given path of a feedback game, in a form that JAX can differentiate.

The solver's sweep decides which controls are pinned. With those held, and with k = 0 as it is at an
equilibrium, the Riccati recursion is smooth.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._kkt.stage_game import Expansion, Path, Stage, StageGame
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._linear import direct
from gnep_jax._solvers.feedback import conditions, riccati


class Around(NamedTuple):
    """The linear-quadratic game around a path, solved with no damping. It has no derivative."""

    game: StageGame
    discount: Array
    path: Path
    expansion: Expansion
    sweep: riccati.Sweep

    @staticmethod
    def of(traced_game: TracedGame, parameters: Parameters, x: Array) -> Around:
        parameters, x = jax.lax.stop_gradient((parameters, x))
        game = StageGame(System(traced_game, parameters))
        initial_state, discount = game.data()
        path = game.path(x.astype(traced_game.dtype), initial_state)
        expansion, undamped = game.expand(path), jnp.zeros_like(path.controls)
        sweep = riccati.sweep(game, expansion, path.controls, discount, undamped)
        return Around(game, discount, path, expansion, sweep)

    def terms(self) -> conditions.Terms:
        return conditions.terms(self.game, self.path, self.expansion, self.sweep, self.discount)

    def conditions(self) -> conditions.Conditions:
        inputs = self.game, self.path, self.expansion, self.sweep, self.discount
        return conditions.first_order(*inputs)


def solved_stage(
    game: StageGame, stage: Stage, next_values: Array, discount: Array, pinned: Array
) -> tuple[Array, Array, Array]:
    """A stage's residual r, its gains K, and each agent's value function there."""
    quadratics = riccati.costs_to_go(game.xp, stage, next_values, discount)
    rows = riccati.own_rows(game, quadratics)
    gains = -free_inverse(rows[:, 1 + game.n :], pinned) @ rows[:, 1 : 1 + game.n]
    values = riccati.under_policy(game.xp, quadratics, jnp.pad(gains, ((0, 0), (1, 0))))
    return rows[:, 0], gains, values


def gains_along(game: StageGame, x: Array, pinned: Array) -> Array:
    """K at each stage, of shape (T, m, n)."""
    initial_state, discount = game.data()
    states, controls = game.path(x, initial_state)

    def backward(values: Array, item: tuple[Stage, Array]) -> tuple[Array, Array]:
        _, gains, values = solved_stage(game, item[0], values, discount, item[1])
        return values, gains

    stages = jax.vmap(game.expand_stage)(game.stage_numbers, states[:-1], controls)
    terminal = game.expand_terminal(states[-1])[1]
    return jax.lax.scan(backward, terminal, (stages, pinned), reverse=True)[1]


def free_inverse(matrix: Array, pinned: Array) -> Array:
    """The inverse of the rows and columns that are not `pinned`, and 0 in the others."""
    is_free = ~pinned[:, None] & ~pinned
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(is_free, _inverse(jnp.where(is_free, matrix, identity)), 0)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    return direct.solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
