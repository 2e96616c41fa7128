"""The recursion of `riccati.py` linearised exactly, for Newton's step and for derivatives. In JAX.

A stage maps y = (z, u) and the next value functions V' to its residual r and to its own V. The V
hold Hessians, so this takes third derivatives of the game's functions. Linearised, the states run
forwards and the V backwards. The substitution δV = M δz + m separates the two, and so the cost is
linear in the horizon.

Each V is corrected at once for the step of its stage, its Hessian included. The plain recursion
corrects only the gradient. On the fish war that magnifies errors from stage to stage, by 1e10 over
60 of them, so that rounding alone spoils a long horizon.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._kkt.stage_game import Path, Stage, StageGame
from gnep_jax._linear import direct
from gnep_jax._solvers.feedback import riccati
from gnep_jax._solvers.feedback.riccati import Sweep


class Factors(NamedTuple):
    """What each stage contributes, whatever the right-hand side."""

    y: Array
    next_values: Array
    next_slopes: Array  # M of the next stage
    transition: Array  # ∂f/∂y
    residual: Array  # r
    jacobian: Array  # ∂r/∂y, with the next stage's response through M
    inverse: Array  # of its columns for the free controls
    by_control: Array  # ∂V/∂u, likewise
    policy: Array  # Newton's [k, K]. This K knows that the later gains move with the states.


def sweep(game: StageGame, path: Path, damping: Array) -> tuple[Sweep, Factors]:
    """As `riccati.sweep`. The factors can be differentiated, with the pinned controls held."""
    n, discount = game.n, game.data()[1]
    probe = riccati.lengths(game, path.controls) * riccati.irregular(game.m, game.system.dtype)
    expand = jax.jit(lambda number, y: game.expand_stage(number, y[:n], y[n:]))  # traced once

    def backward(carry: tuple[Array, Array], item: Any) -> tuple[Any, tuple[Sweep, Factors]]:
        (next_values, next_slopes), (number, y, next_state, shift) = carry, item
        stage = expand(number, y)
        next_values += next_slopes @ (stage.following - next_state)
        rows = riccati.own_rows(game, riccati.costs_to_go(game.xp, stage, next_values, discount))
        inputs = jax.lax.stop_gradient((rows, next_values, y[n:], shift, probe))
        plain = riccati.solve_stage(game.with_no_derivative(), *inputs)

        def stage_map(y: Array, next_values: Array) -> tuple[Array, Array]:
            inputs = expand(number, y), next_values, discount, plain.pinned, shift
            return solved_stage(game, *inputs)[:2]

        def column(dy: Array, next_change: Array) -> Any:
            return jax.jvp(stage_map, (y, next_values), (dy, next_slopes @ next_change))

        transition, columns = stage.transition[1:, 1:], jax.vmap(column, (0, 1), (None, -1))
        (residual, values), (jacobian, by_y) = columns(jnp.eye(len(y), dtype=y.dtype), transition)
        inverse = _free_inverse(jacobian[:, n:] + jnp.diag(shift), plain.pinned)
        held = jnp.where(plain.pinned, plain.policy[:, 0], 0)
        step = held - inverse @ (residual + jacobian[:, n:] @ held)
        gains, by_control = -inverse @ jacobian[:, :n], by_y[..., n:]
        found = transition, residual, jacobian, inverse, by_control, jnp.column_stack([step, gains])
        carry = values + by_control @ step, by_y[..., :n] + by_control @ gains
        return carry, (plain, Factors(y, next_values, next_slopes, *found))

    def terminal(state: Array) -> tuple[Array, Array]:
        return (game.expand_terminal(state)[1],) * 2

    slopes, values = jax.jacfwd(terminal, has_aux=True)(path.states[-1])
    y = jnp.hstack([path.states[:-1], path.controls])
    items = game.stage_numbers, y, path.states[1:], damping
    return jax.lax.scan(backward, (values, slopes), items, reverse=True)[1]


def step(game: StageGame, path: Path, damping: Array) -> Sweep:
    """The sweep, with Newton's policy in the place of its own."""
    found, factors = sweep(game, path, damping)
    return found._replace(policy=factors.policy)


def solved_stage(
    game: StageGame,
    stage: Stage,
    next_values: Array,
    discount: Array,
    pinned: Array,
    shift: Any = 0,
) -> tuple[Array, Array, Array]:
    """A stage's r, V and K, with k = 0 as at an equilibrium. They are smooth in the inputs."""
    quadratics = riccati.costs_to_go(game.xp, stage, next_values, discount)
    rows = riccati.own_rows(game, quadratics)
    matrix = rows[:, 1 + game.n :] + np.eye(game.m, dtype=rows.dtype) * shift
    gains = -_free_inverse(matrix, pinned) @ rows[:, 1 : 1 + game.n]
    values = riccati.under_policy(game.xp, quadratics, jnp.pad(gains, ((0, 0), (1, 0))))
    return rows[:, 0], values, gains


def _free_inverse(matrix: Array, pinned: Array) -> Array:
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
