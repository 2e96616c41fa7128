"""The degree of a traced function, which decides whether a game can be enumerated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Game, Player
from gnep_jax._equilibria.enumeration.affine import obstacle
from gnep_jax._kkt.tracing import trace


def _rolled_out(x, power=1):
    def step(state, control):
        return 0.5 * state**power + control, state

    return jnp.sum(jax.lax.scan(step, 0.0, x)[1] ** 2)


@jax.custom_jvp
def _disguised(z):
    return z**2


_disguised.defjvp(lambda z, dz: (z[0] ** 2, jnp.cos(z[0]) * dz[0]))


@pytest.mark.parametrize(
    ("cost", "is_quadratic"),
    [
        (lambda x: jnp.sum((x - jnp.exp(jnp.arange(3.0))) ** 2.0) / 3, True),
        (lambda x: jnp.where(np.array([True, False, True]), x, 1) @ jnp.cumsum(x[::-1]), True),
        (lambda x: jnp.var(x) + jnp.einsum("i,i", x, x.at[0].add(x[1])), True),
        (lambda x: jnp.square(jnp.diff(x)).mean() + jnp.trace(jnp.outer(x, x)), True),
        (_rolled_out, True),
        (lambda x: _rolled_out(x, 2), False),
        (lambda x: x[0] * x[1] * x[2], False),
        (lambda x: x @ x + 1e-30 * x[0] ** 4, False),
        (lambda x: x @ x + jnp.where(x[0] > 1e6, -1e20, 0), False),
        (lambda x: x @ x + jnp.floor(x[0]), False),
        (lambda x: x @ x + x[0].astype(int), False),
        (lambda x: x[jnp.argmax(x)] ** 2, False),
        (lambda x: jnp.abs(x).sum(), False),
        (lambda x: x[0] ** 2 / x[1], False),
        (lambda x: x[0] ** 1.5 + 2 ** x[1], False),
        (lambda x: jax.lax.cond(x[0] > 0, jnp.sum, jnp.mean, x), False),
        (lambda x: _disguised(x[0]), False),
    ],
)
def test_only_polynomials_of_degree_two_pass_for_quadratic(cost, is_quadratic):
    reason = obstacle(*trace(Game([Player(lambda x: cost(x[0]), 3)])))
    assert reason == (
        None if is_quadratic else "The objective of player 0 is not quadratic as written"
    )


def test_constraints_domains_and_exponents_in_args_are_read():
    def reason(args=None, **options):
        return obstacle(*trace(Game([Player(lambda x: x[0] ** 2, **options)]), args))

    assert "not affine" in reason(ineq=lambda x: x[0] ** 2 - 1)
    assert "not a box" in reason(domain=gnep.Ball())
    assert reason(1.0, eq=lambda x, power: x[0] ** power) is None
    assert "not affine" in reason(2.0, eq=lambda x, power: x[0] ** power)


def test_a_curved_complementarity_is_not_affine():
    curved = Game([gnep.Complementarity(lambda x: 1 - x[0] ** 2)])
    assert "is not affine" in obstacle(*trace(curved))
