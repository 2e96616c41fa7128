"""The coupled Riccati recursion, in current values and with bounds on the controls.

From the last stage back, agent i's cost from stage t on is Qᵢ(z, u) = lᵢ(z, u) + β Vᵢ(f(z, u)).
Each agent makes its Qᵢ stationary in its own controls. To second order that is one linear system,

    r + C δz + G δu = 0,   so that   δu = k + K δz,

and Vᵢ at stage t is Qᵢ under that policy. The Hessian of Qᵢ has the term ∇Vᵢ · ∇²f, which iterative
LQ methods drop. It enters K, and K enters ∇Vᵢ, so it changes the answer and not only the steps. The
curvature of the policies is left out, which gives a quasi-equilibrium (Laine and others, 2023).

Quadratics are bordered matrices, as in `_kkt/stage_game.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._common.namespaces import Namespace
from gnep_jax._kkt.shapes import Numbers, Scalar
from gnep_jax._kkt.stage_game import Expansion, Stage, StageGame, Table
from gnep_jax._linear import direct

_FEW = 8  # terms: XLA fuses sums so short with what surrounds them, which it cannot do for a dot


class Sweep(NamedTuple):
    """The solution of a linear-quadratic game. Each field has a row for each stage."""

    policy: Table  # (m, 1 + n): [k, K]
    rows: Table  # (m, 1 + n + m): [r, C, G]
    pinned: Table  # (m,): whether a control is held on a bound, or is idle
    next_values: Table  # (N, 1 + n, 1 + n): each Vᵢ of the next stage
    condition: Table  # (m,): its largest magnitude estimates the condition number of G

    @property
    def gains(self) -> Table:
        return self.policy[..., 1:]

    @property
    def diagonal(self) -> Table:
        """Of G."""
        return self.rows[..., -self.rows.shape[1] :].diagonal(axis1=1, axis2=2)

    @property
    def is_idle(self) -> Table:
        """Whether a control changes nothing for its agent, to second order."""
        return (self.rows == 0).all(axis=-1)


def sweep(
    game: StageGame, expansion: Expansion, controls: Table, discount: Scalar, damping: Table
) -> Sweep:
    """`damping` is added to the diagonal of G, for the policy but not for the values."""
    probe = lengths(game, controls) * irregular(game.m, game.system.dtype)

    def backward(values: Numbers, item: tuple[Stage, Numbers, Numbers]) -> tuple[Numbers, Sweep]:
        stage, control, shift = item
        quadratics = costs_to_go(game.xp, stage, values, discount)
        found = solve_stage(game, own_rows(game, quadratics), values, control, shift, probe)
        return under_policy(game.xp, quadratics, found.policy), found

    items = expansion.stages, controls, damping
    return Sweep(*_from_last_stage(game.xp, backward, expansion.terminal, items))


def solve_stage(
    game: StageGame,
    rows: Numbers,
    values: Numbers,
    control: Numbers,
    shift: Numbers,
    probe: Numbers,
) -> Sweep:
    """One stage of a sweep. `probe` is an irregular change of the controls."""
    xp, n = game.xp, game.n
    matrix = rows[:, 1 + n :] + np.eye(game.m, dtype=rows.dtype) * shift
    # A last column measures how far G⁻¹ magnifies an error of one part in each equation.
    rhs = xp.column_stack([-rows[:, : 1 + n], abs(matrix) @ probe])
    is_idle = (rows == 0).all(axis=1)
    if game.has_bounds:
        room = game.lower - control, game.upper - control
        solved, pinned = _within_bounds(xp, matrix, rhs, is_idle, *room)
    else:
        solved, pinned = _with_pinned(xp, matrix, rhs, is_idle, 0 * control), is_idle
    return Sweep(solved[:, :-1], rows, pinned, values, solved[:, -1] / probe)


def costs_to_go(xp: Namespace, stage: Stage, next_values: Numbers, discount: Scalar) -> Numbers:
    """Each agent's Qᵢ = lᵢ + β (FᵀVᵢF + ∇Vᵢ · ∇²f), where F is the transition."""
    future = _congruence(xp, next_values, stage.transition)
    if stage.curvature is not None:
        by_state = stage.curvature.reshape(len(stage.curvature), -1)
        future = future + _product(xp, next_values[:, 0, 1:], by_state).reshape(future.shape)
    return stage.quadratics + discount * future


def own_rows(game: StageGame, quadratics: Numbers) -> Numbers:
    """For each control, its row in its owner's matrix. Leading axes of stages are kept."""
    return quadratics[..., game.owner, 1 + game.n + np.arange(game.m), :]


def under_policy(xp: Namespace, quadratics: Numbers, policy: Numbers) -> Numbers:
    """Each agent's Vᵢ, from its Qᵢ with δu = k + K δz."""
    substitution = xp.concatenate([np.eye(policy.shape[1], dtype=policy.dtype), policy])
    return _congruence(xp, quadratics, substitution)


def _from_last_stage(xp: Namespace, function: Callable[..., Any], carry: Any, items: Any) -> Any:
    """The stacked results of `carry, result = function(carry, item)`, run backwards."""
    if not xp.is_host:
        return jax.lax.scan(function, carry, items, reverse=True)[1]
    tables, structure = jax.tree.flatten(items)
    results = []
    for row in zip(*(table[::-1] for table in tables), strict=True):
        carry, result = function(carry, jax.tree.unflatten(structure, row))
        results.append(result)
    return tuple(np.array(column[::-1]) for column in zip(*results, strict=True))


def lengths(game: StageGame, controls: Table) -> Numbers:
    """A typical size for each control: its largest, and at least 1 or the width of its box."""
    xp, width = game.xp, game.upper - game.lower
    return xp.maximum(abs(controls).max(axis=0), xp.where(width > 0, xp.minimum(width, 1), 1))


def irregular(shape: int | tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Fixed numbers between ½ and 1, with no symmetry: multiples of the golden ratio."""
    index = np.arange(1, 1 + np.prod(shape)).reshape(shape)
    return (0.5 + index * 0.6180339887498949 % 1 / 2).astype(dtype)


def _within_bounds(
    xp: Namespace, matrix: Numbers, rhs: Numbers, is_idle: Numbers, below: Numbers, above: Numbers
) -> tuple[Numbers, Numbers]:
    """Solve a stage with `below` ≤ k ≤ `above`, by the primal-dual active set method.

    A side is -1 on the lower bound, 1 on the upper one, and otherwise 0.
    """
    descent, is_fixed = rhs[:, 0], below == above

    def sides(is_low: Numbers, is_high: Numbers) -> Numbers:
        return xp.where(is_low | is_fixed, -1, xp.where(is_high, 1, 0)).astype(np.int32)

    def improve(state: tuple[Numbers, ...]) -> tuple[Numbers, ...]:
        count, _, side, _ = state
        target = xp.where(side < 0, below, xp.where(side > 0, above, 0))
        solved = _with_pinned(xp, matrix, rhs, is_idle | (side != 0), target)
        step, is_free = solved[:, 0], side == 0
        push = descent - (matrix * step).sum(axis=1)
        is_low = xp.where(is_free, step < below, (side < 0) & (push < 0))
        is_high = xp.where(is_free, step > above, (side > 0) & (push > 0))
        return count + 1, side, sides(is_low, is_high), solved

    def is_open(state: tuple[Numbers, ...]) -> Numbers:
        return (state[0] <= 2 * len(matrix)) & (state[1] != state[2]).any()

    guess = sides((below >= 0) & (descent < 0), (above <= 0) & (descent > 0))
    _, side, _, solved = xp.while_loop(is_open, improve, (0, guess + 1, guess, rhs))
    return solved, is_idle | (side != 0)


def _with_pinned(
    xp: Namespace, matrix: Numbers, rhs: Numbers, pinned: Numbers, target: Numbers
) -> Numbers:
    """Solve with k = `target` and K = 0 in the `pinned` rows."""
    if xp.is_host and not pinned.any():
        return direct.solve(matrix, rhs)
    held = target[:, None] * np.eye(1, rhs.shape[1], dtype=rhs.dtype)
    rhs = rhs - _product(xp, matrix, held)
    is_free = ~pinned[:, None] & ~pinned
    solved = direct.solve(xp.where(is_free, matrix, np.eye(len(matrix), dtype=rhs.dtype)), rhs)
    return xp.where(pinned[:, None], held, solved)


def _congruence(xp: Namespace, stack: Numbers, matrix: Numbers) -> Numbers:
    return _product(xp, matrix.T, _product(xp, stack, matrix))


def _product(xp: Namespace, left: Numbers, right: Numbers) -> Numbers:
    if xp.is_host or left.shape[-1] > _FEW:
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)
