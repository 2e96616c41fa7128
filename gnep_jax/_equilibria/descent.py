"""Slide starts to the nearest KKT point, whatever its kind.

The solvers are built to converge from afar, and so favour a few equilibria. Levenberg-Marquardt
on the Fischer-Burmeister equations often stalls, but every root attracts it, stable or not, and
on a continuum it lands beside its start. A solver then takes over from where it ends.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._batch.starts import Given
from gnep_jax._common.arrays import largest, select
from gnep_jax._equilibria.points import Metric
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._linear.base import finite
from gnep_jax._run.plan import Job
from gnep_jax._verify.units import natural_residual

# The Jacobian is dense, so with more variables and constraints than this the solver works alone.
_MOST_UNKNOWNS = 128
_BLOCK = 32
_STEPS = 50
_RENEWALS = 24
_ULPS = (-11, -7, -3, -1, 1, 3, 7, 11)


class Scales(NamedTuple):
    unknowns: Array  # of the variables, then the multipliers
    values: Array  # of the gradients, then the constraints


class State(NamedTuple):
    trial: Array
    best: Array
    residual: Array
    jacobian: Array
    damping: Array
    scales: Scales
    steps: Array
    fell: Array


def descend(job: Job, starts: Given, length: np.ndarray | None = None) -> Given:
    """Move starts towards KKT points. `length` has a typical size for each variable.

    Without it the starts are fresh, and their multipliers are in natural units.
    """
    return _descents(job, starts, length)[0]


def polish(job: Job, starts: Given, length: np.ndarray, metric: Metric) -> tuple[Given, np.ndarray]:
    """Descend until the points rest. Also return the relative residuals.

    Towards a flat root the Jacobian fades, so each descent gets only some digits further than the
    last. What residual remains is the distance over which rounding blurs the root.
    """
    x, y = (np.array(table) for table in starts)
    blur, moving = np.zeros(len(x)), np.arange(len(x))
    for _ in range(_RENEWALS):
        ends, blur[moving] = _descents(job, Given(x[moving], y[moving]), length)
        moved = metric.separation(ends.x, x[moving]) > 64 * np.finfo(x.dtype).eps
        x[moving], y[moving] = ends
        moving = moving[moved]
        if not moving.size:
            break
    return Given(x, y), blur


def _descents(job: Job, starts: Given, length: np.ndarray | None) -> tuple[Given, np.ndarray]:
    traced_game, n = job.plan.traced_game, starts.x.shape[1]
    z = np.concatenate(starts, axis=1)
    if z.shape[1] > _MOST_UNKNOWNS:
        return starts, np.zeros(len(z))

    def lanes(parameters: Parameters, block: Array, *settings: Array) -> tuple[Array, Array]:
        # One at a time: most lanes stop at once, and none should wait for one that stalls.
        return jax.lax.map(lambda z: _descend(traced_game, parameters, z, *settings), block)

    # A search makes thousands of descents, which always repay compiling.
    program = traced_game.cached("descent", lambda: Compiled(lanes, interprets=False))
    settings = (np.ones(n, z.dtype) if length is None else length, np.bool_(length is None))
    blocks = np.pad(z, ((0, -len(z) % _BLOCK), (0, 0)), mode="edge").reshape(-1, _BLOCK, z.shape[1])
    results = [program(job.parameters, block, *settings) for block in blocks]
    ends, residuals = (np.concatenate(parts)[: len(z)] for parts in zip(*results, strict=True))
    return Given(ends[:, :n], ends[:, n:]), np.where(np.isfinite(residuals), residuals, 0)


def _descend(
    traced_game: TracedGame, parameters: Parameters, z: Array, length: Array, fresh: Array
) -> tuple[Array, Array]:
    system = System(traced_game, parameters)
    n, size, eps = system.n, len(z), np.finfo(traced_game.dtype).eps
    identity, drawn = jnp.eye(size, dtype=traced_game.dtype), z[n:]

    def evaluate(z: Array) -> tuple[Array, Array]:
        values = jnp.concatenate(system.evaluate(z[:n], z[n:])[:2])
        return values, values

    def kept(z: Array) -> Array:
        x = jnp.clip(z[:n], system.domains.lower, system.domains.upper)
        return jnp.concatenate([system.domains.project(x), z[n:]])

    def advance(state: State) -> State:
        first, z = state.steps == 0, state.trial
        slopes, values = jax.jacfwd(evaluate, has_aux=True)(z)
        slopes = finite(slopes)  # or no step could land on the bound of a cost such as q**1.5
        scales = select(first, _scales(system, z, values, slopes, length, fresh), state.scales)
        equations = partial(_equations, system, scales)
        residual = equations(z, values)
        jacobian = jax.vmap(lambda *d: jax.jvp(equations, (z, values), d)[1], 1, 1)(
            identity, slopes
        )
        jacobian *= scales.unknowns
        falls = (residual @ residual < state.residual @ state.residual) & jnp.isfinite(
            jacobian
        ).all()
        best, residual, jacobian = select(falls, (z, residual, jacobian), state[1:4])
        damping = jnp.where(falls, state.damping / 3, state.damping * 4)

        # A fresh start first gets multipliers: random ones, and least squares for equalities.
        seeding = first & fresh
        free = np.concatenate([np.zeros(n, bool), system.layout.is_equality])
        seeded = jnp.concatenate([z[:n], drawn * scales.unknowns[n:]])
        inside = (system.domains.lower < z[:n]) & (z[:n] < system.domains.upper)
        pull = jnp.pad(inside / scales.values[:n], (0, size - n))
        fit = (
            pull * (values + slopes @ (seeded - z)),
            pull[:, None] * slopes * scales.unknowns * free,
        )
        rhs, matrix = select(seeding, fit, (residual, jacobian))
        shift = jnp.where(seeding, 0, damping * jnp.linalg.norm(rhs)) + 1e3 * eps
        step = jnp.linalg.solve(matrix.T @ matrix + shift * identity, -matrix.T @ rhs)
        trial = kept(jnp.where(seeding, seeded, best) + step * scales.unknowns)
        residual = jnp.where(seeding, jnp.inf, residual)
        return State(trial, best, residual, jacobian, damping, scales, state.steps + 1, falls)

    def going(state: State) -> Array:
        # A small residual is no reason to stop while it falls: a length may be far too long.
        falling = ~fresh & state.fell
        enough = jnp.where(falling, 4 * eps, eps**0.7)
        return (state.steps < _STEPS) & (largest(state.residual) > enough)

    z = jnp.concatenate([system.domains.keep(z[:n]), jnp.where(fresh, 0, drawn)])
    ones = jnp.ones_like(z)
    start = State(z, z, jnp.inf * ones, identity, ones[0], Scales(ones, ones), jnp.int32(0), ~fresh)
    end = jax.lax.while_loop(going, advance, start)

    def residual_beside(ulps: Array) -> Array:
        near = kept(end.best * (1 + ulps * eps))
        return largest(_equations(system, end.scales, near, evaluate(near)[0]))

    # Terms that cancel can round to 0 by luck, which the floats nearby give away. More than
    # rounding there is a kink.
    noise = jax.lax.map(residual_beside, np.array(_ULPS, z.dtype)).max()
    return end.best, jnp.maximum(largest(end.residual), jnp.where(noise < eps**0.25, noise, 0))


def _scales(
    system: System, z: Array, values: Array, slopes: Array, length: Array, fresh: Array
) -> Scales:
    """Sizes at the start, which make the path the same in any units of cost and constraint."""
    n, players, domains = system.n, system.layout.variables, system.domains

    def pooled(sizes: Array, among: Any = False) -> Array:
        """Far from a root, or under a projection, a player's variables are scaled alike."""
        alike = fresh | domains.is_projected | among
        return jnp.where(alike, players.spread(players.max(sizes)), sizes)

    room = _or_one(domains.upper - domains.lower)
    length = jnp.minimum(room, pooled(jnp.maximum(jnp.abs(z[:n]), length), domains.on_simplex))
    swing = jnp.abs(slopes[:, :n] * length).max(axis=1)
    terms = jnp.abs(values[:n]) + jnp.abs(slopes[:n, n:]) @ jnp.abs(z[n:])
    curved, steep = (pooled(sizes, domains.on_simplex) for sizes in (swing[:n], terms))
    gradient = jnp.where(curved > 1e-6 * steep, curved, steep)
    others = jnp.where(fresh, 1, players.spread(_or_one(players.max(gradient * length))) / length)
    gradient = jnp.where(gradient > 0, gradient, others)
    multiplier = 1 / _or_one(jnp.abs(slopes[:n, n:] / gradient[:, None]).max(axis=0))
    sizes = jnp.concatenate([gradient, _or_one(swing[n:])])
    # A variable whose column is slight would be damped to a standstill.
    effect = _or_one(jnp.abs(slopes[:, :n] * length / sizes[:, None]).max(axis=0))
    longer = jnp.minimum(room, length / jnp.clip(effect, np.finfo(z.dtype).eps ** 0.5, 1))
    length = jnp.where(fresh | domains.is_projected | domains.on_simplex, length, longer)
    return Scales(jnp.concatenate([length, multiplier]), sizes)


def _equations(system: System, scales: Scales, z: Array, values: Array) -> Array:
    n, domains = system.n, system.domains
    x, length, scaled = z[:n], scales.unknowns[:n], values / scales.values
    gradient = scaled[:n]
    for bound, sign in ((domains.upper, -1), (domains.lower, 1)):
        bounded = jnp.isfinite(bound)
        room = sign * (x - jnp.where(bounded, bound, 0)) / length
        gradient = jnp.where(bounded, sign * _complementary(room, sign * gradient), gradient)
    if domains.is_projected.any():
        moved = natural_residual(domains, x, scaled[:n], length)
        gradient = jnp.where(domains.is_projected, moved, gradient)
    constraints = _complementary(-scaled[n:], z[n:] / scales.unknowns[n:])
    return jnp.concatenate(
        [gradient, jnp.where(system.layout.is_equality, scaled[n:], constraints)]
    )


def _complementary(a: Array, b: Array) -> Array:
    """Zero just where min(a, b) is, with the same sign, and smooth but for the origin."""
    return a + b - jnp.sqrt(a * a + b * b + np.finfo(a.dtype).eps ** 2)


def _or_one(size: Any) -> Array:
    return jnp.where(size > 0, size, 1)
