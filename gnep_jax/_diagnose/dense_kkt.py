"""The KKT system at one point with its multipliers, as dense NumPy arrays."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.compiling import Compiled
from gnep_jax._kkt.held import holds
from gnep_jax._kkt.system import System, Values
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._solvers import termination
from gnep_jax._solvers.scaling import TermSizes
from gnep_jax._solvers.termination import Errors

_BLOCK = 32  # one size, so that one program serves any number of points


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
    if not any(holds(program.jaxpr) for program in traced_game.programs()):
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

    def equations(z: Array) -> tuple[Array, Values]:
        values = system.evaluate(z[:n], z[n:])
        return jnp.concatenate(values[:2]), values

    jacobian, values = jax.jacfwd(equations, has_aux=True)(jnp.concatenate([x, y]))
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
