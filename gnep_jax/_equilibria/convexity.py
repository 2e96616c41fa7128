"""Show that KKT points are equilibria without searching for a better move.

If a player's Lagrangian is convex over its whole box, with the others and the multipliers held
still, its KKT point is its global minimum. Bounds on the Hessian can show that, for a small part
of what it costs to compile `verify`.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._jaxpr.intervals import Interval, NoBoundError, bounds
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import Job
from gnep_jax._solvers.termination import default_tolerance

_MOST_VARIABLES = 32
_BLOCK = 64  # players at points


def proves_equilibrium(job: Job, solved: Solution) -> np.ndarray:
    """For each converged solution of a batch. False only means that `verify` must decide."""
    traced_game = job.plan.traced_game
    layout, dtype = traced_game.layout, traced_game.dtype
    variable_layout, owner = layout.variable_layout, layout.variables.owner
    known = traced_game.cached("convexity", dict)
    if variable_layout.size > _MOST_VARIABLES or known.get("has no bound") or not len(solved):
        return np.zeros(len(solved), bool)
    passed = np.max(solved.residuals, axis=0) <= default_tolerance(dtype)
    players = np.flatnonzero(variable_layout.has_cost)
    if not players.size:
        return passed
    if "program" not in known:
        known["program"] = Compiled(jax.vmap(partial(_hessian, traced_game), (None, 0, 0)))
    count = len(solved) * len(players)
    blocks = np.resize(np.arange(count), (-(-count // _BLOCK), _BLOCK))
    point, player = np.divmod(blocks, len(players))
    z, own = np.hstack([solved.flat, solved._multipliers]), owner == players[:, None]
    try:
        verdicts = [
            _is_convex(*map(np.asarray, known["program"](job.parameters, z[i], own[j])))
            for i, j in zip(point, player, strict=True)
        ]
    except NoBoundError:
        known["has no bound"] = True
        return np.zeros(len(solved), bool)
    return passed & np.concatenate(verdicts)[:count].reshape(len(solved), -1).all(axis=1)


def _hessian(traced_game: TracedGame, parameters: Parameters, z: Array, own: Array) -> Interval:
    """Bounds on the Hessian in the `own` variables, and 0 elsewhere. NaN where none holds."""
    system = System(traced_game, parameters, as_written=True).as_players_see_it()
    x, y, domains = z[: system.n], z[system.n :], system.domains

    def curvature(x: Array) -> list[Array]:
        def gradient(x: Array) -> tuple[Array, list[Array]]:
            values = system.evaluate(x, y)
            return values.gradient, [values.constraints, values.costs]

        # The values take part because a jump in one leaves no trace in its derivatives.
        hessian, values = jax.jacfwd(gradient, has_aux=True)(x)
        return [hessian, jnp.concatenate(values)]

    box = Interval(jnp.where(own, domains.lower, x), jnp.where(own, domains.upper, x))
    hessian, values = bounds(curvature, box)
    moves = own & ~domains.is_fixed
    blank = jnp.where(jnp.isnan(values.low).any() | jnp.isnan(values.high).any(), np.nan, 0)
    return Interval(*(jnp.where(moves[:, None] & moves, end, 0) + blank for end in hessian))


def _is_convex(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each pair, whether every symmetric matrix between them is positive semidefinite."""
    on_diagonal, eps = np.eye(low.shape[-1], dtype=bool), np.finfo(low.dtype).eps
    diagonal = np.diagonal(low, axis1=1, axis2=2).astype(float)
    low, high = (np.where(on_diagonal, 0, end).astype(float) for end in (low, high))
    low, high = np.minimum(low, low.mT), np.maximum(high, high.mT)
    is_coupled = ((low != 0) | (high != 0)).any(axis=2)
    with np.errstate(all="ignore"):
        scale = np.where(is_coupled, diagonal**-0.5, 0)
        low, high = (end * scale[:, None] * scale[..., None] for end in (low, high))
    is_bounded = (diagonal >= 0).all(axis=1) & np.isfinite([low, high]).all(axis=(0, 2, 3))
    low, high = (np.where(np.reshape(is_bounded, (-1, 1, 1)), end, 0) for end in (low, high))
    least = np.linalg.eigvalsh(on_diagonal + (low + high) / 2)[:, 0]
    return is_bounded & (least >= (high - low).sum(axis=2).max(axis=1) / 2 - 16 * eps)
