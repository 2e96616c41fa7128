"""Threads, precision, random keys and `shard_map`: they work, and the process is left as it was."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from tests.backends.test_process import in_a_child

NEAREST = gnep.Game([gnep.Player(lambda x, a: (x[0] - a) ** 2)])


def test_a_solution_keeps_its_precision_outside_the_block_that_made_it():
    aims = np.array([1 / 3, 1e39])
    game = gnep.Game([gnep.Player(lambda x: jnp.sum((x[0] / aims - 1) ** 2), 2)])
    sol = gnep.solve(game, 2 * aims, history=True)
    with jax.enable_x64(False):
        read = [sol.flat, sol.x[0], np.asarray(sol.history.flat)[-1]]
    for values in read:
        np.testing.assert_allclose(values * 1, aims, rtol=1e-10, strict=True)


def test_threads_with_their_own_precision_share_games():
    sparse = gnep.Game([gnep.Complementarity(lambda x, a: x[0] ** 3 + x[0] - a**3 - a, 400)])

    def work(k):
        with jax.enable_x64(bool(k % 2)):
            sols = [gnep.solve(game, args=1.0 + k) for game in (NEAREST, sparse)]
        for sol in sols:
            assert sol.flat.dtype == (np.float64 if k % 2 else np.float32)
            np.testing.assert_allclose(sol.flat, 1 + k, rtol=1e-7 if k % 2 else 1e-4)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(12)))


UNTOUCHED = """
import multiprocessing, os, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np
from distributed import Client
import gnep_jax as gnep

game = gnep.Game([gnep.Player(lambda x, a: (x[0] - a) ** 2)])

def batch(**options):
    with jax.enable_x64(True):
        assert gnep.sweep(game, np.ones(40), chunk_size=10, **options).converged.all()

def state():
    return list(warnings.filters), dict(jax.config.values), np.geterr(), dict(os.environ)

batch()
before = state()
with ThreadPoolExecutor(2) as pool:
    list(pool.map(lambda _: batch(progress=True), range(4)))
assert state() == before
multiprocessing.set_start_method("spawn")  # which raises if a method has been fixed
with Client(processes=False, n_workers=1, dashboard_address=None) as client:
    batch(client=client)
assert state()[1] == before[1]

def after_the_main_thread():
    threading.main_thread().join()
    try:
        batch()
        batch(devices=2 * jax.local_devices())
    except BaseException:
        os._exit(1)

threading.Thread(target=after_the_main_thread).start()
"""


def test_batches_from_any_thread_leave_the_process_as_it_was():
    in_a_child("-c", UNTOUCHED)


def test_a_history_too_large_for_memory_is_refused_at_once():
    with pytest.raises(
        MemoryError, match=r"history of 10,000,000,000,000 steps.*Lower `max_steps`"
    ):
        gnep.solve(NEAREST, args=1.0, history=True, max_steps=10**13)


@pytest.mark.usefixtures("fresh_programs")
def test_a_new_game_gets_the_random_numbers_of_todays_settings():
    def draw():
        return jax.random.uniform(jax.random.key(0), (4,))[2]

    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            sol = gnep.solve(gnep.Game([gnep.Player(lambda x: (x[0] - draw()) ** 2)]))
            assert sol.flat == pytest.approx(float(draw()))


@pytest.mark.slow
def test_random_keys_in_args(tmp_path):
    def cost(x, given):
        return (x[0] - given["scale"] * jax.random.uniform(given["key"])) ** 2

    game, keys = (
        gnep.Game([gnep.Player(cost)]),
        jax.random.split(jax.random.key(0, impl="rbg"), 3),
    )
    draws = np.array([2 * jax.random.uniform(key) for key in keys])
    one, many, axes = {"scale": 2.0, "key": keys[0]}, {"scale": 2.0, "key": keys}, {"key": 0}
    sols = gnep.sweep(game, many, in_axes=axes)
    found = [
        sols,
        gnep.sweep(game, many, in_axes=axes, continuation=True),
        gnep.sweep(game, many, in_axes=axes, checkpoint=tmp_path, chunk_size=2),
    ]
    np.testing.assert_allclose([each.flat[:, 0] for each in found], [draws] * 3)
    np.testing.assert_allclose(gnep.multistart(game, 2, args=one).flat, draws[0])
    np.testing.assert_allclose(jax.jit(lambda a: gnep.solve(game, args=a).flat)(one), draws[0])
    slope = jax.grad(lambda s: gnep.solve(game, args=one | {"scale": s}).flat[0])(2.0)
    assert slope == pytest.approx(draws[0] / 2)
    assert gnep.verify(game, sols, args=many, in_axes=axes).is_equilibrium.all()
    assert gnep.regularity(game, sols[0], args=one).differentiable
    np.testing.assert_allclose(gnep.find_equilibria(game, 4, args=one).flat, [draws[:1]])


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
import gnep_jax as gnep

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
cost = lambda x, p: (x[0] - jnp.where(p[0] > 0, p[0] * p[1], 0)) ** 2
game, own = gnep.Game([gnep.Player(cost)]), jnp.array([1.0, 2.0, 3.0, 4.0])

def sharded(function):
    return jax.shard_map(function, mesh=mesh, in_specs=(jax.P("d"), jax.P()), out_specs=jax.P("d"))

def closing(c, common):
    return gnep.solve(gnep.Game([gnep.Player(lambda x: cost(x, (c, common)))])).flat[0]

solves = jax.vmap(lambda c, common: gnep.solve(game, args=(c, common)).flat[0], (0, None))
total = lambda *inputs: sharded(solves)(*inputs) @ own
value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(own, 2.0)
np.testing.assert_allclose([value, *slopes[0], slopes[1]], [60, 2, 4, 6, 8, 30])
with np.testing.assert_raises_regex(ValueError, "player 0 closes over.*through `args`"):
    jax.jit(sharded(jax.vmap(closing, (0, None))))(own, 2.0)
np.testing.assert_allclose(sharded(solves)(own, 2.0), 2 * own)
for options in ({}, {"continuation": True}):
    swept = lambda c, common: gnep.sweep(game, (c, common), **options).flat[:, 0]
    np.testing.assert_allclose(jax.jit(sharded(swept))(own, 2.0), 2 * own)
checks = lambda c, k: gnep.verify(game, jnp.array([2.0]), args=(c[0], k)).is_equilibrium[None]
assert jax.jit(sharded(checks))(own, 2.0).tolist() == [True, False]
np.testing.assert_allclose(gnep.solve(game, args=(1.0, 2.0)).flat, 2)
"""


@pytest.mark.slow
def test_solves_and_their_derivatives_under_shard_map():
    in_a_child("-c", SHARDED)


def clipped(value):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -1, 1),))
    return identity(value)


@jax.custom_vjp
def guarded_square(x):
    return x**2


guarded_square.defvjp(
    lambda x: (guarded_square(x), x), lambda x, g: (jnp.where(g == 0, 0, 2 * x * g),)
)


@pytest.mark.parametrize(
    ("cost", "answer"),
    [(lambda x: 5 * clipped(x[0]) + x[0] ** 2, -0.5), (lambda x: guarded_square(x[0] - 3), 3)],
    ids=["clipped", "guarded"],
)
def test_a_backward_rule_that_is_not_plainly_linear_gives_the_gradient_of_jax(cost, answer):
    sol = gnep.solve(gnep.Game([gnep.Player(cost)]))
    assert sol.converged and sol.flat == pytest.approx(answer)
    assert jax.grad(cost)(sol.flat) == pytest.approx(0, abs=1e-9)
