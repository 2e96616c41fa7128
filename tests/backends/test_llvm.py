"""Small games are compiled through LLVM. That code must compute what XLA's does."""

import logging
import pickle
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.serialize_executable import serialize

import gnep_jax as gnep
from gnep_jax._backends import choice
from gnep_jax._backends.llvm import elementwise, machine, saving, translation
from gnep_jax._backends.llvm.assembly import UnsuitableError
from gnep_jax._backends.llvm.custom_call import CustomCall
from gnep_jax._backends.llvm.routine import Routine
from gnep_jax._jaxpr.traced import trace
from gnep_jax._linear import direct
from tests.backends import sample_programs as samples

tuned = pytest.mark.skipif(jax.default_backend() != "cpu", reason="native code is for the CPU")
SAMPLES = ["arithmetic", "curves", "shapes", "indexing", "control", "orders", "matrices", "factors"]


def built(traced):
    routine = Routine(traced)
    return lambda *inputs: routine.one(inputs)


def natively(function, *inputs):
    return built(trace(function, *inputs))(*inputs)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SAMPLES)
def test_each_operation_computes_what_xla_does(name, dtype):
    samples.assert_as_xla(built, getattr(samples, name), dtype)


@pytest.mark.parametrize("name", SAMPLES)
def test_so_does_each_operation_on_constants(name):
    rng = np.random.default_rng(0)
    a, k = rng.normal(size=(3, 4)), rng.integers(-5, 6, (3, 4))

    def function(*_):
        return getattr(samples, name)(jnp.asarray(a), jnp.asarray(k))

    # XLA gets them as inputs: in JAX 0.10.0, folding the least integer over -1 kills the process.
    expected = jax.jit(getattr(samples, name))(a, k)
    samples.assert_as_xla(built, function, np.float64, lambda *_: expected)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor")
def test_the_oldest_processors_are_served(monkeypatch):
    monkeypatch.setattr(machine, "_processor", lambda: ("x86-64", ""))
    for function in (samples.arithmetic, samples.shapes):
        samples.assert_as_xla(built, function, np.float64)


def random_program(seed):
    """Tables are mixed, moved between lanes, partly made constant, and passed through branches."""

    def function(*tables):
        rng, tables = np.random.default_rng(seed), list(tables)
        n = len(tables[0])

        def step(depth):
            a, b, c = (tables[k] for k in rng.integers(len(tables), size=3))
            order, mask = rng.integers(n, size=n), rng.random((n, n)) < 0.6
            options = [
                lambda: a * b[0] + c[:, :1],
                lambda: jnp.where(a > b.T, c, jnp.maximum(a, -b)),
                lambda: jnp.tanh(a @ b) + b @ c[0] - a[0] @ c,
                lambda: a * mask + np.eye(n) / (1 + b**2),
                lambda: jnp.where(mask, a[order], 1.0)[:, order[::-1]],
                lambda: jnp.roll(a.ravel(), int(order[0]) + 1).reshape(n, n),
                lambda: a.sum(0) - b.max(1, keepdims=True) + jnp.any(c > 1, int(order[0]) % 2),
                lambda: a.at[jnp.argmax(b[0])].add(c[jnp.argmin(b[:, 0])]),
                lambda: jax.jacfwd(lambda v: jnp.sin(v) * v.sum())(a[0]),
                lambda: lax.cond(a[0, 0] > b[-1, 0], lambda: step(1), lambda: c * mask),
                lambda: lax.while_loop(
                    lambda s: jnp.abs(s[0]).max() > 0.3,
                    lambda s: (s[0].T / 2, s[1][::-1] + jnp.tanh(step(1))),
                    (a, b),
                )[1],
            ]
            return options[rng.integers(len(options) - 2 * depth)]()

        for _ in range(14):
            tables.append(step(0))
        return tables

    return function


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_compute_what_xla_does(seed):
    size, rng = 1 + seed % 9, np.random.default_rng(seed)
    traced = trace(random_program(seed), *np.zeros((2, size, size)))
    program, reference = built(traced), jax.jit(random_program(seed))
    for inputs in rng.normal(size=(4, 2, size, size)):
        np.testing.assert_allclose(program(*inputs), reference(*inputs), 1e-9, 1e-9)


@pytest.mark.parametrize("size", [1, 2, 5, 13])
def test_elimination_pivots(size):
    rng = np.random.default_rng(size)
    matrix, rhs = rng.normal(size=(size, size)), rng.normal(size=(size, 3))
    matrix[np.diag_indices(size - 1)] *= 1e-18
    solve = built(trace(direct.solve, matrix, rhs))
    np.testing.assert_allclose(solve(matrix, rhs)[0], np.linalg.solve(matrix, rhs), 1e-9)
    matrix[-1, 0] = np.nan
    assert np.isnan(solve(matrix, rhs)[0]).all()


def test_no_integer_division_traps():
    a = np.array([7, -7, np.iinfo(np.int64).min, 3])
    b = np.array([0, 0, -1, -1])
    divide = lambda a, b: (lax.div(a, b), lax.rem(a, b))  # noqa: E731
    np.testing.assert_array_equal(natively(divide, a, b), jax.jit(divide)(a, b))


def test_booleans_and_empty_arrays_pass_in_and_out():
    flags = np.array([True, False, True, True, False])
    flipped, empty, total = natively(lambda f, e: (~f, 2 * e, e.sum()), flags, np.ones((0, 2)))
    np.testing.assert_array_equal(flipped, ~flags, strict=True)
    assert empty.shape == (0, 2) and total == 0


@tuned
def test_arrays_of_other_shapes_are_refused():
    traced = trace(jnp.sin, np.ones(4))
    routine = Routine(traced)
    with pytest.raises(TypeError, match="compiled for"):
        routine.many([np.ones((2, 3))], 2)
    with pytest.raises(TypeError, match="compiled for"):
        CustomCall(routine, traced)([np.ones(3)])


def test_what_is_not_known_is_refused():
    with pytest.raises(UnsuitableError):
        natively(samples.rarities, np.ones((3, 4)), np.ones((3, 4), int))


def test_an_unknown_setting_is_refused(monkeypatch):
    monkeypatch.setitem(translation._RULES, "integer_pow", elementwise.RULES["neg"])
    with pytest.raises(UnsuitableError, match="integer_pow"):
        natively(lambda x: x**3, 2.0)


BRIEF = gnep.Newton()  # half as much for XLA to compile, where the method is beside the point


def share(cost=jnp.square):
    """For a cap below 1.5, each player gives up half of what is missing."""
    players = [gnep.Player(lambda x: cost(x[0] - 1)), gnep.Player(lambda x: (x[1] - 0.5) ** 2)]
    return gnep.Game(players, shared_ineq=lambda x, cap: x[0] + x[1] - cap)


def answer(caps):
    return np.array([1, 0.5]) - np.maximum(1.5 - np.asarray(caps)[..., None], 0) / 2


@tuned
@pytest.mark.usefixtures("compiled_solves")
def test_one_program_serves_every_direct_call(compilations):
    game, caps = share(), np.linspace(0, 2, 600)
    assert choice.compiles_natively
    compilations.clear()
    one = gnep.solve(game, args=caps[7])
    assert compilations.count(machine._EVENT) == 1
    sols = gnep.sweep(game, caps)
    gnep.sweep(game, caps[:5], continuation=True)
    gnep.multistart(game, np.ones((3, 2)), args=1.0, weights=np.ones((3, 2)))
    gnep.solve(game, args=1.0, weights=[1, 2])
    assert sum("backend" in event for event in compilations) == 1
    np.testing.assert_allclose(sols.flat, answer(caps), atol=1e-7)
    np.testing.assert_array_equal(sols[7].flat, one.flat)


@pytest.mark.usefixtures("compiled_solves")
def test_threads_do_not_mix_their_solves():
    game, caps = share(), np.linspace(0, 1, 2000)
    gnep.solve(game, args=1.0)
    with ThreadPoolExecutor(4) as pool:
        sols = list(pool.map(lambda cap: gnep.solve(game, args=cap), caps))
    np.testing.assert_allclose([sol.flat for sol in sols], answer(caps), atol=1e-7)


@tuned
@pytest.mark.usefixtures("compiled_solves")
def test_a_game_with_an_unknown_operation_is_left_to_xla(caplog):
    game = share(lambda t: jnp.convolve(t[None], t[None])[0])
    with caplog.at_level(logging.INFO, "gnep_jax"):
        np.testing.assert_allclose(gnep.solve(game, args=1.0).flat, answer(1), atol=1e-8)
    assert "it uses conv" in caplog.text
    sols = gnep.sweep(game, np.array([0.5, 1.0]))
    np.testing.assert_allclose(sols.flat, answer([0.5, 1]), atol=1e-8)


KNOTS = np.linspace(-4, 4, 9)
# Each of these equals t², up to a constant.
SQUARES = {
    "sort": lambda t: jnp.sort(jnp.stack([100 + t, t**2, -100 - t]))[1],
    "top_k": lambda t: lax.top_k(jnp.stack([t - 9, t**2, t - 8]), 1)[0][0],
    "interp": lambda t: t * jnp.interp(t, KNOTS, KNOTS),
    "solve": lambda t: jnp.linalg.solve(jnp.array([[0, 1], [1, -t]]), jnp.array([t, 0]))[0],
    "cholesky": lambda t: jnp.linalg.cholesky(jnp.array([[1, t], [t, 1 + t**2]]))[1, 0] ** 2,
}


@tuned
@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.usefixtures("fresh_programs")
def test_games_that_sort_interpolate_or_factorise_are_native(name, compilations):
    caps = np.linspace(0, 2, 30)
    sols = gnep.sweep(share(SQUARES[name]), caps)
    assert sols.converged.all() and machine._EVENT in compilations
    np.testing.assert_allclose(sols.flat, answer(caps), atol=1e-7)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jnp.sort, "sort on an array"),
        (lambda x: jnp.linalg.inv(x.reshape(20, 20)), "lu on an array"),
        (lambda x: jnp.interp(x[0], x, x), "too many places"),
        (lambda x: x[:100][x[:100].astype(int)], "too many places"),
    ],
)
def test_what_xla_compiles_sooner_is_refused(function, reason):
    with pytest.raises(UnsuitableError, match=reason):
        natively(function, np.ones(400))


@pytest.mark.parametrize("switch", ["", "0"])
@pytest.mark.usefixtures("fresh_programs")
def test_nested_batches_under_jit(switch, monkeypatch):
    """The caps vary along both axes, the starts along one, and the weights along the other."""
    monkeypatch.setenv("GNEP_JAX_TUNED", switch)
    game, rng = share(), np.random.default_rng(0)
    caps, starts, ratios = rng.random((30, 7)), rng.normal(size=(30, 2)), 1 + rng.random(7)

    def solve(cap, start, ratio):
        return gnep.solve(game, start, args=cap, weights=jnp.array([1, ratio]), solver=BRIEF).flat[
            0
        ]

    function = jax.jit(jax.vmap(jax.vmap(solve, (0, 0, None)), (1, None, 0), 1))
    expected = 1 - (1.5 - caps) * ratios / (1 + ratios)
    np.testing.assert_allclose(function(caps, starts, ratios), expected, atol=1e-7)
    is_native = not switch and jax.default_backend() == "cpu"
    program = function.lower(caps, starts, ratios).as_text()
    assert ("custom_call @gnep_jax_" in program) == is_native


def test_many_batches_at_once_under_jit():
    game, caps = share(), np.linspace(0, 1.4, 1000)

    @jax.jit
    def function(caps):
        again = lax.map(lambda c: gnep.sweep(game, c).flat, caps.reshape(2, -1))
        return gnep.sweep(game, caps).flat, again.reshape(-1, 2)

    function(caps)
    with ThreadPoolExecutor(4) as pool:
        for results in pool.map(lambda _: jax.device_get(function(caps)), range(40)):
            np.testing.assert_allclose(results, [answer(caps)] * 2, atol=1e-7)


def test_an_exported_solve_needs_nothing_of_this_process():
    game = share()
    function = jax.jit(jax.vmap(lambda cap: gnep.solve(game, args=cap, solver=BRIEF).flat))
    caps = jax.ShapeDtypeStruct(jax.export.symbolic_shape("cases"), float)
    exported = jax.export.export(function)(caps)
    assert "custom_call @gnep_jax" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(np.array([0.5, 1])), answer([0.5, 1]), atol=1e-8)


LOADER = """
import pickle, sys, jax, numpy as np
from jax.experimental.serialize_executable import deserialize_and_load
jax.config.update("jax_enable_x64", True)
saved, caps = pickle.load(sys.stdin.buffer)
pickle.dump(jax.device_get(deserialize_and_load(*saved)(caps)), sys.stdout.buffer)
"""


@pytest.mark.parametrize("called_first", [False, True])
def test_a_serialised_solve_runs_in_another_process(called_first):
    games, caps = (share(), share(jnp.cosh)), np.linspace(0, 1.4, 100)
    function = jax.jit(jax.vmap(lambda cap: [gnep.solve(game, args=cap).flat for game in games]))
    if called_first:
        function(caps)
    saved = pickle.dumps((serialize(function.lower(caps).compile()), caps))
    done = subprocess.run([sys.executable, "-c", LOADER], input=saved, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    square, hyperbolic = pickle.loads(done.stdout)
    np.testing.assert_allclose(square, answer(caps), atol=1e-7)
    first, second = hyperbolic.T
    np.testing.assert_allclose(first + second, caps, atol=1e-7)
    np.testing.assert_allclose(np.sinh(first - 1), 2 * second - 1, atol=1e-7)


@tuned
def test_version_1_of_saved_code_loads_and_a_later_one_is_refused():
    text = """define void @run(i64 %first, i64 %count, ptr %addresses, ptr %strides) {
      %second = getelementptr ptr, ptr %addresses, i64 1
      %result = load ptr, ptr %second
      store double 7.0, ptr %result
      ret void
    }"""
    scalar = [((), np.dtype(float))]
    fields = pickle.dumps((1, "seven", machine.compiled(text), [], scalar, scalar), protocol=0)
    pickle.loads(
        b"cgnep_jax._common.native.saving\nrestored\n" + fields[:-1] + b"R."
    )  # as released
    assert jax.ffi.ffi_call("gnep_jax_seven", jax.ShapeDtypeStruct((), float))(1.0) == 7
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        saving.restored(2)
