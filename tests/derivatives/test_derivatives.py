"""Implicit derivatives, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player

pytestmark = pytest.mark.slow

INF = np.inf


def differences(function, theta, step=1e-5):
    columns = [function(theta + step * e) - function(theta - step * e) for e in np.eye(len(theta))]
    return np.stack(columns, axis=-1) / (2 * step)


def assert_matches_differences(function, theta, modes=(jax.jacfwd, jax.jacrev)):
    expected = differences(function, theta)
    assert np.abs(expected).max() > 1e-3
    for mode in modes:
        np.testing.assert_allclose(jax.jit(mode(function))(theta), expected, rtol=1e-6, atol=1e-7)


def everything(sol):
    assert isinstance(sol.flat, jax.core.Tracer) or sol.converged
    return jnp.concatenate(
        [jnp.ravel(a) for a in jax.tree.leaves((sol.x, sol.multipliers, sol.objectives))]
    )


# Each kind of row is active once and slack once.
MIXED = Game(
    [
        Player(
            lambda x, p: (
                jnp.sum((x[0] - p[0] * jnp.array([2, -1, 1.5])) ** 2) + x[0][0] * x[1][0] * p[1]
            ),
            3,
            ineq=lambda x, p: jnp.stack([x[0][0] ** 2 + x[1][1] - p[2], x[0][2] - 9]),
            domain=Box(lambda p: p[3], 10),
        ),
        Player(
            lambda x, p: jnp.sum(jnp.exp(x[1] / 2) - 3 * p[0] * x[1]),
            3,
            eq=lambda x, p: x[1][0] - p[4] * x[1][1] ** 2,
        ),
    ],
    shared_ineq=lambda x, p: jnp.stack([x[0][2] + x[1].sum() - p[5], x[0].sum() - 50]),
    shared_eq=lambda x, p: x[0][2] - x[1][2] * p[6],
)
THETA = np.array([1.0, 0.3, 2.0, 0.1, 0.8, 3.0, 0.5])
CAPPED = Game(
    [Player(lambda x, p: (x[0] - p[0]) ** 2), Player(lambda x: (x[1] - 0.5) ** 2)],
    shared_ineq=lambda x, p: x[0] + x[1] - p[1] ** 2,
)


def test_variables_multipliers_and_objectives_in_both_modes():
    prices = gnep.solve(MIXED, args=THETA).multipliers
    assert min(prices.ineq[0][0], prices.shared_ineq[0], -prices.domain[0][1]) > 0.01
    assert_matches_differences(lambda p: everything(gnep.solve(MIXED, args=p, tol=1e-12)), THETA)


@pytest.mark.parametrize("solver", [gnep.HALA.paper(), gnep.SALA(), gnep.Newton()], ids=repr)
def test_every_solver_gives_the_closed_form(solver):
    gradient = jax.grad(lambda p: gnep.solve(CAPPED, args=p, solver=solver).x[0])(np.ones(2))
    np.testing.assert_allclose(gradient, [0.5, 1], rtol=1e-6)


def test_second_order():
    def loss(p):
        return jnp.sum(gnep.solve(MIXED, args=p, tol=1e-12).flat ** 2)

    expected = differences(jax.jit(jax.grad(loss)), THETA)
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(THETA), expected, rtol=1e-6, atol=1e-6)


def test_reverse_over_reverse():
    def first(cap):
        return gnep.solve(CAPPED, args=jnp.stack([1.0, cap])).x[0]

    assert jax.jit(jax.grad(jax.grad(first)))(0.9) == pytest.approx(1, rel=1e-6)


def test_closures_bounds_and_weights():
    def point(p):
        target, upper, weight, fixed = p
        players = [
            Player(lambda x: (x[0] - target) ** 2),
            Player(lambda x: (x[1] - 1) ** 2, domain=Box(-INF, INF)),
            Player(lambda x: (x[2] - 5) ** 2, domain=Box(0, upper)),
            Player(lambda x: x[3] ** 2, domain=Box(fixed, fixed)),
        ]
        return gnep.solve(
            Game(players, shared_ineq=lambda x: sum(x) - 1), weights=[weight, 1, 1, 1]
        ).flat

    def closed_form(p):
        target, upper, weight, fixed = p
        price = (target + upper + fixed) / (1 / weight + 1)
        return jnp.stack([target - price / weight, 1 - price, upper, fixed])

    theta = np.array([1.0, 0.4, 2.0, 0.2])
    np.testing.assert_allclose(jax.jacrev(point)(theta), jax.jacrev(closed_form)(theta), atol=1e-7)


def test_simplex_ball_and_projection():
    def distance(v):
        return lambda x, p: jnp.sum((x[v] - p[:3] - 0.1 * x[(v + 1) % 3]) ** 2)

    sets = [
        gnep.Simplex(lambda p: p[3]),
        gnep.Ball(lambda p: p[4], lambda p: p[3]),
        gnep.Projection(lambda own, p: jnp.minimum(own, p[3])),
    ]
    game = Game([Player(distance(v), 3, domain=domain) for v, domain in enumerate(sets)])
    theta = np.array([1.5, 1.2, -1.0, 1.0, 0.1])
    assert_matches_differences(lambda p: everything(gnep.solve(game, args=p, tol=1e-12)), theta)


def test_prices_of_an_economy_in_its_endowments():
    original = gnep.problems.load("A.10a")
    players = dict(original.game.players)
    # Who buys nothing is short of its budget by the worth of its endowment.
    idle = [{"consumers": np.zeros((5, 3)), "market": prices} for prices in np.eye(3)]
    endowments = -np.array([[players["consumers"].ineq(i, x) for x in idle] for i in range(5)])

    def excess(x, xi):
        return x["market"] @ (x["consumers"].sum(0) - x["firms"].sum(0) - xi.sum(0))

    common = {"domain": Box(0, INF), "maximize": True}
    budget = lambda i, x, xi: x["market"] @ (x["consumers"][i] - xi[i])  # noqa: E731
    players["consumers"] = Group(5, players["consumers"].objective, 3, ineq=budget, **common)
    players["market"] = Player(excess, 3, eq=players["market"].eq, **common)
    game = Game(players)

    def outcome(xi):
        return gnep.solve(game, original.starts[0], args=xi.reshape(5, 3), tol=1e-11).flat

    assert_matches_differences(outcome, endowments.ravel())


def test_dependent_constraints_leave_the_derivative_of_x_right():
    def rows(x, cap):
        total = x[0] + x[1]
        return jnp.stack([total - cap, 3 * (total - cap), cap - total])

    game = Game(
        [Player(lambda x: (x[0] - 1) ** 2), Player(lambda x: (x[1] - 0.5) ** 2)], shared_ineq=rows
    )
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(
            mode(lambda cap: gnep.solve(game, args=cap).flat)(1.0), 0.5, rtol=1e-6
        )
    assert gnep.regularity(game, gnep.solve(game, args=1.0), args=1.0).differentiable


def test_a_kink_and_a_failure_are_nan_in_their_own_lanes():
    # The cap is active, weakly active, slack, and NaN.
    thetas = np.array([[1, 1], [0.5, 1], [0.2, 1], [1, np.nan]])
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(jax.vmap(mode(lambda p: gnep.solve(CAPPED, args=p).x[0])))(thetas)
        np.testing.assert_allclose(slopes[:, 0], [0.5, np.nan, 1, np.nan], rtol=1e-6)
    report = jax.vmap(lambda p: gnep.regularity(CAPPED, gnep.solve(CAPPED, args=p), args=p))(thetas)
    assert report.differentiable.tolist() == [True, False, True, False]
    assert report.strictly_complementary.tolist()[:3] == [True, False, True]
    assert report.converged.tolist() == [True, True, True, False]


def test_a_masked_lane_adds_nothing_to_a_shared_gradient():
    def loss(p):
        sols = jax.vmap(lambda limit: gnep.solve(CAPPED, args=p, max_steps=limit))(
            np.array([0, 50])
        )
        return jnp.where(sols.converged, sols.x[0], 0).sum()

    np.testing.assert_allclose(jax.grad(loss)(np.ones(2)), [0.5, 1], rtol=1e-6)


def test_on_a_continuum_only_what_is_unique_has_a_gradient():
    def outputs(p):
        x = gnep.solve(CAPPED, args=p, variational=False).x
        return jnp.stack([x[0], x[0] + x[1]])

    backward = jax.jacrev(outputs)(np.ones(2))
    assert np.isnan(backward[0]).all()
    np.testing.assert_allclose(backward[1], [0, 2], atol=1e-6)
    assert np.isnan(jax.jacfwd(outputs)(np.ones(2))).all()
