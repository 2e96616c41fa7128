"""`verify` on costs built from libraries that use `stop_gradient` for their own ends."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy as jsp
import lineax
import numpy as np
import pytest
from jax.lax import stop_gradient
from scipy.optimize import minimize

import gnep_jax as gnep

NETWORK = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
LOW, HIGH = 0.3, 3.0


def matrix(v):
    return jnp.diag(v) + 0.1 * jnp.outer(v, v)


def shifted_logsumexp(v):
    top = stop_gradient(v.max())
    return top + jnp.log(jnp.exp(v - top).sum())


def solve_with_stopped_factors(v):
    a = matrix(v)
    factors = jsp.linalg.lu_factor(stop_gradient(a))
    return jax.lax.custom_linear_solve(
        lambda z: a @ z, jnp.ones(2), lambda _, b: jsp.linalg.lu_solve(factors, b), symmetric=True
    ).sum()


def root_by_a_last_newton_step(v):
    square = 1 + v @ v
    root = jax.lax.while_loop(
        lambda z: abs(z * z - square) > 1e-14 * square, lambda z: (z + square / z) / 2, square
    )
    root = stop_gradient(root)
    return root - (root * root - square) / (2 * root)


FAMILIES = {
    "linear algebra": [
        lambda v: jnp.linalg.solve(matrix(v), jnp.ones(2)).sum(),
        lambda v: jnp.trace(jnp.linalg.inv(matrix(v))),
        lambda v: jsp.linalg.solve(matrix(v), v, assume_a="pos").sum(),
        lambda v: -jnp.linalg.slogdet(matrix(v))[1],
    ],
    "special functions and networks": [
        lambda v: jax.nn.softmax(v)[0],
        lambda v: jax.nn.log_softmax(2 * v)[1],
        lambda v: jsp.special.logsumexp(-v),
        lambda v: jsp.special.betaln(*v) + jsp.special.gammaln(v[0]) + jsp.special.erf(v[1]),
        lambda v: jnp.sinc(v).sum(),
        lambda v: 3 * NETWORK(v),
    ],
    "unknown libraries": [
        lambda v: shifted_logsumexp(400 * v) / 400 * 0.01 + shifted_logsumexp(v),
        solve_with_stopped_factors,
        root_by_a_last_newton_step,
    ],
}


def best_response(cost, *given):
    """By a grid and SciPy, from values alone."""
    axis = np.linspace(LOW, HIGH, 25)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    starts = grid[np.argsort([cost(z, *given) for z in grid])[[0, 3, 10]]]
    options = {"bounds": [(LOW, HIGH)] * 2, "jac": "3-point", "tol": 1e-15}
    return min((minimize(cost, z, given, **options) for z in starts), key=lambda r: r.fun)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_verify_agrees_with_scipy_on_right_and_wrong_points(family):
    terms = FAMILIES[family]

    @jax.jit
    def cost(own, rival, a):
        mixture = a["weights"] @ jnp.stack([term(own) for term in terms])
        return mixture + jnp.sum((own - a["centre"]) ** 2) / 2 + 0.1 * rival * own[0]

    player = gnep.Player(lambda x, a: cost(*x, a), 2, domain=gnep.Box(LOW, HIGH))
    game = gnep.Game([player, gnep.Player(lambda x: (x[1] - 1) ** 2)])
    for seed in range(8):
        rng = np.random.default_rng(seed)
        a = {"weights": rng.uniform(0, 2, len(terms)), "centre": rng.uniform(0, 3, 2)}
        best = best_response(cost, 1.0, a)
        near = best.x + 0.01 * np.sign(1.5 - best.x)
        points = np.array([best.x, near, *rng.uniform(LOW, HIGH, (2, 2))])
        checks = gnep.verify(game, np.pad(points, ((0, 0), (0, 1)), constant_values=1), args=a)
        assert checks.is_equilibrium.tolist() == [True, False, False, False], seed
        for x, regret, move in zip(points, checks.regret[:, 0], checks.better_move[0], strict=True):
            before, after = (float(cost(z, 1.0, a)) for z in (x, move))
            assert regret == pytest.approx(before - best.fun, abs=1e-9), seed
            assert regret == pytest.approx(before - after, abs=1e-11), seed
            assert ((move >= LOW) & (move <= HIGH)).all()


@pytest.mark.slow
def test_a_taker_holds_only_its_price_even_where_that_is_flat():
    """Both prices have no derivative at q = 4. Held at 0 and 3, the best q is 3/2."""

    def profit(x):
        clipped = stop_gradient(jnp.maximum(x[0] - 100, 0))
        tier = jnp.where(stop_gradient(x[0]) > 2, 3.0, 1.0)
        square = jnp.linalg.solve(1 / x[0].reshape(1, 1), x[0].reshape(1))[0]
        return (clipped + tier) * x[0] - square

    game = gnep.Game([gnep.Player(profit, maximize=True, domain=gnep.Box(0.1, 200))])
    check = gnep.verify(game, 4.0, starts=2)
    assert (check.regret[0], check.better_move[0]) == pytest.approx((6.25, 1.5))


@pytest.mark.slow
def test_a_lineax_solve_is_no_price_taker():
    """The cost is x + 4/x."""

    def cost(x):
        operator = lineax.DiagonalLinearOperator(x[0][None])
        return x[0] + lineax.linear_solve(operator, jnp.array([4.0]), throw=False).value[0]

    game = gnep.Game([gnep.Player(cost, domain=gnep.Box(0.5, 10))])
    checks = gnep.verify(game, np.array([[2.0], [1.0]]), starts=0)
    assert checks.is_equilibrium.tolist() == [True, False]
    assert checks.regret[1, 0] == pytest.approx(1)


@pytest.mark.slow
def test_a_stop_that_spares_only_the_first_derivative_leaves_the_solution_and_its_slope_right():
    """By the envelope theorem the cost is x² - x²/4 - a x, so x = 2a/3."""

    def cost(x, a):
        inner = stop_gradient(x[0] / 2)
        return x[0] ** 2 + inner**2 - x[0] * inner - a * x[0]

    game = gnep.Game([gnep.Player(cost)])
    answer = jax.value_and_grad(lambda a: gnep.solve(game, args=a).x[0])(3.0)
    assert answer == pytest.approx((2, 2 / 3))
