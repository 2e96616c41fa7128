import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player

pytestmark = pytest.mark.slow

NONNEGATIVE = Box(0, np.inf)
FOLLOWER = Game(
    [Player(lambda x, leader: x[0] * (10 - leader - x[0] - 2), maximize=True, domain=NONNEGATIVE)]
)


def leaders_loss(sol, leader):
    return -leader * (10 - leader - sol.x[0] - 1)


def test_taxes_bring_the_river_to_its_caps():
    a, b = (0.10, 0.12, 0.15), (0.01, 0.05, 0.01)
    emissions = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])

    def firm(v):
        def cost(x, tax):
            return x[v] * (a[v] + b[v] * x[v] - 3 + 0.01 * sum(x) + tax @ emissions[:, v])

        return Player(cost, domain=NONNEGATIVE)

    def loss(sol, tax):
        """Zero just if no cap is exceeded and only a cap that is met is taxed."""
        return jnp.sum(jnp.minimum(tax, (100 - emissions @ sol.flat) / 100) ** 2)

    result = gnep.design(Game([firm(v) for v in range(3)]), loss, np.zeros(2), bounds=(0, None))
    capped = gnep.solve(gnep.problems.load("A.13").game)
    np.testing.assert_allclose(result.params, capped.multipliers.shared_ineq, atol=1e-6)
    pollution = emissions @ result.solution.flat
    assert pollution[0] == pytest.approx(100, abs=1e-4)
    assert pollution[1] < 100
    assert result.losses[0] > 1 > 1e10 * result.loss


def test_cost_coefficients_are_recovered_from_observed_equilibria():
    delta = jnp.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def cost(i, x, p):
        own, d = x[0][i], delta[i]
        production = p["cost"][i] * own + d / (1 + d) * 5 ** (-1 / d) * own ** ((1 + d) / d)
        return production - own * (5000 / x[0].sum()) ** (1 / 1.1)

    game = Game(
        [Group(5, cost, domain=NONNEGATIVE)], shared_ineq=lambda x, p: x[0].sum() - p["cap"]
    )
    # While the cap binds, its price hides a rise in all costs alike. So one capacity is slack.
    capacities, truth = np.array([75.0, 100, 150, 200, 250]), np.array([10.0, 8, 6, 4, 2])
    observed = np.array(
        [gnep.solve(game, 10, args={"cost": truth, "cap": c}).flat for c in capacities]
    )
    np.testing.assert_allclose(observed[0], gnep.problems.load("A.16a").reference, atol=2e-3)
    result = gnep.design(
        game,
        lambda sols, _: jnp.sum((sols.flat - observed) ** 2),
        np.full(5, 5.0),
        to_args=lambda cost, cap: {"cost": cost, "cap": cap},
        scenarios=capacities,
        x0=10,
    )
    np.testing.assert_allclose(result.params, truth, atol=1e-4)
    assert np.all(np.diff(result.losses) < 0)
    assert len(result.losses) < 50


def test_a_stackelberg_leader_and_its_bound():
    options = {"optimizer": optax.sgd(0.5), "gtol": 1e-9, "tol": 1e-13}
    result = gnep.design(FOLLOWER, leaders_loss, 1.0, **options)
    assert (result.params, result.solution.x[0]) == pytest.approx((5, 1.5))
    assert "gtol" in result.message
    assert np.all(np.diff(result.losses) <= 1e-12)
    assert gnep.design(
        FOLLOWER, leaders_loss, 1.0, bounds=(0, 4), **options
    ).params == pytest.approx(4, abs=1e-14)


def test_later_steps_compile_nothing():
    def traces(steps):
        calls = []

        def loss(sol, leader):
            calls.append(leader)
            return jnp.cosh(sol.x[0] - 1)

        result = gnep.design(FOLLOWER, loss, 1.0, steps=steps)
        assert len(result.losses) == steps + 1
        return len(calls)

    assert traces(3) == traces(1)


def test_parameters_may_be_an_equinox_module():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    game = Game([Player(lambda x, net: x[0] ** 2 + net(x[0]))])
    result = gnep.design(
        game, lambda sol, _: (sol.x[0] - 0.2) ** 2, network, optimizer=optax.adam(0.02), steps=300
    )
    assert isinstance(result.params, eqx.nn.MLP)
    assert gnep.solve(game, args=result.params).x[0] == pytest.approx(0.2, abs=1e-4)


def test_a_step_whose_solve_fails_is_halved():
    # Caps below 0 leave the player nothing feasible, and the first full step goes there.
    game = Game(
        [Player(lambda x: (x[0] - 9) ** 2, ineq=lambda x, cap: x[0] - cap, domain=NONNEGATIVE)]
    )

    def loss(sol, cap):
        return jnp.sqrt(1 + (sol.x[0] - 1) ** 2)

    result = gnep.design(
        game, loss, 1.5, optimizer=optax.sgd(optax.linear_schedule(8, 1, 1)), steps=30
    )
    assert result.retries == 2
    assert result.solution.converged
    assert result.params == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match=r"first `params`.*infeasible"):
        gnep.design(game, loss, -1.0)


@pytest.mark.parametrize(
    ("params", "options", "words"),
    [
        (1, {}, "floating-point"),
        (1.0, {"bounds": (2, 1)}, "lower bound above"),
        (1.0, {"bounds": ([0, 0], 1)}, "shaped like `params`"),
        (1.0, {"scenarios": np.ones(2)}, "to_args"),
    ],
)
def test_bad_input(params, options, words):
    with pytest.raises(ValueError, match=words):
        gnep.design(FOLLOWER, leaders_loss, params, **options)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(1.0), 12),
        optax.conditionally_mask(optax.lbfgs(), lambda count: count > 20),
        optax.sgd(lambda count: jnp.where((count > 2) & (count < 40), 0.0, 0.5)),
        optax.sgd(lambda count: jnp.minimum(10.0 ** (count - 40.0), 1)),
    ],
    ids=["accumulating", "searching", "resting", "warming up"],
)
def test_an_optimiser_may_pause(optimizer):
    result = gnep.design(FOLLOWER, leaders_loss, 1.0, optimizer=optimizer, steps=100)
    assert result.params == pytest.approx(5, abs=1e-6)
