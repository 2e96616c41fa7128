"""The sparse patterns of traced functions, and the choice of a step that follows from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

import gnep_jax as gnep
from gnep_jax import Game, Player
from gnep_jax._kkt.system import System
from gnep_jax._kkt.tracing import trace
from gnep_jax._linear import choice
from gnep_jax._linear.sparse import analysis
from gnep_jax._linear.sparse.jacobian import SparseJacobian
from tests.linear.test_sparse import CITY, MARKET, planted_complementarity

N = 48
RNG = np.random.default_rng(0)
INDEX = RNG.integers(0, N, N)
MATRIX = RNG.normal(size=(N, N)) * (RNG.random((N, N)) < 0.05)
BCOO, BCSR = sparse.BCOO.fromdense(MATRIX), sparse.BCSR.fromdense(MATRIX)


def recurrence(x):
    table = x.reshape(4, -1)
    return jax.lax.scan(lambda c, v: (jnp.sin(c) * v, c + v), table[0], table)[1].ravel()


# Each with the most entries that its Jacobian may have, as a multiple of the variables.
FUNCTIONS = {
    "indexing": (lambda x, p: x[INDEX] * x[::-1], 2),
    "scatter": (lambda x, p: x.at[INDEX].add(x**2).at[3:9].set(p * x[:6]), 2),
    "repeated targets": (lambda x, p: x.at[INDEX].set(x**2), 2),
    "segment sum": (lambda x, p: jax.ops.segment_sum(x**2, INDEX + 2, N), 1),
    "slices": (lambda x, p: jnp.pad(jnp.diff(x**2), (1, 0)) + jnp.roll(x, 5), 3),
    "constant matrix": (lambda x, p: (p * MATRIX) @ jnp.sin(x @ MATRIX), 8),
    "sparse matrix": (lambda x, p: BCOO @ x**2, 3),
    "compressed rows": (lambda x, p: BCSR @ x**2, 3),
    "einsum": (lambda x, p: jnp.einsum("ab,ac->cab", *x.reshape(2, -1, 2)).ravel(), 2),
    "where": (lambda x, p: jnp.where(INDEX > 20, x, jnp.maximum(x[INDEX], p)), 1),
    "sort": (lambda x, p: jnp.sort(x.reshape(-1, 3), axis=1).ravel(), 3),
    "cumsum": (lambda x, p: jnp.cumsum(x.reshape(3, -1) ** 2, axis=0).ravel(), 2),
    "scan": (lambda x, p: recurrence(x), 3),
    "polynomial": (lambda x, p: jnp.polyval(jnp.stack([x, x[::-1]]), x), 2),
    "cond": (lambda x, p: jax.lax.cond(p > 0, lambda: x**2, lambda: x[::-1]), 2),
    "a sum that all read": (lambda x, p: x * jnp.sum(x**2), 3),
    "a sum of sums": (lambda x, p: x * jnp.sum(jnp.cos(x * jnp.mean(x))), 6),
    "a long row": (lambda x, p: x.at[0].set(x @ x), 2),
    "no rule": (lambda x, p: jnp.fft.fft(x).real * x, N),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_sparse_jacobian_equals_the_dense_one(name):
    function, most = FUNCTIONS[name]
    x, y = np.random.default_rng(1).normal(size=N), np.zeros(0)
    jacobian = SparseJacobian(lambda x, y, p: (function(x, p), y), x, y, 0.3, 1e6)

    @jax.jit
    def both(x, p):
        return jacobian.entries(x, y, p, {}), jax.jacfwd(function)(x, p)

    entries, dense = both(x, 0.3)
    whole = coo_array((entries, (jacobian.rows, jacobian.columns)), (jacobian.size,) * 2).toarray()
    sums = np.linalg.solve(np.eye(jacobian.size - N) - whole[N:, N:], whole[N:, :N])
    assert_allclose(whole[:N, :N] + whole[:N, N:] @ sums, dense, atol=1e-12)
    assert len(entries) <= most * N


def chosen(game, args=None):
    return type(choice.chosen(System(*trace(game, args)), "auto"))


def test_networks_get_the_sparse_step():
    assert chosen(CITY.game, CITY.capacity) is gnep.SparseSolver
    assert chosen(MARKET.game, 200.0) is gnep.SparseSolver


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_a_sparse_complementarity_gets_the_sparse_step(wide):
    field, offset, _ = planted_complementarity()
    with jax.enable_x64(wide):
        game = Game([gnep.Complementarity(lambda x: field(x[0]) - offset, 500)])
        assert chosen(game) is gnep.SparseSolver


def test_a_dense_game_stays_dense():
    matrix = np.eye(320) + np.random.default_rng(0).random((320, 320)) / 320
    assert chosen(Game([Player(lambda x: x[0] @ matrix @ x[0], 320)])) is gnep.DenseSolver


def test_the_zeros_of_a_large_constant_are_read_for_each_game():
    for shift in (1, 7):
        matrix = 3 * np.eye(320) + np.roll(np.eye(320), shift, axis=0)
        game = Game([Player(lambda x, matrix=matrix: x[0] @ matrix @ x[0], 320)])
        found = analysis.analysed(System(*trace(game)), 1e6).jacobian
        places = np.nonzero(matrix + matrix.T)
        assert {*zip(found.rows, found.columns, strict=True)} == {*zip(*places, strict=True)}
