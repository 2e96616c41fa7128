"""Pickles outlive moves of private code."""

import copy
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import gnep_jax as gnep
from tests.results.test_storage import CAPS, EXPECTED, MARKET, OPTIONS, assert_same

DATA = Path(__file__).parents[1] / "data"


def names_in(data):
    return {text for _, text, _ in pickletools.genops(data) if str(text).startswith("gnep_jax")}


@pytest.fixture(scope="module")
def kinds():
    return {
        "one": gnep.solve(MARKET, args=1.0, **OPTIONS),
        "batch": gnep.sweep(MARKET, CAPS, **OPTIONS),
        "equilibria": gnep.find_equilibria(gnep.problems.load("A.11").game, variational=True),
    }


@pytest.mark.parametrize("kind", ["one", "batch", "equilibria"])
def test_a_pickle_is_whole_and_names_one_fixed_module(kinds, kind):
    data = pickle.dumps(original := kinds[kind])
    assert names_in(data) == {"gnep_jax._stored"}
    for again in (pickle.loads(data), copy.deepcopy(original)):
        assert_same(again, original)
        assert repr(again) == repr(original)
        assert type(again.flat) is type(original.flat)


def test_a_tables_labels_keep_their_types():
    index = pd.date_range("2030-01-01", periods=2, tz="Europe/Paris", name="day")
    table = pd.DataFrame({"a": [1.0, 2.0], "zone": pd.Categorical(["n", "s"])}, index)
    sols = gnep.sweep(gnep.Game([gnep.Player(lambda x, p: (x[0] - p["a"]) ** 2)]), table)
    again = pickle.loads(pickle.dumps(sols))
    pd.testing.assert_frame_equal(again.to_dataframe(), sols.to_dataframe())


def test_float64_survives_a_reader_in_float32(kinds):
    with jax.enable_x64(False):
        again = pickle.loads(pickle.dumps(kinds["one"]))
    assert_same(again, kinds["one"])


@pytest.mark.parametrize("change", [np.mean, np.shape, lambda leaf: leaf.astype(float)])
def test_a_solution_that_was_mapped_to_something_else_still_pickles(kinds, change):
    mapped = jax.tree.map(change, kinds["batch"])
    assert_same(pickle.loads(pickle.dumps(mapped)), mapped)


def test_a_pickle_from_a_later_format_is_refused(kinds):
    data = pickle.dumps(kinds["one"], 4)
    version = b"version\x94K\x01"
    assert data.count(version) == 1
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        pickle.loads(data.replace(version, b"version\x94K\x63"))


@pytest.mark.parametrize("release", [1, 2])
def test_the_pickles_of_each_release_load(release, tmp_path):
    one, batch, found = pickle.loads(
        (DATA / f"pickles-release-{release}.pkl").read_bytes()
    ).values()
    assert type(one) is type(batch) is gnep.Solution and type(found) is gnep.Equilibria
    np.testing.assert_allclose(batch.flat, EXPECTED, atol=1e-7)
    np.testing.assert_allclose(batch.multipliers.shared_ineq, [2, 1], atol=1e-7)
    np.testing.assert_allclose(one.multipliers.ineq["étoile"]["top"], 2, atol=1e-7)
    np.testing.assert_allclose(one.history.x["firms"][-1], [0, 1], atol=1e-7)
    np.testing.assert_allclose(found.flat, [[0.75, 0.25]], atol=1e-7)
    assert found.isolated.tolist() == [True] and "1 equilibrium" in repr(found)
    assert gnep.solve(MARKET, one, args=1.0).stats.steps == 0
    one.save(tmp_path / "one.npz")
    assert_same(gnep.load(tmp_path / "one.npz"), jax.device_get(one))
    assert_same(pickle.loads(pickle.dumps(batch)), batch)


@pytest.mark.parametrize(
    ("module", "name"), [("hala", "HALA"), ("sala", "SALA"), ("newton", "Newton")]
)
def test_solvers_unpickle_from_their_released_modules(module, name):
    now = pickle.dumps(getattr(gnep, name)(max_inner_steps=9), protocol=0)
    released = now.replace(f"_solvers.methods.{module}".encode(), f"_solvers.{module}".encode())
    assert released != now
    assert pickle.loads(released) == getattr(gnep, name)(max_inner_steps=9)
