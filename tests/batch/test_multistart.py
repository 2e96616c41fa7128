"""Many starts: sampling, chunks, transformations and bad input."""

import io
import os
import sys
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gnep_jax as gnep

pytestmark = pytest.mark.slow

A11 = gnep.problems.load("A.11").game
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def nothing(x):
    return 0.0


SETS = gnep.Game(
    {
        "box": gnep.Player(
            nothing, 5, domain=gnep.Box([-1, 50, -np.inf, -np.inf, 3], [2, np.inf, -7, np.inf, 3])
        ),
        "mixers": gnep.Group(2, lambda i, x: 0.0, 3, domain=gnep.Simplex(np.array([1.0, 4.0]))),
        "ball": gnep.Player(nothing, 2, domain=gnep.Ball([5, 5], 2)),
        "cone": gnep.Player(nothing, 2, domain=gnep.Projection(lambda own: jnp.maximum(own, 0))),
    }
)


def samples(game, count, **options):
    """The starts, which a solve with no steps returns as they are."""
    return gnep.multistart(game, count, solver=gnep.Newton(), max_steps=0, **options).flat


def cube(width):
    return gnep.Game([gnep.Player(nothing, width, domain=gnep.Box(0, 1))])


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_samples_fill_each_set_and_stay_inside():
    x = SETS.unflatten(samples(SETS, 2048))
    np.testing.assert_allclose(x["box"].min(axis=0), [-1, 50, -17, -10, 3], atol=0.02)
    np.testing.assert_allclose(x["box"].max(axis=0), [2, 60, -7, 10, 3], atol=0.02)
    assert (x["box"] >= [-1, 50, -17, -10, 3]).all() and (x["box"] <= [2, 60, -7, 10, 3]).all()
    assert (x["mixers"] > 0).all()
    np.testing.assert_allclose(x["mixers"].sum(axis=2), np.tile([1, 4], (2048, 1)))
    # On a uniform triangle, one share exceeds a half on a quarter of the area.
    assert (x["mixers"][:, 0, 0] > 0.5).mean() == pytest.approx(0.25, abs=0.01)
    distance = np.linalg.norm(x["ball"] - 5, axis=1)
    assert 1.99 < distance.max() <= 2
    assert (distance < 1).mean() == pytest.approx(0.25, abs=0.01)
    assert x["cone"].min() == 0 and 9.9 < x["cone"].max() <= 10


def test_radius_is_set_for_each_variable():
    x = samples(A11, 512, radius=(1, 1000))
    np.testing.assert_allclose(np.abs(x).max(axis=0), [1, 1000], rtol=0.01)


def test_samples_have_low_discrepancy():
    cells = np.floor(samples(cube(2), 256, key=5) * 16).astype(int)
    assert len(np.unique(cells, axis=0)) == 256


def test_a_cube_may_be_wider_than_the_sobol_tables():
    u = samples(cube(30_000), 4)
    assert u.shape == (4, 30_000) and u[0].mean() == pytest.approx(0.5, abs=0.01)


def test_sampling_can_be_traced_in_the_bounds():
    game = gnep.Game([gnep.Player(nothing, 2, domain=gnep.Box(1, lambda top: top))])

    def below(top):
        return samples(game, 4, args=top)

    for starts in (jax.jit(below)(5.0), below(5.0)):
        np.testing.assert_array_equal(starts, 1 + 4 * samples(cube(2), 4))


@quick
@given(st.integers(1, 600), st.integers(1, 300), st.integers(0, 2**40))
def test_a_sample_depends_on_its_index_alone(count, chunk_size, key):
    whole = samples(SETS, 600, key=key)
    np.testing.assert_array_equal(
        samples(SETS, count, key=key, chunk_size=chunk_size), whole[:count]
    )


def test_a_resumed_run_samples_the_starts_that_it_lacks(tmp_path):
    whole = samples(SETS, 100, checkpoint=tmp_path, chunk_size=13)
    for path in sorted(tmp_path.iterdir())[2::3]:
        path.unlink()
    np.testing.assert_array_equal(samples(SETS, 100, checkpoint=tmp_path), whole)


def test_every_kind_of_key_seeds_alike():
    keys = (7, np.int64(7), jnp.array(7), jax.random.key(7), jax.random.PRNGKey(7))
    first, *others = (samples(A11, 8, key=key) for key in keys)
    for other in others:
        np.testing.assert_array_equal(first, other)
    assert not np.isin(first, samples(A11, 8, key=8)).any()
    assert_same(samples(A11, 8, key=None), samples(A11, 8, key=0))


def test_a_key_gives_the_same_starts_in_every_release():
    # Checkpoints store the key and not the starts.
    digits = np.floor(samples(cube(3), 7, key=1)[5:] * 2**30)
    assert digits.tolist() == [
        [155943140, 564814522, 1043050939],
        [424378596, 296379066, 237744571],
    ]


def test_every_start_reaches_the_variational_equilibrium():
    sols = gnep.multistart(A11, 200, key=1)
    assert len(sols) == 200 and sols.converged.all() and isinstance(sols.flat, np.ndarray)
    np.testing.assert_allclose(sols.flat, np.tile([0.75, 0.25], (200, 1)), atol=1e-7)
    np.testing.assert_allclose(sols[3].multipliers.shared_ineq, 0.5, atol=1e-7)


def test_starts_come_in_any_form():
    starts = np.array([[0, 0], [3, -2], [9, 4]])
    expected = gnep.multistart(A11, starts.astype(float))
    for traced_game in (starts, starts.tolist(), jnp.asarray(starts), tuple(starts.T)):
        assert_same(gnep.multistart(A11, traced_game), expected)


def test_solutions_are_warm_starts():
    cold = gnep.multistart(A11, 5)
    for warm in (gnep.multistart(A11, cold), gnep.multistart(A11, list(cold))):
        assert warm.converged.all() and (warm.stats.steps < cold.stats.steps).all()


@quick
@given(st.integers(1, 150), st.integers(0, 1000))
def test_chunk_size_changes_nothing(chunk_size, key):
    whole = gnep.multistart(A11, 100, key=key)
    assert_same(gnep.multistart(A11, 100, key=key, chunk_size=chunk_size), whole)


def test_a_nan_start_fails_alone():
    starts = np.random.default_rng(0).normal(size=(6, 2))
    clean = gnep.multistart(A11, starts)
    starts[2, 1] = np.nan
    sols = gnep.multistart(A11, starts)
    assert sols[2].status == gnep.Status.NON_FINITE
    assert_same(sols[[0, 1, 3, 4, 5]], clean[[0, 1, 3, 4, 5]])


def test_working_memory_is_bounded_by_the_chunk():
    def overhead(count):
        tracemalloc.start()
        sols = gnep.multistart(A11, count, chunk_size=256)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - sum(leaf.nbytes for leaf in jax.tree.leaves(sols))

    overhead(512)
    # A table of all the starts alone would take 16 bytes a row.
    assert overhead(2**16) - overhead(2**12) < 12 * 2**16


def test_under_jit_with_a_traced_key():
    def solved(key):
        return gnep.multistart(A11, 8, key=key, solver=gnep.Newton(), progress=True)

    sols = jax.jit(solved)(jax.random.key(3))
    assert isinstance(sols.flat, jax.Array) and sols.converged.all()
    np.testing.assert_allclose(sols.flat, np.tile([0.75, 0.25], (8, 1)), atol=1e-7)
    starts = jax.jit(lambda key: samples(SETS, 8, key=key))(jax.random.key(3))
    np.testing.assert_allclose(starts, samples(SETS, 8, key=3), atol=1e-12)


def test_a_checkpoint_is_never_dropped_silently(tmp_path):
    with pytest.raises(ValueError, match="`checkpoint` cannot be used under jit"):
        jax.jit(lambda x: gnep.multistart(A11, x, checkpoint=tmp_path))(jnp.zeros((2, 2)))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "seconds", "progress", "shown"),
    [
        (io.StringIO, 2.4, None, False),
        (io.StringIO, 0, True, True),
        (Terminal, 0, None, False),
        (Terminal, 2.4, None, True),
        (Terminal, 2.4, False, False),
    ],
)
def test_progress_shows_for_long_runs_on_a_terminal(
    monkeypatch, tmp_path, stream, seconds, progress, shown
):
    """The run takes as long as its disk does."""
    gnep.multistart(A11, 40, chunk_size=10)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(os, "fsync", lambda _: time.sleep(seconds / 4))
    gnep.multistart(A11, 40, chunk_size=10, progress=progress, checkpoint=tmp_path)
    assert ("/40" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(
    ("starts", "options", "error", "text"),
    [
        (0, {}, ValueError, "count of `starts`"),
        (1e3, {}, ValueError, "whole number"),
        (True, {}, ValueError, "whole number"),
        ([], {}, ValueError, "batch is empty"),
        (np.zeros((0, 2)), {}, ValueError, "batch is empty"),
        (np.zeros((4, 3)), {}, ValueError, r"shape \(B, 2\)"),
        ((np.zeros(3), np.zeros(4)), {}, ValueError, "different batch sizes"),
        (3, {"weights": np.ones((4, 2))}, ValueError, "`starts` has 3 rows, `weights` has 4"),
        (10**13, {}, MemoryError, "GB"),
        (10**7, {"history": True, "max_steps": 10**6}, MemoryError, "drop `history`"),
        (4, {"key": "seed"}, TypeError, "`key`"),
        (4, {"key": np.zeros((3, 2), np.uint32)}, TypeError, "one key"),
        (4, {"radius": 0}, ValueError, "`radius`"),
        (4, {"chunk_size": 0}, ValueError, "`chunk_size`"),
        (4, {"progress": "yes"}, TypeError, "`progress`"),
        (4, {"devices": 2}, TypeError, "`devices`"),
        (4, {"devices": []}, TypeError, "`devices`"),
        (4, {"checkpoint": True}, TypeError, "`checkpoint`"),
    ],
)
def test_bad_input_is_named(starts, options, error, text):
    with pytest.raises(error, match=text):
        gnep.multistart(A11, starts, **options)
