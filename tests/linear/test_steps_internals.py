"""Single linear steps, against dense ones.

A solve cannot show these: Newton's method corrects a step that is a little wrong, and reaches the
same answer whether or not it computes a constant matrix again.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnep_jax as gnep
from gnep_jax._kkt.system import System
from gnep_jax._kkt.tracing import trace
from gnep_jax._linear.base import Terms
from gnep_jax._linear.choice import chosen
from gnep_jax._linear.sparse import refinement
from gnep_jax._linear.sparse.elimination import Elimination
from tests.linear.test_structure import CASES, quadratic_game


@pytest.mark.parametrize("library", ["qdldl", None])
@pytest.mark.parametrize("skew", [0, 0.3])
def test_refined_solves_agree_with_dense_ones(library, skew, monkeypatch):
    if library is None:
        monkeypatch.setitem(sys.modules, "qdldl", None)
    rng = np.random.default_rng(2)
    half = rng.normal(size=(60, 60)) * (rng.random((60, 60)) < 0.05)
    matrix, signs = (1 + skew) * half + half.T, np.repeat([1.0, -1.0], 30)
    rows, columns = np.nonzero(matrix)
    down, across, rhs = rng.uniform(0.5, 2, (3, 60))
    diagonal = signs * (np.arange(60) % 7 > 0)
    scaled = refinement.Scaled(matrix[rows, columns], down, across, diagonal)
    dense = down[:, None] * matrix * across + np.diag(diagonal)
    elimination = Elimination(rows, columns, signs, 1e6)
    for solve in (refinement.solve, refinement.solve_again):
        assert_allclose(dense @ solve(elimination, False, scaled, rhs), rhs, rtol=1e-7)
        assert_allclose(dense.T @ solve(elimination, True, scaled, rhs), rhs, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_structured_step_equals_the_dense_one(name):
    game, args, method = CASES[name]
    traced_game, parameters = trace(game, args, weights=np.linspace(1, 2, game.num_players))
    rng, n, m = np.random.default_rng(0), game.size, traced_game.layout.constraints.size
    x, rhs, y = *rng.normal(size=(2, n)), rng.uniform(0, 0.1, m)
    length, gradient = rng.uniform(1, 2, (2, game.num_players))[
        :, traced_game.layout.variables.owner
    ]

    @jax.jit
    def steps(x):
        system, results = System(traced_game, parameters), []
        projected = system.domains.is_projected.any()
        projection = jax.linearize(system.domains.project, 3 * x)[1] if projected else None
        terms = Terms(jnp.full(n, 0.5), 100 * y, gradient, length, projection, *jnp.ones((2, m)))
        for choice in (method, "dense"):
            solve = chosen(system, choice)._linearizer(system)(x, y).factor(terms)
            step, pull_back = jax.vjp(solve, jnp.asarray(rhs))
            results.append(jnp.stack([step, pull_back(jnp.asarray(rhs))[0]]))
        return results

    np.testing.assert_allclose(*steps(x), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_the_matrices_of_a_quadratic_game_are_computed_once():
    game, *_ = quadratic_game()
    known = gnep.DenseSolver()._linearizer(System(*trace(game, -0.2))).keywords["known"]
    assert all(matrix is not None for matrix in known)
