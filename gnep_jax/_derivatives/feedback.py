"""The derivative of a feedback equilibrium, by the implicit function theorem.

`_solvers/feedback/newton.py` linearises its conditions in the path. Here the parameters move too.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._derivatives.degeneracy import with_leaves
from gnep_jax._derivatives.policies import Around
from gnep_jax._derivatives.sensitivity import Regularity
from gnep_jax._kkt.stage_game import Path, StageGame
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._results.solution import Solution
from gnep_jax._run.recheck import Misfit, over_cases
from gnep_jax._solvers.feedback import conditions, newton, riccati

Leaves = dict[int, Array]  # by the position among the leaves of the parameters


def tangent(
    traced_game: TracedGame, solution: Solution, parameters: Parameters, moving: Leaves
) -> list[Array]:
    """The change of x, of the two kinds of multipliers and of the objectives, or else NaN."""
    local = _Linearised(traced_game, parameters, solution, tuple(moving))
    exists = solution.converged & ~local.is_on_a_kink()
    changes = local.changes(moving)
    ends = np.cumsum([len(change) for change in changes])
    # This carries the NaN to and from a parameter that acts on only one side of a kink.
    moves = jnp.concatenate([change.ravel() for change in moving.values()])

    def checked(_: Any, joined: Array) -> Array:
        # A lane that the loss masks out must add 0, not NaN, to a shared parameter's gradient.
        return jnp.where(exists | (joined == 0).all(), joined, jnp.nan)

    # A linear solve is JAX's public way to give a linear map its own transpose. It cannot be
    # differentiated twice if nothing in it moves.
    one = 1 + 0 * solution.flat[0]
    joined = jax.lax.custom_linear_solve(
        lambda v: one * v,
        jnp.concatenate([*changes, moves.astype(one.dtype)]),
        checked,
        symmetric=True,
    )
    return jnp.split(joined, ends)[:-1]


def assess(traced_game: TracedGame, parameters: Parameters, solution: Solution) -> Regularity:
    """For `regularity`."""
    floats = tuple(k for k, leaf in enumerate(parameters.args) if leaf.dtype.kind == "f")
    local = _Linearised(traced_game, parameters, solution, floats)
    isolated = jnp.isfinite(local.factors.inverse).all() & ~local.sweep.is_idle.any()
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
        self.game = game = self._game(self.now)
        initial_state, discount = game.data()
        self.path = path = game.path(solution.flat.astype(traced_game.dtype), initial_state)
        self.sweep, self.factors = newton.sweep(game, path, jnp.zeros_like(path.controls))
        self._stage = jax.jit(self._stage_map)  # so that it is traced once

        # A control is weakly held if it is on a bound that does not push back.
        self.weak, self._negligible = jnp.zeros_like(self.sweep.pinned), 10 * game.system.eps**0.5
        if game.has_bounds:
            fixed = game.with_no_derivative()
            path, discount = jax.lax.stop_gradient((path, discount))
            terms = conditions.terms(fixed, path, fixed.expand(path), self.sweep, discount)
            room = jnp.minimum(path.controls - fixed.lower, fixed.upper - path.controls)
            self.weak = (
                (room <= self._negligible * terms.sizes.controls)
                & (abs(self.sweep.rows[..., 0]) <= self._negligible * terms.gradient)
                & (fixed.lower < fixed.upper)
                & ~self.sweep.is_idle
            )

    def changes(self, moving: Leaves) -> list[Array]:
        """The changes of what `tangent` lists. They are linear in `moving`."""
        path, next_values, residual = self._push(moving)
        primals = self.path, self.factors.next_values, self.factors.residual, self.now
        return jax.jvp(self._outputs, primals, (path, next_values, residual, moving))[1]

    def is_on_a_kink(self) -> Array:
        """Whether an irregular move of the parameters frees or presses a weakly held control."""
        if not self.game.has_bounds:
            return jnp.asarray(False)
        leaves = jax.lax.stop_gradient(self.now)
        move = {
            k: riccati.irregular((k + 1, *v.shape), v.dtype)[k] * jnp.where(v == 0, 1, v)
            for k, v in leaves.items()
        }
        move = {k: jnp.where(jnp.isfinite(v), v, 0) for k, v in move.items()}
        (_, controls), _, residual = self._push(move)
        lower, upper = jax.jvp(self._bounds, (leaves,), (move,))[1]
        is_low = self.path.controls - self.game.lower < self.game.upper - self.path.controls
        parted = abs(controls - jnp.where(is_low, lower, upper))
        is_pressed = self.sweep.pinned & (residual != 0)
        parted += jnp.where(is_pressed, abs(residual / self.sweep.diagonal), 0)
        return (self.weak & (parted > self._negligible * abs(controls).max(axis=0))).any()

    def _game(self, leaves: Leaves) -> StageGame:
        return StageGame(System(self._traced_game, with_leaves(self._parameters, leaves)))

    def _bounds(self, leaves: Leaves) -> tuple[Array, Array]:
        game = self._game(leaves)
        return jnp.asarray(game.lower), jnp.asarray(game.upper)

    def _stage_map(
        self, number: Array, pinned: Array, y: Array, next_values: Array, leaves: Leaves
    ) -> tuple[Array, Array]:
        game = self._game(leaves)
        stage = game.expand_stage(number, y[: game.n], y[game.n :])
        return newton.solved_stage(game, stage, next_values, game.data()[1], pinned)[:2]

    def _push(self, moving: Leaves) -> tuple[Path, Array, Array]:
        """The changes of the path, of each stage's V' and of its r."""
        states, controls = self.path

        def direct(leaves: Leaves) -> tuple[Array, ...]:
            game, gradient = self._game(leaves), self.sweep.rows[..., 0]
            following = jax.vmap(game.dynamics)(game.stage_numbers, states[:-1], controls)
            bounds = jnp.where(gradient > 0, game.lower, game.upper)
            bounds = jnp.where(self.sweep.pinned & ~self.sweep.is_idle, bounds, 0)
            return game.data()[0], following, bounds, game.expand_terminal(states[-1])[1]

        first, defects, held, terminal = jax.jvp(direct, (self.now,), (moving,))[1]

        def backward(offset: Array, item: Any) -> tuple[Array, tuple[Array, ...]]:
            """From the next stage's m to this one's, with δz = 0."""
            number, pinned, at, defect, held = item
            drift, values = jax.jvp(
                partial(self._stage, number, pinned, at.y),
                (at.next_values, self.now),
                (offset + at.next_slopes @ defect, moving),
            )[1]
            step = held - at.inverse @ (drift + at.jacobian[:, self.game.n :] @ held)
            return values + at.by_control @ step, (step, offset, drift)

        items = self.game.stage_numbers, self.sweep.pinned, self.factors, defects, held
        _, backwards = jax.lax.scan(backward, terminal, items, reverse=True)

        def forward(state: Array, item: Any) -> tuple[Array, Any]:
            at, defect, (step, offset, drift) = item
            control = step + at.policy[:, 1:] @ state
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
        multipliers = conditions.multipliers(
            game, next_values, residual, self.sweep.pinned, weights
        )
        return [game.flat(path), *multipliers, total]
