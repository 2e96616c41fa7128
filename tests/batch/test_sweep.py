"""Sweeps over parameters, grids, continuation and checkpoints."""

import functools
import shutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gnep_jax as gnep
from tests.batch.files import as_if_upgraded, read, solved_rows, write

TARGET = np.array([1.0, 0.5])
FIXED_TARGET = {"cap": 0, "target": None}
CAPS = np.linspace(0.5, 2, 12)

SHARE = gnep.Game(
    [gnep.Player(lambda x, p, k=k: (x[k] - p["target"][k]) ** 2) for k in range(2)],
    shared_ineq=lambda x, p: x[0] + x[1] - p["cap"],
)
# Stationary where x**3 - x = tilt: two branches of minima overlap while |tilt| < 0.385.
WELLS = gnep.Game([gnep.Player(lambda x, tilt: x[0] ** 4 / 4 - x[0] ** 2 / 2 - tilt * x[0])])


def shares(cap, target=TARGET):
    return target - np.maximum(target.sum(axis=-1) - cap, 0)[..., None] / 2


def over_caps(caps, x0=None, **options):
    return gnep.sweep(SHARE, {"cap": caps, "target": TARGET}, x0, in_axes=FIXED_TARGET, **options)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-50, 50), min_size=1, max_size=40), st.integers(1, 50))
def test_rows_match_the_closed_form_in_any_chunks(caps, chunk_size):
    caps = np.array(caps)
    sols = over_caps(caps, chunk_size=chunk_size)
    assert sols.converged.all()
    np.testing.assert_allclose(sols.flat, shares(caps), atol=1e-6)
    assert_same(sols, over_caps(caps))


def test_grid_makes_every_combination():
    targets = np.array([[1.0, 0.5], [2.0, 3.0]])
    args = gnep.grid(cap=[0.0, 1.0, 9.0], target=targets)
    sols = gnep.sweep(SHARE, args)
    expected = [[shares(np.array(cap), target) for target in targets] for cap in (0, 1, 9)]
    np.testing.assert_allclose(sols.flat.reshape(3, 2, 2), expected, atol=1e-7)
    turned = {"cap": args["cap"], "target": args["target"].T}
    assert_same(gnep.sweep(SHARE, turned, in_axes={"cap": 0, "target": -1}), sols)


def test_grid_by_position_passes_scalars_through():
    a, label, b = gnep.grid([1, 2], "name", range(3))
    assert (a.tolist(), label, b.tolist()) == ([1, 1, 1, 2, 2, 2], "name", [0, 1, 2] * 2)


def test_scalars_and_text_serve_every_row():
    def cost(x, p):
        return (x[0] - {"sum": p["a"] + p["b"]}[p["rule"]]) ** 2

    game = gnep.Game([gnep.Player(cost)])
    for a in (np.arange(3), [0, 1, 2], range(3), pd.Series([0, 1, 2]), jnp.arange(3)):
        sols = gnep.sweep(game, {"a": a, "b": 0.5, "rule": "sum"}, solver=gnep.Newton())
        np.testing.assert_allclose(sols.x[0], [0.5, 1.5, 2.5], atol=1e-7)


def test_x0_is_one_start_or_a_batch_of_points_or_solutions():
    cold = over_caps(CAPS)
    for x0 in (0, [0, 0], np.zeros((12, 2)), (np.zeros(12), 0)):
        assert_same(over_caps(CAPS, x0), cold)
    for x0 in (cold, list(cold)):
        assert (over_caps(CAPS, x0).stats.steps < cold.stats.steps).all()
    np.testing.assert_allclose(over_caps(CAPS, cold[0]).flat, shares(CAPS), atol=1e-7)


def test_a_batch_of_weights_gives_rosens_equilibria():
    weights = np.array([[1, 1], [3, 1], [np.nan, 1], [1, 4]])
    sols = gnep.sweep(gnep.problems.load("A.11").game, None, weights=weights)
    assert sols[2].status == gnep.Status.NON_FINITE
    expected = 1 - 0.5 * weights[:, 1] / weights.sum(axis=1)
    np.testing.assert_allclose(sols.x[0][[0, 1, 3]], expected[[0, 1, 3]], atol=1e-7)


def test_a_nan_row_fails_alone():
    sols = over_caps(np.array([np.nan, 1.0, 2.0]))
    assert sols[0].status == gnep.Status.NON_FINITE
    assert_same(sols[1:], over_caps(np.array([1.0, 2.0])))


def test_a_sweep_can_be_differentiated():
    slopes = jax.jit(jax.grad(lambda caps: over_caps(caps).x[0].sum()))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, [0.5, 0], atol=1e-7)


def branch(tilts, pick):
    return [pick(root.real for root in np.roots([1, 0, -1, -t]) if not root.imag) for t in tilts]


def test_continuation_stays_on_its_branch():
    tilts = np.linspace(-1, 0.35, 70)
    up = gnep.sweep(WELLS, tilts, -1, continuation=True)
    down = gnep.sweep(WELLS, -tilts, 1, continuation=True)
    np.testing.assert_allclose(up.x[0], branch(tilts, min), atol=1e-7)
    np.testing.assert_allclose(down.x[0], branch(-tilts, max), atol=1e-7)
    traced = jax.jit(lambda t: gnep.sweep(WELLS, t, -1, continuation=True))(tilts)
    np.testing.assert_allclose(traced.flat, up.flat, atol=1e-7)


@pytest.mark.parametrize("chunk_size", [1, 5, 33])
def test_a_failed_point_does_not_poison_a_path(chunk_size):
    tilts = np.linspace(-1, 0.35, 70)
    tilts[[0, 64, 65]] = np.nan
    sols = gnep.sweep(WELLS, tilts, -1, continuation=True, chunk_size=chunk_size)
    good = np.isfinite(tilts)
    np.testing.assert_array_equal(sols.converged, good)
    np.testing.assert_allclose(sols.x[0][good], branch(tilts[good], min), atol=1e-7)
    assert_same(sols, gnep.sweep(WELLS, tilts, -1, continuation=True))


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: over_caps(np.zeros(0)), ValueError, r"empty: `args\['cap'\]`"),
        (lambda: over_caps(1.0), ValueError, "no array to sweep"),
        (
            lambda: gnep.sweep(WELLS, pd.DataFrame({"case;tilt": ["a;0,5"]})),
            ValueError,
            r"No column .* \['case;tilt'\].*`sep`",
        ),
        (lambda: gnep.sweep(WELLS, []), ValueError, "empty"),
        (
            lambda: gnep.sweep(SHARE, {"cap": CAPS, "target": TARGET}),
            ValueError,
            r"`args\['cap'\]` has 12 rows, `args\['target'\]` has 2 rows.*`in_axes`",
        ),
        (lambda: over_caps(CAPS, np.zeros((5, 2))), ValueError, "`x0` has 5 rows"),
        (lambda: over_caps(CAPS, np.zeros(3)), ValueError, "`x0` has shape"),
        (lambda: over_caps(CAPS, [0, np.nan]), ValueError, "`x0` has NaN"),
        (lambda: over_caps(CAPS, np.zeros((12, 2)), continuation=True), ValueError, "not a batch"),
        (lambda: over_caps(CAPS, continuation=True, client=1), ValueError, "Drop `client`"),
        (lambda: over_caps(CAPS[:3], weights=[[1, 1], [1, 0], [1, 1]]), ValueError, "in row 1"),
        (lambda: gnep.sweep(WELLS, CAPS, in_axes=(0, None)), ValueError, "`in_axes`"),
        (lambda: gnep.sweep(WELLS, CAPS, in_axes=1), ValueError, "`in_axes`"),
        (lambda: gnep.sweep(WELLS, np.broadcast_to(0.0, 10**13)), MemoryError, "GB"),
        (lambda: gnep.grid(*[np.arange(1000)] * 5), MemoryError, "grid of"),
        (lambda: gnep.grid(a=[]), ValueError, "empty"),
        (lambda: gnep.grid(a=["x", "y"]), TypeError, "must be numbers"),
        (lambda: gnep.grid([1], a=[1]), TypeError, "all by keyword"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_a_rerun_solves_only_what_is_missing_or_damaged(tmp_path):
    whole = over_caps(CAPS, checkpoint=tmp_path, chunk_size=3)
    chunks = sorted(tmp_path.iterdir())
    assert_same(gnep.load(chunks[1]), whole[3:6])
    chunks[0].unlink()
    chunks[2].write_bytes(chunks[2].read_bytes()[:-200])
    (tmp_path / "notes.txt").write_text("mine")
    with solved_rows(tmp_path) as rows, pytest.warns(UserWarning, match="damaged"):
        assert_same(over_caps(CAPS, checkpoint=tmp_path, chunk_size=2), whole)
    assert rows == [0, 1, 2, 6, 7, 8]
    with solved_rows(tmp_path) as rows:
        assert_same(over_caps(CAPS, checkpoint=str(tmp_path)), whole)
    assert not rows
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_path_resumes_on_its_branch(tmp_path):
    path = functools.partial(gnep.sweep, WELLS, np.linspace(-1, 0.35, 40), -1, continuation=True)
    whole = path(checkpoint=tmp_path, chunk_size=4)
    max(tmp_path.iterdir()).unlink()
    with solved_rows(tmp_path) as rows:
        assert_same(path(checkpoint=tmp_path), whole)
    assert rows == [36, 37, 38, 39]


INTERRUPTED = """
import os, sys
import jax, numpy as np
import gnep_jax as gnep

jax.config.update("jax_enable_x64", True)
game = gnep.Game([gnep.Player(lambda x, tilt: x[0] ** 4 / 4 - x[0] ** 2 / 2 - tilt * x[0])])
writes, fsync = [], os.fsync

def stop_in_the_third_write(descriptor):
    writes.append(descriptor)
    if len(writes) == 3:
        os.kill(os.getpid(), int(sys.argv[2]))
    fsync(descriptor)

os.fsync = stop_in_the_third_write
gnep.sweep(game, np.linspace(-1, 1, 50), 0.3, checkpoint=sys.argv[1], chunk_size=10)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "kept"), [("SIGKILL", 20), ("SIGINT", 30)])
def test_a_killed_process_resumes_to_the_same_result(tmp_path, name, kept):
    number = int(getattr(signal, name))
    # A process started in the background inherits an ignored SIGINT.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + INTERRUPTED
    command = [sys.executable, "-c", script, str(tmp_path), str(number)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == -number, done.stderr
    with solved_rows(tmp_path) as rows:
        resumed = gnep.sweep(WELLS, np.linspace(-1, 1, 50), 0.3, checkpoint=tmp_path)
    assert rows == list(range(kept, 50))
    assert_same(resumed, gnep.sweep(WELLS, np.linspace(-1, 1, 50), 0.3))
    assert all(path.suffix == ".npz" for path in tmp_path.iterdir())


def tuned(scale=2.0, table=(1.0, 2.0), big=3.0, upper=9.0, kink=1e9, name="a"):
    """A game with a constant in each place where one can hide."""
    data, wide = np.array(table), np.full(5000, big)
    inner = jax.jit(lambda x: jnp.sum(data * x))

    def cost(x, p):
        own = x[name]
        return scale * own**2 - inner(own) - jnp.mean(wide * own) * p + jnp.maximum(own, kink)

    return gnep.Game({name: gnep.Player(cost, domain=gnep.Box(0, upper))})


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint")
    sols = gnep.multistart(tuned(), 6, args=1.0, solver=gnep.Newton(), checkpoint=folder)
    np.testing.assert_allclose(sols.flat, 1.5, atol=1e-7)
    return folder, sols


def resume(folder, game=None, starts=6, **options):
    options = {"args": 1.0, "solver": gnep.Newton()} | options
    return gnep.multistart(game or tuned(), starts, checkpoint=folder, **options)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"game": tuned(scale=2 + 1e-15)}, "in the objective of player 'a'\\."),
        ({"game": tuned(table=(2.0, 1.0))}, "in the objective of player 'a'\\."),
        ({"game": tuned(big=3.5)}, "in the objective of player 'a'\\."),
        ({"game": tuned(kink=2e9)}, "in the objective of player 'a'\\."),
        ({"game": tuned(upper=8.0)}, "in the domain of player 'a'\\."),
        ({"game": tuned(name="b")}, "the game's players"),
        ({"args": 1.5}, "in `args`\\."),
        ({"key": 1}, "in `key`\\."),
        ({"radius": 3}, "in `radius`\\."),
        ({"starts": 7}, r"number of rows \(was 6, now 7\)"),
        ({"starts": np.ones((6, 1))}, "the starts"),
        ({"weights": 2.0}, "in `weights`\\."),
        ({"tol": 1e-6}, r"`tol` \(was 1e-08, now 1e-06\)"),
        ({"solver": gnep.SALA()}, r"`solver` \(was Newton\(\), now SALA\(\)\)"),
    ],
)
def test_another_batch_is_refused_and_the_difference_named(original, change, text):
    folder, _ = original
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=text):
        resume(folder, **change)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_after_an_upgrade_every_stored_case_is_checked(tmp_path):
    def sweep(most_target=9.0, most_cap=9.0):
        """The limits change only the last case, which the probes do not see."""
        player = gnep.Player(
            lambda x, p: (x[0] - 2 * jnp.minimum(p, most_target)) ** 2,
            ineq=lambda x, p: x[0] - jnp.minimum(p, most_cap),
        )
        return gnep.sweep(gnep.Game([player]), np.array([1, np.nan, 3]), checkpoint=tmp_path)

    sweep()
    as_if_upgraded(tmp_path, tmp_path)
    with pytest.raises(ValueError, match="differs in the objective of player 0"):
        sweep(most_target=2.0)
    with (
        solved_rows(tmp_path) as rows,
        pytest.warns(UserWarning, match="1 solutions .* solved again"),
    ):
        np.testing.assert_allclose(sweep(most_cap=2.0).x[0][::2], [1, 2], atol=1e-8)
    assert rows == [2]


def test_a_checkpoint_outlives_an_upgrade_of_jax(original, tmp_path):
    folder, sols = original
    as_if_upgraded(folder, tmp_path)
    with solved_rows(tmp_path) as rows:
        assert_same(resume(tmp_path), sols)
    assert not rows
    with pytest.raises(ValueError, match="in the domain of player 'a'\\."):
        resume(tmp_path, tuned(upper=8.0))
    with pytest.raises(ValueError, match="in the objective of player 'a'\\."):
        resume(tmp_path, tuned(scale=2.001, kink=1e9))


def test_a_chunk_from_a_newer_version_is_left_alone(original, tmp_path):
    shutil.copytree(original[0], tmp_path, dirs_exist_ok=True)
    (path,) = tmp_path.iterdir()
    header, arrays = read(path)
    write(path, header | {"version": 99}, arrays)
    with pytest.raises(ValueError, match="newer gnep-jax"):
        resume(tmp_path)
    assert path.exists()


def test_a_file_is_not_taken_for_a_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(OSError, match="`checkpoint` must be a folder"):
        over_caps(CAPS, checkpoint=tmp_path / "file")


def test_a_game_without_constraints_is_mapped_in_slices():
    tilts = np.linspace(0.5, 1, 70)
    sols = jax.jit(lambda tilts: gnep.sweep(WELLS, tilts, 1, chunk_size=32))(tilts)
    np.testing.assert_allclose(sols.x[0], branch(tilts, max), atol=1e-7)
    assert gnep.regularity(WELLS, sols, args=tilts, in_axes=0).differentiable.all()


def test_reading_the_multipliers_of_a_batch_leaves_them_as_they_were():
    player = gnep.Player(lambda x, a: jnp.sum((x[0] - a) ** 2), 2, domain=gnep.Simplex())
    sols = gnep.sweep(gnep.Game([player]), np.array([1.0, 2.0]))
    for _ in range(2):
        np.testing.assert_allclose(sols.multipliers.domain[0], [[1, 1], [3, 3]], atol=1e-8)


@pytest.mark.slow
def test_a_large_batch_under_jit_and_grad_gives_what_a_direct_call_does():
    """One cap in 50 is infeasible, which only the full program can tell."""
    player = gnep.Player(lambda x: (x[0] - 2) ** 2, domain=gnep.Box(0, 5))
    game = gnep.Game([player], shared_ineq=lambda x, cap: x[0] - cap)
    caps = np.where(np.arange(300) % 50 == 7, -1, np.linspace(0.5, 1.5, 300))
    sols = jax.jit(lambda caps: gnep.sweep(game, caps))(caps)
    expected = np.where(caps > 0, gnep.Status.CONVERGED, gnep.Status.INFEASIBLE)
    np.testing.assert_array_equal(sols.status, expected)
    np.testing.assert_allclose(sols.x[0][caps > 0], caps[caps > 0])
    slopes = jax.grad(lambda caps: gnep.sweep(game, caps).x[0][:7].sum())(caps)
    np.testing.assert_allclose(slopes, np.arange(300) < 7, atol=1e-9)


def test_a_batch_of_constants_is_solved_inside_jit():
    game = gnep.Game([gnep.Player(lambda x, a: (x[0] - a) ** 2)])
    solve = jax.vmap(lambda a: gnep.solve(game, args=a).x[0])
    np.testing.assert_allclose(jax.jit(lambda: solve(np.arange(3.0)))(), np.arange(3), atol=1e-9)
