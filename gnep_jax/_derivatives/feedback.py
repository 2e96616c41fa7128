"""The derivative of a feedback equilibrium, by the implicit function theorem.

A stage maps its state, its control and the next value functions V' to its residual r and to its own
V. The V hold Hessians, so this takes third derivatives of the game's functions. Linearised, the
states run forwards and the V backwards. The substitution δV = M δz + m separates the two, and so
the cost is linear in the horizon.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._derivatives.degeneracy import with_leaves
from gnep_jax._derivatives.policies import Around, free_inverse, solved_stage
from gnep_jax._derivatives.sensitivity import Regularity
from gnep_jax._kkt.stage_game import Path, StageGame
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._results.solution import Solution
from gnep_jax._run.recheck import Misfit, over_cases
from gnep_jax._solvers.feedback import conditions, riccati

Leaves = dict[int, Array]  # by the position among the leaves of the parameters


class _Factors(NamedTuple):
    """What a stage contributes, whichever way the parameters move. Here y is (z, u)."""

    next_values: Array
    next_slopes: Array  # M of the next stage
    transition: Array  # ∂f/∂y
    residual: Array  # r
    jacobian: Array  # ∂r/∂y, with the next stage's response through M
    inverse: Array  # of its columns for the free controls
    by_control: Array  # ∂V/∂u, likewise


def tangent(
    traced_game: TracedGame, solution: Solution, parameters: Parameters, moving: Leaves
) -> list[Array]:
    """The change of x, of the two kinds of multipliers and of the objectives, or else NaN."""
    local = _Linearised(traced_game, parameters, solution, tuple(moving))
    exists = solution.converged & ~local.is_on_a_kink()
    changes = local.changes(moving)
    ends = np.cumsum([len(change) for change in changes])

    def checked(_: Any, joined: Array) -> Array:
        # A lane that the loss masks out must add 0, not NaN, to a shared parameter's gradient.
        return jnp.where(exists | (joined == 0).all(), joined, jnp.nan)

    # A linear solve is JAX's public way to give a linear map its own transpose. It cannot be
    # differentiated twice if nothing in it moves.
    one = 1 + 0 * solution.flat[0]
    joined = jax.lax.custom_linear_solve(
        lambda v: one * v, jnp.concatenate(changes), checked, symmetric=True
    )
    return jnp.split(joined, ends[:-1])


def assess(traced_game: TracedGame, parameters: Parameters, solution: Solution) -> Regularity:
    """For `regularity`."""
    floats = tuple(k for k, leaf in enumerate(parameters.args) if leaf.dtype.kind == "f")
    local = _Linearised(traced_game, parameters, solution, floats)
    isolated = jnp.isfinite(local.factors.inverse).all() & ~local.around.sweep.is_idle.any()
    # Without `args`, the parameter may be any number in the functions.
    strict = ~(local.is_on_a_kink() if floats else local.weak.any())
    return Regularity(solution.converged & isolated & strict, solution.converged, isolated, strict)


def misfit(around: Around, solution: Solution) -> Misfit:
    """What of a converged solution does not hold in the game that it is said to solve."""
    game, stages = around.game, around.expansion.stages
    eps = max(game.system.eps, float(np.finfo(solution.flat.dtype).eps))
    allowed = jnp.maximum(100 * solution._figures[:3].max(), 10 * eps**0.5)
    terms, sweep = around.terms(), around.sweep
    defects = conditions.relative(game, stages.transition[:, 1:, 0], terms.dynamics)
    errors = conditions.stationarity(game, around.path, sweep, terms)
    unsettled = (errors > allowed).any(axis=0) & (game.owner == np.arange(game.agents)[:, None])
    return Misfit(
        jnp.zeros(game.agents, bool),
        solution.converged & game.by_constraint(defects[:, game.copies] > allowed),
        solution.converged & unsettled.any(axis=1),
    )


def recheck_all(
    traced_game: TracedGame, parameters: Parameters, solutions: Solution, tables: dict[int, Any]
) -> Misfit:
    """As its namesake in `_run/recheck.py`, which knows only the open-loop conditions."""

    def one(parameters: Parameters, solution: Solution) -> Misfit:
        return misfit(Around.of(traced_game, parameters, solution.flat), solution)

    program = traced_game.cached("recheck", lambda: Compiled(over_cases(one)))
    return program(parameters, solutions, tables)


class _Linearised:
    """The conditions at a solution, linearised in the path and in the leaves at `places`."""

    def __init__(
        self,
        traced_game: TracedGame,
        parameters: Parameters,
        solution: Solution,
        places: tuple[int, ...],
    ) -> None:
        self._traced_game, self._parameters = traced_game, parameters
        self.now = {k: jnp.asarray(jax.tree.leaves(parameters)[k]) for k in places}
        self.around = around = Around.of(traced_game, parameters, solution.flat)
        self.game = game = self._game(self.now)
        self.path = game.path(solution.flat.astype(traced_game.dtype), game.data()[0])

        # A control is weakly held if it is on a bound that does not push back.
        controls, gradient = around.path.controls, around.sweep.rows[..., 0]
        self._terms, self._negligible = around.terms(), 10 * game.system.eps**0.5
        room = jnp.minimum(controls - around.game.lower, around.game.upper - controls)
        self.weak = (
            (room <= self._negligible * self._terms.sizes.controls)
            & (abs(gradient) <= self._negligible * self._terms.gradient)
            & (around.game.lower < around.game.upper)
            & ~around.sweep.is_idle
        )
        self.pinned = around.sweep.pinned & ~self.weak
        self._stage = jax.jit(self._solve_stage)  # so that it is traced once
        self.factors = self._factorise()

    def changes(self, moving: Leaves) -> list[Array]:
        """The changes of what `tangent` lists. They are linear in `moving`."""
        path, next_values, residual = self._push(moving)
        primals = self.path, self.factors.next_values, self.factors.residual, self.now
        return jax.jvp(self._outputs, primals, (path, next_values, residual, moving))[1]

    def is_on_a_kink(self) -> Array:
        """Whether an irregular move of the parameters would move a weakly held control."""
        if not self.game.has_bounds:
            return jnp.asarray(False)
        leaves = jax.lax.stop_gradient(self.now)
        move = {
            k: riccati.irregular((k + 1, *v.shape), v.dtype)[k] * jnp.where(v == 0, 1, v)
            for k, v in leaves.items()
        }
        move = {k: jnp.where(jnp.isfinite(v), v, 0) for k, v in move.items()}
        controls = self._push(move)[0].controls
        lower, upper = jax.jvp(self._bounds, (leaves,), (move,))[1]
        is_low = self.path.controls - self.game.lower < self.game.upper - self.path.controls
        parted = abs(controls - jnp.where(is_low, lower, upper))
        return (self.weak & (parted > self._negligible * abs(controls).max(axis=0))).any()

    def _game(self, leaves: Leaves) -> StageGame:
        return StageGame(System(self._traced_game, with_leaves(self._parameters, leaves)))

    def _bounds(self, leaves: Leaves) -> tuple[Array, Array]:
        game = self._game(leaves)
        return jnp.asarray(game.lower), jnp.asarray(game.upper)

    def _solve_stage(
        self, number: Array, pinned: Array, y: Array, next_values: Array, leaves: Leaves
    ) -> tuple[Array, Array]:
        game = self._game(leaves)
        stage = game.expand_stage(number, y[: game.n], y[game.n :])
        residual, _, values = solved_stage(game, stage, next_values, game.data()[1], pinned)
        return residual, values

    def _terminal(self, state: Array, leaves: Leaves) -> Array:
        return self._game(leaves).expand_terminal(state)[1]

    def _items(self) -> tuple[Any, Array, Array]:
        states, controls = self.path
        return self.game.stage_numbers, self.pinned, jnp.hstack([states[:-1], controls])

    def _factorise(self) -> _Factors:
        game, n = self.game, self.game.n

        def backward(carry: tuple[Array, Array], item: Any) -> tuple[Any, _Factors]:
            (next_values, next_slopes), (number, pinned, y) = carry, item
            transition = jax.jacfwd(lambda y: game.dynamics(number, y[:n], y[n:]))(y)

            def column(dy: Array, next_change: Array) -> Any:
                stage = partial(self._stage, number, pinned, leaves=self.now)
                return jax.jvp(stage, (y, next_values), (dy, next_slopes @ next_change))

            columns = jax.vmap(column, (0, 1), (None, -1))
            (residual, values), (jacobian, by_y) = columns(
                jnp.eye(len(y), dtype=y.dtype), transition
            )
            inverse = free_inverse(jacobian[:, n:], pinned)
            slopes = by_y[..., :n] - by_y[..., n:] @ (inverse @ jacobian[:, :n])
            factors = _Factors(*carry, transition, residual, jacobian, inverse, by_y[..., n:])
            return (values, slopes), factors

        last = self.path.states[-1]
        terminal = self._terminal(last, self.now), jax.jacfwd(self._terminal)(last, self.now)
        return jax.lax.scan(backward, terminal, self._items(), reverse=True)[1]

    def _push(self, moving: Leaves) -> tuple[Path, Array, Array]:
        """The changes of the path, of each stage's V' and of its r."""
        n, (states, controls) = self.game.n, self.path

        def direct(leaves: Leaves) -> tuple[Array, ...]:
            game, gradient = self._game(leaves), self.around.sweep.rows[..., 0]
            following = jax.vmap(game.dynamics)(game.stage_numbers, states[:-1], controls)
            bounds = jnp.where(gradient > 0, game.lower, game.upper)
            bounds = jnp.where(self.pinned & ~self.around.sweep.is_idle, bounds, 0)
            return game.data()[0], following, bounds, self._terminal(states[-1], leaves)

        first, defects, held, terminal = jax.jvp(direct, (self.now,), (moving,))[1]

        def backward(offset: Array, item: Any) -> tuple[Array, tuple[Array, ...]]:
            (number, pinned, y), at, defect, held = item
            drift, values = jax.jvp(
                partial(self._stage, number, pinned, y),
                (at.next_values, self.now),
                (offset + at.next_slopes @ defect, moving),
            )[1]
            step = held - at.inverse @ (drift + at.jacobian[:, n:] @ held)
            return values + at.by_control @ step, (offset, drift, step)

        items = self._items(), self.factors, defects, held
        _, backwards = jax.lax.scan(backward, terminal, items, reverse=True)

        def forward(state: Array, item: Any) -> tuple[Array, tuple[Array, ...]]:
            at, defect, (offset, drift, step) = item
            control = step - at.inverse @ (at.jacobian[:, :n] @ state)
            dy = jnp.concatenate([state, control])
            following = at.transition @ dy + defect
            values = at.next_slopes @ following + offset
            return following, (following, control, values, drift + at.jacobian @ dy)

        _, (following, moved, values, residual) = jax.lax.scan(
            forward, first, (self.factors, defects, backwards)
        )
        return Path(jnp.concatenate([first[None], following]), moved), values, residual

    def _outputs(
        self, path: Path, next_values: Array, residual: Array, leaves: Leaves
    ) -> list[Array]:
        game = self._game(leaves)
        weights = game.weights(game.data()[1])
        costs = jax.vmap(game.stage_costs)(game.stage_numbers, path.states[:-1], path.controls)
        total = weights[:-1] @ costs + weights[-1] * game.terminal_costs(path.states[-1])
        multipliers = conditions.multipliers(game, next_values, residual, self.pinned, weights)
        return [game.flat(path), *multipliers, total]
