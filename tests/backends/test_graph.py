"""The graph of scalars must give the values and the Jacobian that JAX does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

from gnep_jax._backends.graph.graph import UnsupportedError
from gnep_jax._linear.sparse.jacobian import GraphJacobian
from tests.backends.test_sparsity import FUNCTIONS, INDEX, N

LEFT_TO_COLOURS = {"sort", "scan", "cond", "no rule"}


@jax.custom_jvp
def bent(x):
    return x**2


bent.defjvp(lambda x, dx: (bent(x[0]), 7 * dx[0]))

MORE = {
    "polynomial": lambda x, p: x * x + x[::-1],  # JAX 0.10 makes a `scan` of `polyval`
    "softplus": lambda x, p: jax.nn.softplus(p * x) * jax.nn.relu(x[::-1]),
    "softmax": lambda x, p: jax.nn.softmax(x.reshape(-1, 4)).ravel(),
    "logsumexp": lambda x, p: x * jax.nn.logsumexp(x),
    "own rule": lambda x, p: bent(jnp.sin(x)),
    "powers": lambda x, p: jnp.abs(x) ** p + 2.0**x + (1 + x * x) ** -2 + jnp.abs(x) ** 1.5,
    "special": lambda x, p: jnp.tanh(x) * jnp.log1p(x**2) + jnp.arctan2(x, p) + jax.nn.sigmoid(x),
    "product": lambda x, p: jnp.repeat(x.reshape(-1, 3).prod(axis=1), 3),
    "guard": lambda x, p: jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), x) * (x < 1),
    "clip": lambda x, p: jnp.clip(x, -0.5, p) / jnp.where((x > 0) & ~(x > p), 2.0, 1 + x**2),
    "filled gather": lambda x, p: x.at[INDEX + 9].get(mode="fill", fill_value=3.0) ** 2,
    "matrix of parameters": lambda x, p: jnp.diag(p * jnp.ones(N)) @ x**3,
    "stopped": lambda x, p: x * jax.lax.stop_gradient(x[::-1]),
}
SUPPORTED = {k: f for k, (f, _) in FUNCTIONS.items() if k not in LEFT_TO_COLOURS} | MORE


def graph_of(function):
    kinds = [jax.ShapeDtypeStruct(shape, float) for shape in ((N,), (0,), ())]
    return GraphJacobian(lambda x, y, p: (function(x, p), y), *kinds, 1e6)


def assert_as_jax(function, seed=0):
    x, graph = np.random.default_rng(seed).normal(size=N), graph_of(function)
    (values, _), entries = graph.bind(np.float64(0.7))(x, np.zeros(0))
    assert_allclose(values, function(jnp.asarray(x), 0.7), rtol=1e-11, atol=1e-12)
    whole = coo_array((entries, (graph.rows, graph.columns)), (graph.size,) * 2).toarray()
    sums = np.linalg.solve(np.eye(graph.size - N) - whole[N:, N:], whole[N:, :N])
    expected = jax.jacfwd(function)(jnp.asarray(x), 0.7)
    assert_allclose(whole[:N, :N] + whole[:N, N:] @ sums, expected, rtol=1e-9, atol=1e-10)
    return graph


@pytest.mark.parametrize("name", SUPPORTED)
def test_values_and_jacobian_are_those_of_jax(name):
    graph = assert_as_jax(SUPPORTED[name])
    if name in FUNCTIONS:
        assert len(graph.rows) <= FUNCTIONS[name][1] * N + 2


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(sorted(SUPPORTED)), min_size=2, max_size=3), st.integers(0, 99))
def test_compositions(names, seed):
    def composed(x, p):
        for name in names:
            x = x + jnp.sin(SUPPORTED[name](x, p))
        return x

    assert_as_jax(composed, seed)


@pytest.mark.parametrize("name", sorted(LEFT_TO_COLOURS))
def test_what_has_no_graph_is_refused(name):
    with pytest.raises(UnsupportedError):
        graph_of(FUNCTIONS[name][0])


@pytest.mark.parametrize(
    "function",
    [
        lambda x, p: (INDEX > 99) * jnp.log(x),
        lambda x, p: np.eye(N, k=1) @ jnp.log(x),
        lambda x, p: np.zeros(N) / (x + 1),
    ],
)
def test_values_are_withheld_where_a_dropped_zero_would_have_given_nan(function):
    evaluate = graph_of(function).bind(np.float64(0))
    assert evaluate(np.ones(N), np.zeros(0))[0] is not None
    with np.errstate(all="ignore"):
        assert evaluate(np.append(-1.0, np.ones(N - 1)), np.zeros(0))[0] is None
