"""Whether a finished solution still fits a game and its `args`.

A solution does not hold its `args`, but it holds its objectives and multipliers. So the functions
are evaluated again at its point. The test shares nothing with a solver's stopping test, and so it
serves for files from any release. A difference counts only if it exceeds what a small move of the
point and the `args` can do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._kkt.layout import Layout
from gnep_jax._kkt.memory import map_in_slices
from gnep_jax._kkt.system import System, Values
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._results.solution import Solution

_LANES = 64
_MOVES = 4  # two irregular directions, each both ways
_MARGIN = 4  # a few directions understate the largest change


class Misfit(NamedTuple):
    """Masks of what no longer holds. The last two are False if the solve did not converge."""

    objectives: Any  # by player
    constraints: Any  # by constraint
    optimality: Any  # by player

    def any(self) -> Any:
        return self.objectives.any(-1) | self.constraints.any(-1) | self.optimality.any(-1)


def recheck_all(
    traced_game: TracedGame, parameters: Parameters, solutions: Solution, tables: dict[int, Any]
) -> Misfit:
    """Test a solution or a batch, whose varying `args` are in `tables`."""
    # A file may come from a session of another precision.
    eps = float(max(np.finfo(traced_game.dtype).eps, np.finfo(solutions.flat.dtype).eps))
    one = partial(_recheck, traced_game, eps)
    program = traced_game.cached(("recheck", eps), lambda: Compiled(over_cases(one)))
    return program(parameters._replace(weights=None), replace(solutions, history=None), tables)


def over_cases(function: Callable[[Parameters, Solution], Any]) -> Callable[..., Any]:
    """`function` for each solution of a batch, with its own weights and its row of `tables`."""

    def each(parameters: Parameters, solution: Solution, tables: dict[int, Any]) -> Any:
        if solution._batch_shape:
            items = (solution, tables)
            return map_in_slices(lambda item: each(parameters, *item), items, len(solution), _LANES)
        return function(parameters.with_args(tables)._replace(weights=solution._weights), solution)

    return each


def describe_misfit(layout: Layout, misfit: Misfit) -> str:
    """The first fault, in words."""
    kind = next(k for k, mask in enumerate(misfit) if mask.any())
    *case, item = np.argwhere(misfit[kind])[0].tolist()
    where = f"in solution {case} " if case else "at its point "
    if kind == 1:
        return f"{where}the constraint {layout.constraint_name(item)} is violated"
    who = layout.variable_layout.who(item)
    if kind == 0:
        return f"{where}the objective of {who} has another value"
    return f"{where}the KKT conditions of {who} do not hold"


def _recheck(
    traced_game: TracedGame, eps: float, parameters: Parameters, solution: Solution
) -> Misfit:
    parameters, solution = jax.lax.stop_gradient((parameters, solution))
    x, y = solution.flat.astype(traced_game.dtype), solution._multipliers.astype(traced_game.dtype)
    layout, system = traced_game.layout, System(traced_game, parameters)
    by_player = layout.variables
    move = eps ** (1 / 3)
    # Interior methods leave a degenerate point off by the root of its residual.
    residual = jnp.maximum(solution._figures[:3].max(), eps).astype(traced_game.dtype)
    slack = jnp.maximum(move, 10 * jnp.sqrt(residual))

    def tolerance(change: Array) -> Array:
        return _MARGIN * slack / move * change + 10 * residual

    def evaluate(k: Array, carry: tuple[Values, Values]) -> tuple[Values, Values]:
        """Pass 0 is at the point, and so is the last, without the slack constraints' multipliers.

        They share a loop with the moves, so that the functions are compiled once.
        """
        here, change = carry
        is_move, is_last = (k > 0) & (k <= _MOVES), k > _MOVES
        size = jnp.where(is_move, move, 0).astype(traced_game.dtype)
        inactive = ~layout.is_equality & (here.constraints < -tolerance(change.constraints))
        args = tuple(_moved(leaf, size, k, 0) for leaf in parameters.args)
        values = System(traced_game, parameters._replace(args=args)).evaluate(
            _moved(x, size, k, 1), jnp.where(is_last & inactive, 0, _moved(y, size, k, 0))
        )
        # fmax passes over the NaN of a move that leaves a function's domain.
        larger = jax.tree.map(
            lambda most, a, b: jnp.where(is_move, jnp.fmax(most, jnp.abs(a - b)), most),
            *(change, values, here),
        )
        return jax.tree.map(lambda a, b: jnp.where(is_move, b, a), values, here), larger

    blank = Values(
        jnp.zeros_like(x), jnp.zeros_like(y), jnp.zeros(by_player.owners, traced_game.dtype)
    )
    here, change = jax.lax.fori_loop(0, _MOVES + 2, evaluate, (blank, blank))

    stored, objectives = solution._objectives, system.objectives(here.costs)
    allowed = _MARGIN * change.costs + 1000 * eps * jnp.abs(stored)
    differs = jnp.isfinite(stored) & ~(jnp.abs(objectives - stored) <= allowed)

    violation = jnp.where(layout.is_equality, jnp.abs(here.constraints), here.constraints)
    violated = violation > tolerance(change.constraints)

    # A projected gradient step, sized so that a gradient at its tolerance moves x by `reach`.
    reach = by_player.spread(by_player.max(_MARGIN * slack * (1 + jnp.abs(x))))
    noise = tolerance(change.gradient + move * jnp.abs(here.gradient))
    target = x - reach * here.gradient / by_player.spread(by_player.max(noise))
    domains = system.domains
    step = domains.project(jnp.clip(target, domains.lower, domains.upper)) - x
    unsettled = by_player.max(jnp.abs(step) / reach) > 1
    # A leader's own gradient leaves out how the followers respond.
    unsettled &= np.arange(by_player.owners) >= layout.variable_layout.leaders
    converged = solution.converged
    return Misfit(differs, converged & violated, converged & unsettled)


def _moved(values: Array, size: Array, k: Array, least: int) -> Array:
    """`values` moved by a share `size` of their magnitude plus `least`. Integers stay."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    phase = 2.4 * jnp.arange(1, values.size + 1).reshape(values.shape) + 1.6 * ((k + 1) // 2)
    direction = jnp.where(k % 2, 1, -1) * jnp.sin(phase)
    moved = values + size * direction * (jnp.abs(values) + least)
    return jnp.where(jnp.isfinite(values), moved, values).astype(values.dtype)
