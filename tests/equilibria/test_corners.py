"""Continua whose corners lie where the curvature is infinite."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import gnep_jax as gnep


@pytest.mark.slow
def test_a_triangle_of_equilibria_is_covered_and_has_no_isolated_corner():
    """Each firm wants more at any split of the cap, so every split is an equilibrium."""

    def firm(v):
        def profit(x):
            return x[v] * (25 - v - sum(x)) - 2 * x[v] ** 1.3

        return gnep.Player(profit, maximize=True, domain=gnep.Box(0, 8))

    game = gnep.Game([firm(v) for v in range(3)], shared_ineq=lambda x: sum(x) - 5)
    found = gnep.find_equilibria(game)
    assert not found.isolated.any()
    np.testing.assert_allclose(found.flat.sum(axis=1), 5)
    splits = 5 * np.vstack([np.eye(3), np.random.default_rng(0).dirichlet(np.ones(3), 200)])
    assert KDTree(found.flat).query(splits)[0].max() < 0.3
