"""A user's function means what it means in JAX, on every back end, at edge values too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gnep_jax as gnep
from gnep_jax._backends import choice
from gnep_jax._backends.compiled import Compiled
from gnep_jax._backends.graph.evaluation import Evaluation
from gnep_jax._backends.graph.graph import UnsupportedError
from gnep_jax._backends.llvm import translation
from gnep_jax._backends.llvm.routine import Routine
from gnep_jax._backends.numpy import program
from gnep_jax._backends.staged import Staged
from gnep_jax._jaxpr.masks import with_masks_as_choices
from gnep_jax._jaxpr.traced import trace

SIZE = 4
FLOATS = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, np.inf, -np.inf, np.nan]
INTEGERS = [0, 1, -1, 2, 7, -5, 40, 2**31 - 1, -(2**31)]


def unsigned_zero(a):
    """XLA's own simplifications may change the sign of a zero, so no function here reads it."""
    return jnp.where(a == 0, 0, a)


# Each takes two vectors of floats, one of integers, and a constant mask.
ON_FLOATS = [
    lambda a, b, k, mask: a * b - b,
    lambda a, b, k, mask: mask * a,
    lambda a, b, k, mask: mask / unsigned_zero(a),
    lambda a, b, k, mask: a / unsigned_zero(b),
    lambda a, b, k, mask: jnp.zeros(SIZE) * a + jnp.eye(SIZE) @ b,
    lambda a, b, k, mask: jnp.tril(jnp.outer(a, mask)) @ b,
    lambda a, b, k, mask: jnp.pad(a[1:], (0, 1)) * b,
    lambda a, b, k, mask: jnp.where(mask, a, 0) * jnp.log(b),
    lambda a, b, k, mask: jnp.where(jnp.isnan(a), b, 1 + a),
    lambda a, b, k, mask: jnp.nan_to_num(a, nan=2, posinf=3, neginf=-4),
    lambda a, b, k, mask: jnp.nanmean(a) + mask,
    lambda a, b, k, mask: jnp.maximum(a, b) + jnp.minimum(mask, a),
    lambda a, b, k, mask: jnp.fmax(a, b) * jnp.sign(a),
    lambda a, b, k, mask: jnp.clip(a, -1, b),
    lambda a, b, k, mask: jnp.abs(a) ** unsigned_zero(b),
    lambda a, b, k, mask: a**0 + b**2.0 + unsigned_zero(a) ** -1.0,
    lambda a, b, k, mask: jnp.sqrt(a) + jnp.tanh(b),
    lambda a, b, k, mask: jax.nn.sigmoid(a) * jax.nn.softplus(b),
    lambda a, b, k, mask: jax.nn.softmax(a) + jax.nn.logsumexp(b),
    lambda a, b, k, mask: jax.scipy.special.xlogy(mask * 1.0, a),
    lambda a, b, k, mask: jnp.cumsum(a * mask) + jnp.prod(b * mask),
    lambda a, b, k, mask: jnp.max(a) - jnp.min(b) + mask,
    lambda a, b, k, mask: jnp.polyval(mask * 1.0, a),
    lambda a, b, k, mask: jax.jvp(jnp.sqrt, (unsigned_zero(a),), (mask * 1.0,))[1],
    lambda a, b, k, mask: (a > 0) * jnp.log(a) + b * (k > 0),
    lambda a, b, k, mask: (a[0] > 0) * b + 2 * (a > 0) * b,
    lambda a, b, k, mask: k * a,
    lambda a, b, k, mask: (a > 0).astype(np.uint8) - np.uint8(1) + b,
    lambda a, b, k, mask: a[k] + b.at[k].get(mode="fill"),
    lambda a, b, k, mask: a.at[k].add(b).at[k[0]].max(b[0]),
    lambda a, b, k, mask: jnp.sort(a),
    lambda a, b, k, mask: lax.cond(a[0] < 1, lambda: a * mask, lambda: b),
    lambda a, b, k, mask: lax.scan(lambda s, v: (s * v, s), 0.0, a)[1],
]
ON_INTEGERS = [
    lambda a, k, j: k * j + k,
    lambda a, k, j: k // j,
    lambda a, k, j: k % j,
    lambda a, k, j: lax.div(k, j) - lax.rem(j, k),
    lambda a, k, j: abs(k) ^ -j,
    lambda a, k, j: k**3 + jnp.cumsum(j),
    lambda a, k, j: jnp.round(a * 1000).astype(np.int32),
    lambda a, k, j: (k.astype(np.uint8) // j.astype(np.uint8)).astype(np.int32),
    lambda a, k, j: jnp.argmax(a).astype(np.int32) + jnp.where(jnp.isinf(a), k, j),
]


def random_function(seed, steps, on_floats=ON_FLOATS, integers=True):
    def function(x, y, k):
        rng, floats, wholes = np.random.default_rng(seed), [x, y], [k, k[::-1]]
        for step in range(steps):
            a, b = (floats[n] for n in rng.integers(len(floats), size=2))
            i, j = (wholes[n] for n in rng.integers(len(wholes), size=2))
            # The seeds take the operations in turn, so that a few of them cover all.
            turn = seed * steps + step
            floats.append(on_floats[turn % len(on_floats)](a, b, i, rng.random(SIZE) < 0.5))
            if integers:
                wholes.append(
                    ON_INTEGERS[turn % len(ON_INTEGERS)](x, i, jnp.roll(j, 1))
                )  # XLA takes any k // k for 1
        return floats[2:] + wholes[2:]

    return function


def edge_inputs(seed, count):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        is_odd = rng.random((2, SIZE)) < rng.random()
        x, y = np.where(is_odd, rng.choice(FLOATS, (2, SIZE)), rng.integers(1, 9, (2, SIZE)) / 4)
        yield x, y, rng.choice(INTEGERS, SIZE).astype(np.int32)


def assert_same(found, expected, where):
    for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        tolerance = 1e-9 * (theirs.dtype.kind == "f")
        message = f"result {number} at {where}"
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=message, strict=True)


def as_recorded(function, *inputs):
    return with_masks_as_choices(trace(function, *inputs))


def seeds(quick, total):
    return [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in range(quick, total))]


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_random_functions_agree_in_numpy_and_native_code(seed):
    function, inputs = random_function(seed, 8), list(edge_inputs(seed, 40))
    traced, reference = as_recorded(function, *inputs[0]), jax.jit(function)
    interpreted, native = program.Program(traced), Routine(traced)
    for values in inputs:
        expected = reference(*values)
        assert_same(interpreted(*values), expected, values)
        assert_same(native.one(values), expected, values)


@pytest.mark.parametrize("seed", seeds(0, 66))
def test_random_functions_agree_in_the_graph_of_scalars_unless_it_withholds_them(seed):
    operations = random_function(seed, 2, integers=False)
    inputs = list(edge_inputs(seed, 60))

    def function(x, data):
        return [jnp.concatenate(operations(x, *data))]

    try:
        recorded = as_recorded(function, inputs[0][0], inputs[0][1:])
        graph = Evaluation(lambda x, data: recorded(x, *data), inputs[0][:1], inputs[0][1:], 1e6)
    except UnsupportedError:
        graph = None
    reference, compared = jax.jit(function), 0
    for x, *data in inputs if graph else ():
        with np.errstate(all="ignore"):
            results = graph.bind(tuple(data))(x)[0]
        if results is not None:
            compared += 1
            assert_same(results, reference(x, data), (x, data))
    assert graph is None or compared or not np.isfinite(reference(x, data)).all()


def target(data):
    """Each term needs a NaN, an infinity or a quotient of integers to come out as in JAX."""
    is_rival, distance, count = np.array([False, True, True]), data["distance"], data["count"]
    return (
        jnp.nanmean(is_rival / distance)
        + jnp.isnan(np.eye(3, dtype=int) @ jnp.log(distance)).sum()
        + lax.div(count, count - 5)
        + jnp.sum((distance > 0) * jnp.log2(distance))
    )


DATA = {"distance": np.array([0.0, 0.5, 0.25]), "count": np.int32(5)}


@pytest.mark.parametrize(
    "back_end", ["numpy", "native", pytest.param("xla", marks=pytest.mark.slow)], indirect=True
)
def test_a_game_has_one_answer(back_end):
    game = gnep.Game([gnep.Player(lambda x, data: (x[0] - target(data)) ** 2)])
    assert jax.jit(target)(DATA) == 3 + 2 - 1 - 3
    assert gnep.solve(game, args=DATA).flat == pytest.approx(1)


def test_so_has_a_sparse_game():
    mask, distance = np.arange(400) > 0, np.arange(400.0)

    def function(x, distance):
        return x[0] - jnp.where(jnp.isnan(mask / distance * x[0]), 7, 1)

    sol = gnep.solve(gnep.Game([gnep.Complementarity(function, 400)]), args=distance)
    assert sol.converged
    np.testing.assert_allclose(sol.flat, np.where(mask, 1, 7))


def broken(*_, **__):
    raise IndexError("a fault in a rule")


@pytest.mark.parametrize(
    ("table", "rule"),
    [
        (program._RULES, broken),
        (program._RULES, lambda *_, **__: broken),
        (translation._RULES, broken),
    ],
    ids=["planning", "running", "native"],
)
def test_a_fault_in_a_back_end_is_reported_and_costs_no_answer(table, rule, monkeypatch, caplog):
    monkeypatch.setitem(table, "cosh", rule)
    if table is translation._RULES:
        assert choice.native_code(trace(jnp.cosh, 1.0)) is None
    else:
        assert Compiled(jnp.cosh)(1.0) == pytest.approx(np.cosh(1))
        for function in (lambda a, x: jnp.cosh(a) + x, lambda a, x: a + jnp.cosh(x)):
            assert Staged(function, 1.0, (1.0,)).bind(1.0)(1.0) == pytest.approx(1 + np.cosh(1))
    assert "Please report" in caplog.text and "a fault in a rule" in caplog.text
    caplog.clear()
