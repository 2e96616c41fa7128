"""Whether a path is a feedback equilibrium. As in `termination.py`, no test has units.

Every stage is judged in current values, so the last counts as much as the first.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._kkt.shapes import Count, Flag, Numbers, Residuals, Scalar
from gnep_jax._kkt.stage_game import Expansion, Path, StageGame, Table
from gnep_jax._solvers.feedback.riccati import Sweep, lengths, own_rows
from gnep_jax._solvers.scaling import NEGLIGIBLE
from gnep_jax._solvers.termination import default_tolerance, rounding_level, underflow

_PROBE = 1e-2  # of a control's length: a move that shows what its derivatives do not


class Terms(NamedTuple):
    """What the residuals are relative to."""

    sizes: Path  # of the variables
    gradient: Table  # (T, m): the sizes of the terms of r
    dynamics: Table  # (T, n): those of the defects


class Conditions(NamedTuple):
    residuals: Residuals
    step: Scalar  # the largest entry of k, relative to its control
    rounding: Scalar  # the relative error that rounding may have left in a stage's solution


def terms(
    game: StageGame, path: Path, expansion: Expansion, sweep: Sweep, discount: Scalar
) -> Terms:
    xp, n, stages = game.xp, game.n, expansion.stages
    sizes = _sizes(game, path)
    size = xp.hstack([sizes.states[:-1], sizes.controls])[:, None]
    jacobian = abs(stages.transition[:, 1:, 1:])
    # r = ∇l + β Bᵀ∇V, and it moves by C δz + G δu.
    future = abs(sweep.next_values[:, game.owner, 0, 1:]) * jacobian[:, :, n:].swapaxes(1, 2)
    gradient = abs(own_rows(game, stages.quadratics)[..., 0]) + discount * future.sum(axis=2)
    gradient = gradient + (abs(sweep.rows[..., 1:]) * size).sum(axis=2)
    return Terms(sizes, gradient, sizes.states[1:] + (jacobian * size).sum(axis=2))


def stationarity(game: StageGame, path: Path, sweep: Sweep, terms: Terms) -> Table:
    """Either the gradient is 0, or the control lies on the bound that it is pushed against."""
    xp, gradient, size = game.xp, sweep.rows[..., 0], terms.sizes.controls
    room = xp.where(gradient > 0, path.controls - game.lower, game.upper - path.controls)
    blocked = relative(game, xp.minimum(room, 1 + 2 * size), size)
    return xp.minimum(relative(game, gradient, terms.gradient), blocked)


def first_order(
    game: StageGame, path: Path, expansion: Expansion, sweep: Sweep, discount: Scalar
) -> Conditions:
    xp, n, found = game.xp, game.n, terms(game, path, expansion, sweep, discount)
    feasibility = relative(game, expansion.stages.transition[:, 1:, 0], found.dynamics).max()
    if expansion.partings is not None:
        apart = relative(game, expansion.partings, found.dynamics[:, game.copies])
        feasibility = xp.maximum(feasibility, apart.max())
    # A bound's multiplier is 0 unless its control is on it, so complementarity is exact.
    residuals = [feasibility, stationarity(game, path, sweep, found).max(), 0 * feasibility]

    diagonal = abs(sweep.diagonal)
    reach = found.sizes.controls + xp.where(diagonal > 0, found.gradient / diagonal, 0)
    step = relative(game, sweep.policy[..., 0], reach).max()

    # G is lost to rounding where BᵀVB cancels, and its inverse where it is nearly singular.
    pushes = abs(expansion.stages.transition[:, 1:, 1 + n :]).swapaxes(1, 2)
    hessians = abs(sweep.next_values[:, game.owner, 1:, 1:])
    summed = discount * (pushes[..., None] * hessians * pushes[:, :, None]).sum(axis=(2, 3))
    cancellation = xp.where(sweep.pinned, 0, relative(game, game.system.eps * summed, diagonal))
    rounding = xp.maximum(cancellation.max(), game.system.eps * xp.largest(sweep.condition))
    return Conditions(xp.array(residuals), step, rounding)


def allowed_rounding(game: StageGame, tol: Scalar) -> Scalar:
    """The estimate is a worst case, so it may exceed `tol`: up to 1e-6, or 1e-3 in float32."""
    return 100 * game.xp.clip(tol, default_tolerance(game.system.dtype), 1e-4)


def multipliers(
    game: StageGame, next_values: Table, gradient: Table, pinned: Table, weights: Table
) -> tuple[Numbers, Numbers]:
    """In present values: -∇V for each agent's own dynamics, and -r for the bounds."""
    costates = weights[1:, None] * next_values[:, game.holder, 0, 1 + game.copies]
    normal = game.xp.where(pinned, -weights[:-1, None] * gradient, 0)
    return game.by_constraint(-costates), game.by_variable(normal, game.xp.zeros_like(costates))


def least_pivots(game: StageGame, sweep: Sweep, damping: Table) -> Table:
    """The pivots of each agent's Hessian in its free controls, over its diagonal: (T, m).

    They are all positive just where each agent's stage problem is at a strict minimum.
    """
    xp, m = game.xp, game.m
    identity, is_free = np.eye(m, dtype=game.system.dtype), ~sweep.pinned
    counts = (game.owner[:, None] == game.owner) & is_free[:, :, None] & is_free[:, None]
    matrix = xp.where(counts, sweep.rows[..., -m:] + identity * damping[:, None], identity)
    diagonal = abs(matrix[:, np.arange(m), np.arange(m)])
    # No two agents' blocks meet, so their k-th controls are eliminated together.
    rank = np.arange(m) - np.searchsorted(game.owner, game.owner)
    for k in range(rank.max()):
        (chosen,) = np.nonzero(rank == k)
        pivots = matrix[:, chosen, chosen]
        columns = matrix[:, :, chosen] * (rank > k)[:, None]
        scaled = columns / xp.where(pivots > 0, pivots, rounding_level(game.system))[:, None]
        matrix = matrix - scaled @ columns.swapaxes(1, 2)
    return matrix[:, np.arange(m), np.arange(m)] / xp.where(diagonal > 0, diagonal, 1)


def is_convex(game: StageGame, pivots: Table) -> Flag:
    return (pivots > rounding_level(game.system)).all()


def last_owner(game: StageGame, marked: Table) -> Count:
    """The agent of the last marked control. A fault there spreads to every earlier stage."""
    place = game.xp.argmax(marked.ravel()[::-1])
    return game.xp.asarray(game.owner[::-1])[place % game.m].astype(np.int32)


def gains_by_moving(game: StageGame, path: Path, next_values: Table) -> Table:
    """In JAX: whether a small move of one control lowers its agent's l + βV(f), as a (T, m) mask.

    Derivatives cannot tell the minimum of u⁴, or a control that does not matter, from u³ at 0.
    `next_values` is βV.
    """
    moves = _PROBE * jnp.diag(lengths(game, path.controls))

    def at_stage(stage: Numbers, state: Numbers, control: Numbers, values: Numbers) -> Numbers:
        following = game.dynamics(stage, state, control)

        def cost(move: Numbers, agent: Numbers) -> Numbers:
            inputs = stage, state, jnp.clip(control + move, game.lower, game.upper)
            change, value = game.dynamics(*inputs) - following, values[agent]
            later = change @ (value[0, 1:] + value[1:, 1:] @ change / 2)
            return game.stage_costs(*inputs)[agent] + later

        found = jax.vmap(jax.vmap(cost), (0, None))(
            jnp.stack([0 * moves, moves, -moves]), game.owner
        )
        return (found[1:] < found[0] - rounding_level(game.system) * abs(found[0])).any(axis=0)

    return jax.vmap(at_stage)(game.stage_numbers, path.states[:-1], path.controls, next_values)


def relative(game: StageGame, residual: Numbers, size: Numbers) -> Numbers:
    """From 0 to 1."""
    xp, residual = game.xp, abs(residual)
    return residual / xp.maximum(xp.maximum(size, residual), underflow(game.system.dtype))


def _sizes(game: StageGame, path: Path) -> Path:
    """|z| and |u|, but what rounding may have left of 0 counts as in `sizes_with_noise`.

    It is compared with the stages so far alone, since a path may grow by many powers of ten.
    """
    xp, states, controls = game.xp, abs(path.states), abs(path.controls)
    largest = xp.maximum(states.max(axis=1), xp.append(controls.max(axis=1), controls[-1].max()))
    so_far = np.maximum.accumulate(largest) if xp.is_host else jax.lax.cummax(largest)
    noise = NEGLIGIBLE * game.system.eps * so_far[:, None]
    floor = noise / default_tolerance(game.system.dtype)
    is_inside = (path.controls != game.lower) & (path.controls != game.upper)
    return Path(
        xp.where(states <= noise, floor, states),
        xp.where((controls <= noise[:-1]) & is_inside, floor[:-1], controls),
    )
