"""How a traced function is differentiated: held values, custom rules, kinks and limits."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from numpy.testing import assert_allclose

import gnep_jax as gnep
from gnep_jax import Game, Group, Player
from gnep_jax._kkt.properties import may_have_kinks, warn_if_cut
from gnep_jax._kkt.system import System
from gnep_jax._kkt.tracing import trace
from tests.model.test_reading import sinh

WAYS = {
    "plain": lambda v: stop_gradient(v**2) * v,
    "jit": jax.jit(lambda v: stop_gradient(v**2) * v),
    "vmap": lambda v: jax.vmap(stop_gradient)(v[None] ** 2)[0] * v,
    "tree": lambda v: jax.tree.map(stop_gradient, {"p": v**2})["p"] * v,
    "cond": lambda v: jax.lax.cond(v > 0, lambda: stop_gradient(v**2) * v, lambda: 0 * v),
    "scan": lambda v: jax.lax.scan(lambda c, _: (c * stop_gradient(v), None), v, length=2)[0],
    "idle": lambda v: jax.lax.fori_loop(
        0, 1, lambda _, c: c * stop_gradient(v) ** stop_gradient(2.0), v
    ),
    "remat": jax.checkpoint(lambda v: stop_gradient(v**2) * v),
    "while": lambda v: v * stop_gradient(jax.lax.while_loop(lambda c: c < 5, lambda c: c * v, v)),
}


@pytest.mark.parametrize("way", WAYS)
def test_stop_gradient_cuts_only_the_first_order_condition(way):
    system = System(*trace(gnep.Game([gnep.Player(lambda x: WAYS[way](x[0]))])))
    at = (jnp.array([3.0]),), (jnp.ones(1),)
    for seen, slope in ((system, 6), (system.as_players_see_it(), 0)):
        found = jax.jit(
            lambda s=seen: jax.jvp(lambda x: s.evaluate(x, jnp.zeros(0)).gradient, *at)
        )()
        assert_allclose(np.ravel(found), [9, slope])


def test_the_stop_gradient_inside_softmax_makes_no_price_taker():
    same = jax.custom_vjp(lambda v: v)
    same.defvjp(lambda v: (v, None), lambda _, change: (change,))
    player = gnep.Player(lambda x: jax.nn.softmax(x[0])[0] + jax.nn.logsumexp(same(x[0])), 2)
    system = System(*trace(gnep.Game([player])))
    assert not system.has_takers
    with warnings.catch_warnings(action="error"):
        warn_if_cut(system.traced_game)


@pytest.mark.parametrize(
    "wrap",
    [
        jax.jit,
        jax.checkpoint,
        lambda f: lambda t: jax.lax.cond(t > 0, f, jnp.sin, t),
    ],
)
def test_a_nested_custom_vjp_function_has_second_derivatives(wrap):
    system = System(*trace(Game([Group(2, lambda i, x: wrap(sinh)(x[0][i]))])))
    x = jnp.array([1.0, 2.0])
    hessian = jax.jit(jax.jacfwd(lambda x: system.evaluate(x, jnp.zeros(0)).gradient))(x)
    np.testing.assert_allclose(hessian, np.diag(np.sinh(x)))


def test_only_kinks_in_x_are_looked_for():
    def suspected(cost):
        return may_have_kinks(trace(gnep.Game([gnep.Group(2, cost)]), 1.0)[0])

    assert not suspected(lambda i, x, p: abs(p) * jnp.exp(x[0][i]))
    assert suspected(lambda i, x, p: p * jnp.clip(x[0][i], 0, 1))


@pytest.mark.parametrize(
    ("limit", "value", "slope"),
    [
        (lambda x, cap: (np.ones((2, 2)) @ x - cap) / 2, 1, 0.5),
        (lambda x, cap: jnp.stack([x[0] - cap[0], -(cap[1] - x[1])]), 1, 0),
        (lambda x, cap: x**2 - cap, 3, 0),
        (lambda x, cap: jnp.maximum(x[0] - cap, -2 * x[1] - cap), 0, 1),
        (lambda x, cap: jnp.log(x[0]) - cap, -1, 1),  # -inf at x = 0, and yet a limit
    ],
)
def test_only_the_infinite_limit_is_lifted(limit, value, slope):
    game = Game([Player(lambda x: 0.0, 2, ineq=lambda x, cap: limit(x[0], cap))])
    system, x = System(*trace(game, np.array([np.inf, 1]))), jnp.array([1.0, 2.0])
    values, slopes = jax.jit(
        lambda x: jax.jvp(lambda x: system.evaluate(x, x).constraints, (x,), (jnp.eye(2)[0],))
    )(x)
    assert values.tolist() == [-1, value] and slopes.tolist() == [0, slope]
