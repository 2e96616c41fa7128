"""The KKT system at one point with its multipliers, as dense NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._jaxpr.held import holds
from gnep_jax._kkt.system import System, Values
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._linear.base import finite
from gnep_jax._solvers import termination
from gnep_jax._solvers.scaling import TermSizes
from gnep_jax._solvers.termination import Errors

_BLOCK = 32  # one size, so that one program serves any number of points
_SETTLED = 1e-3  # a power of the distance changes by more between the two points


class DenseKKT(NamedTuple):
    x: Any  # where the functions were evaluated
    values: Values
    jacobian: Any  # of the gradients and then the constraints, in x and then the multipliers
    errors: Errors  # of the solvers' stopping test
    objectives: Any
    lower: Any
    upper: Any
    is_empty: Any  # for each player, whether its domain is


def dense_kkt(
    traced_game: TracedGame, parameters: Parameters, x: Any, y: Any, inside: bool = True
) -> DenseKKT:
    """`x` is first brought `inside` the domains, unless the functions are known to bear any."""
    program = traced_game.cached("dense KKT", lambda: Compiled(partial(_evaluate, traced_game)))
    z = np.concatenate([x, y]).astype(traced_game.dtype)
    return jax.tree.map(np.asarray, program(parameters, z, np.bool_(inside)))


def stopping_tests(
    traced_game: TracedGame, parameters: Parameters, z: np.ndarray
) -> tuple[np.ndarray, ...]:
    """At each row of x and multipliers: the residuals, the domains' multipliers, the objectives."""

    def test(parameters: Parameters, z: Array) -> tuple[Array, ...]:
        at = _evaluate(traced_game, parameters, z, jnp.asarray(True))
        return at.errors.summary, at.errors.normal, at.objectives

    program = traced_game.cached("stopping tests", lambda: Compiled(jax.vmap(test, (None, 0))))
    padded = np.pad(z, ((0, _BLOCK - len(z) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, z.shape[1])
    results = [program(parameters, block) for block in padded]
    return tuple(np.concatenate(parts)[: len(z)] for parts in zip(*results, strict=True))


def own_hessians(traced_game: TracedGame, parameters: Parameters) -> np.ndarray | None:
    """At 0, a matrix with each player's Hessian on its diagonal, if the Jacobian is not one."""
    if not any(holds(program.function) for program in traced_game.programs()):
        return None

    def curvature(parameters: Parameters) -> Array:
        system = System(traced_game, parameters).as_players_see_it()
        x, y = (jnp.zeros(size, system.dtype) for size in (system.n, system.m))
        return jax.jacfwd(lambda x: system.evaluate(x, y).gradient)(x)

    return np.asarray(traced_game.cached("own Hessians", lambda: Compiled(curvature))(parameters))


def _evaluate(traced_game: TracedGame, parameters: Parameters, z: Array, inside: Array) -> DenseKKT:
    system = System(traced_game, parameters)
    n, domains = system.n, system.domains
    x = jnp.where(inside, domains.project(jnp.clip(z[:n], domains.lower, domains.upper)), z[:n])
    y = z[n:]

    @jax.jit
    def equations(x: Array, y: Array) -> tuple[Array, Values]:
        values = system.evaluate(x, y)
        return jnp.concatenate(values[:2]), values

    # Apart, so that an infinite curvature times a zero move in x spoils no column of a multiplier.
    in_y, values = jax.jacfwd(equations, 1, has_aux=True)(x, y)
    in_x = _finite_jacobian(system, jax.jacfwd(lambda x: equations(x, y)[0]), x)
    jacobian = jnp.concatenate([in_x, in_y], axis=1)
    terms, pull = jnp.abs(jacobian[:, :n]) @ jnp.abs(x), jacobian[:n, n:] @ y
    pulls = jnp.abs(jacobian[:n, n:]) @ jnp.abs(y)
    sizes = TermSizes(terms[:n], terms[n:], jnp.abs(values.gradient - pull), jnp.abs(pull), pulls)
    return DenseKKT(
        x,
        values,
        jacobian,
        termination.errors(system, values, x, y, sizes),
        system.objectives(values.costs),
        domains.lower,
        domains.upper,
        domains.is_empty,
    )


def _finite_jacobian(system: System, jacobian_at: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian, with 0 for an entry that is infinite, such as the curvature of q**1.5 at 0.

    One infinite entry turns others into NaN, as 0 × ∞. Those are read at two points just inside
    the bounds, where an entry with a finite limit has the same value twice.
    """
    domains, limits = system.domains, jnp.finfo(x.dtype)
    inward = jnp.where(domains.upper - x < x - domains.lower, -1, 1)
    nudge = inward * (4 * limits.eps * jnp.abs(x) + limits.tiny**0.25)

    def is_open(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < 3) & ~jnp.isfinite(carry[1]).all()

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, known, last = carry
        found = jacobian_at(jnp.clip(x + number**4 * nudge, domains.lower, domains.upper))
        is_settled = (number == 0) | (jnp.abs(found - last) <= _SETTLED * jnp.abs(found))
        return number + 1, jnp.where(~jnp.isfinite(known) & is_settled, found, known), found

    blank = jnp.full((system.n + system.m, system.n), jnp.nan, x.dtype)
    return finite(jax.lax.while_loop(is_open, advance, (jnp.zeros((), x.dtype), blank, blank))[1])
