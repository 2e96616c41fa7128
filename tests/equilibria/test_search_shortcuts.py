"""What spares a search the compiling of `verify` and of a second solver."""

import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Player


@pytest.mark.slow
@pytest.mark.parametrize("money", [1.0, 1e8])
def test_one_shared_limit_gives_its_whole_curve_and_each_multiplier(money):
    game = Game(
        [
            Player(lambda x, m: m * (jnp.exp(x[0]) - 3 * x[0]), ineq=lambda x: x[0] - 5),
            Player(lambda x: jnp.exp(x[1]) - 2 * x[1], domain=Box(-3, 3)),
        ],
        shared_ineq=lambda x: x[0] + x[1] - 1,
    )
    found = gnep.find_equilibria(game, args=money)
    np.testing.assert_allclose(found.flat.sum(axis=1), 1, atol=1e-7)
    ends = np.sort([1 - np.log(2), *found.x[0], np.log(3)])
    assert np.diff(ends).max() < 0.03 and np.ptp(ends) < np.log(6) - 1 + 1e-6
    paid = found.multipliers.shared_ineq / [money, 1]
    np.testing.assert_allclose(paid, [3, 2] - np.exp(found.flat), atol=1e-6)
    assert not found.isolated.any() and not found.complete
    assert "not quadratic as written" in repr(found)


@pytest.mark.slow
def test_a_lone_group_with_one_equilibrium_that_needs_verifying():
    """Its one point, as a batch, has the shape of the group's own stacked variables."""

    def cost(i, x):
        return (x[0][i] - 1) ** 2 / (1 + 0.1 * jnp.abs(x[0][i] - 1))

    found = gnep.find_equilibria(gnep.Game([gnep.Group(3, cost, domain=gnep.Box(0, 3))]), 16)
    np.testing.assert_allclose(found.flat, np.ones((1, 3)), atol=1e-8)
