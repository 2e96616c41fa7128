"""The checks at answers where a second derivative is infinite."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import gnep_jax as gnep

POSITIVE = gnep.Box(0, np.inf)


def _profit(i, x, cost):
    return (10 - x[0].sum() - cost[i]) * x[0][i] - x[0][i] ** 1.5


COURNOT = gnep.Game(
    [gnep.Group(2, _profit, maximize=True, domain=POSITIVE)], shared_ineq=lambda x: x[0].sum() - 2
)


def test_kkt_reads_the_multipliers_beside_an_idle_firm():
    cost = np.array([1.0, 9.0])
    check = gnep.kkt(COURNOT, [2, 0], args=cost)
    price = 5 - 1.5 * 2**0.5
    assert check.satisfied and check.multipliers.shared_ineq == pytest.approx(price)
    np.testing.assert_allclose(check.multipliers.domain[0], [0, -1 - price])
    assert not gnep.kkt(COURNOT, [2, 0], args=np.array([1.0, 2.0])).satisfied
    assert not gnep.kkt(COURNOT, [0, 0], args=cost).satisfied


@pytest.mark.slow
def test_diagnose_beside_an_idle_firm():
    cost = np.array([1.0, 9.0])
    report = gnep.diagnose(COURNOT, gnep.solve(COURNOT, args=cost), args=cost)
    assert report.feasible and report.active == (("shared_ineq",), ("shared_ineq", "lower"))
    assert report.licq.tolist() == [True, False]


def test_an_unused_link_spoils_no_other_equation():
    """A matrix product spreads 0 × ∞ over every row of the Jacobian."""
    links = np.array([[1.0, 0, 0], [1, 1, 0], [0, 0, 1]])

    def cost(x):
        return jnp.sum((links @ x[0]) ** 1.5) + x[0] @ np.array([-4, 1, 1]) + x[0][0] ** 2

    game = gnep.Game([gnep.Player(cost, 3, domain=POSITIVE)])
    flow = brentq(lambda q: 3 * q**0.5 + 2 * q - 4, 0, 4, xtol=1e-14)
    assert gnep.kkt(game, [flow * (1 + 1e-10), 0, 0]).satisfied
    assert not gnep.kkt(game, [flow * (1 + 1e-6), 0, 0]).satisfied


def test_infinite_curvature_on_a_bound_that_is_not_zero_excuses_nothing():
    box = gnep.Box(0, 1)
    game = gnep.Game([gnep.Player(lambda x, a: (1 - x[0]) ** 1.5 + a * x[0], domain=box)])
    assert gnep.kkt(game, 1, args=-0.1).satisfied and not gnep.kkt(game, 1, args=0.1).satisfied
