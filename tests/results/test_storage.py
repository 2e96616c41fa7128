"""Saving, loading and tables."""

import json
import os
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gnep_jax as gnep

DATA = Path(__file__).parents[1] / "data"

# The game of the files in DATA: a name, a group, a simplex and constraints in containers.
MARKET = gnep.Game(
    {
        "étoile": gnep.Player(
            lambda x, cap: (x["étoile"] - 3) ** 2,
            ineq=lambda x: {"top": x["étoile"] - 2, "rest": (-x["étoile"], None)},
        ),
        "firms": gnep.Group(2, lambda i, x: (x["firms"][i] - 1 - i) ** 2),
        "mixer": gnep.Player(lambda x: x["mixer"] @ x["mixer"], 2, domain=gnep.Simplex()),
    },
    shared_ineq=lambda x, cap: x["firms"].sum() - cap,
)
CAPS = np.array([1.0, 2.0, np.nan])
EXPECTED = [[2, 0, 1, 0.5, 0.5], [2, 0.5, 1.5, 0.5, 0.5]]
OPTIONS = {"weights": 1.0, "history": True, "max_steps": 30, "solver": gnep.Newton()}


@pytest.fixture(scope="module")
def sols():
    return gnep.sweep(MARKET, CAPS, **OPTIONS)


def assert_same(a, b):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), a, b)


@pytest.mark.parametrize("index", [slice(None), 0, 2, slice(0), np.array([[0, 1], [1, 2]])])
def test_everything_survives_a_round_trip(sols, tmp_path, index):
    sols[index].save(tmp_path / "sols")
    loaded = gnep.load(str(tmp_path / "sols"))
    assert_same(loaded, jax.tree.map(np.asarray, sols[index]))
    assert repr(loaded) == repr(sols[index])
    assert [path.name for path in tmp_path.iterdir()] == ["sols"]


def test_device_arrays_in_float32_keep_their_type(sols, tmp_path):
    with jax.enable_x64(False):
        single = jax.tree.map(jnp.asarray, sols[0])
    single.save(tmp_path / "sol.npz")
    assert gnep.load(tmp_path / "sol.npz").flat.dtype == np.float32
    assert_same(gnep.load(tmp_path / "sol.npz"), jax.device_get(single))


def test_numpy_alone_reads_a_file(sols, tmp_path):
    sols.save(tmp_path / "sols.npz")
    with np.load(tmp_path / "sols.npz", allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        assert [player["name"] for player in header["players"]] == ["étoile", "firms", "mixer"]
        np.testing.assert_allclose(file["x"][:2], EXPECTED, atol=1e-7)
        np.testing.assert_allclose(file["multipliers.common.shared_ineq"][:2, 0, 0], [2, 1])
        assert file["status"].tolist() == [0, 0, 6]


def test_version_1_solutions_open():
    sols = gnep.load(DATA / "solutions-v1.npz")
    np.testing.assert_allclose(sols.flat[:2], EXPECTED, atol=1e-7)
    np.testing.assert_allclose(sols.multipliers.shared_ineq[:2], [2, 1], atol=1e-7)
    np.testing.assert_allclose(sols.multipliers.ineq["étoile"]["top"][:2], 2, atol=1e-7)
    np.testing.assert_allclose(sols.objectives["firms"][0], [1, 1], atol=1e-7)
    np.testing.assert_array_equal(sols[0].history.flat[-1], sols[0].flat)
    assert sols[2].status == gnep.Status.NON_FINITE and sols[0].stats.steps > 0
    # Its multipliers still belong to the game: a warm start has nothing left to do.
    assert not gnep.sweep(MARKET, CAPS[:2], sols[:2], **OPTIONS).stats.steps.any()


def test_a_stored_saddle_keeps_its_status_and_its_warning():
    old, new = (gnep.load(DATA / f"saddle-v{version}.npz") for version in (1, 3))
    assert old.converged and "cost of player 0 curves downwards" in old.message
    assert new.status == gnep.Status.SADDLE and "player 0 can lower its cost" in new.message


def test_version_1_equilibria_open():
    found = gnep.load(DATA / "equilibria-v1.npz")
    np.testing.assert_allclose(found.flat, [[0.75, 0.25]], atol=1e-7)
    assert found.hits.tolist() == [16] and found.isolated.tolist() == [True]


def test_a_version_1_checkpoint_resumes(tmp_path):
    shutil.copytree(DATA / "checkpoint-v1", tmp_path, dirs_exist_ok=True)
    (stored,) = map(gnep.load, tmp_path.iterdir())
    sols = gnep.sweep(MARKET, CAPS, checkpoint=tmp_path, **OPTIONS)
    assert_same(sols[:1], stored)
    np.testing.assert_allclose(sols.flat[:2], EXPECTED, atol=1e-7)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_is_reported_or_harmless(tmp_path_factory, where, flip):
    """A file is cut short where `flip` is 0, and has one byte changed otherwise."""
    source, path = DATA / "equilibria-v1.npz", tmp_path_factory.getbasetemp() / "damaged.npz"
    data = bytearray(source.read_bytes())
    position = int(where * len(data))
    data[position] ^= flip
    path.write_bytes(data if flip else data[:position])
    try:
        loaded = gnep.load(path)
    except ValueError as error:
        assert "damaged.npz' is damaged" in str(error)
    else:
        assert_same(loaded, gnep.load(source))


def test_an_edited_array_is_caught(tmp_path):
    with np.load(DATA / "solutions-v1.npz") as file:
        np.savez(tmp_path / "edited.npz", **{**file, "x": file["x"] + 1e-9})
    with pytest.raises(ValueError, match="damaged"):
        gnep.load(tmp_path / "edited.npz")


def test_other_files_get_a_clear_error(tmp_path):
    with np.load(DATA / "solutions-v1.npz") as file:
        header = json.dumps(json.loads(file["header"].tobytes()) | {"version": 99}).encode()
        np.savez(tmp_path / "new.npz", **{**file, "header": np.frombuffer(header, np.uint8)})
    with pytest.raises(ValueError, match=r"newer gnep-jax.*upgrade"):
        gnep.load(tmp_path / "new.npz")
    np.savez(tmp_path / "other.npz", header=np.array([{"a": 1}]))
    (tmp_path / "text.npz").write_text("x,y\n1,2\n")
    for name in ("other.npz", "text.npz"):
        with pytest.raises(ValueError, match=r"not written by Solution\.save"):
            gnep.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        gnep.load(tmp_path / "missing.npz")


def test_a_failed_save_leaves_the_old_file(sols, tmp_path, monkeypatch):
    sols.save(tmp_path / "sols.npz")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"Cannot write .*No space"):
        sols[0].save(tmp_path / "sols.npz")
    assert len(gnep.load(tmp_path / "sols.npz")) == 3 and len(list(tmp_path.iterdir())) == 1


def test_saving_needs_values_and_a_folder(sols, tmp_path):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda sols: sols.save(tmp_path / "sols.npz"))(sols)
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        sols.save(tmp_path / "missing" / "sols.npz")


def test_a_table_has_a_column_for_each_variable(sols):
    table = sols.to_dataframe()
    names = ["étoile", "firms[0]", "firms[1]", "mixer[0]", "mixer[1]"]
    assert list(table.columns[:5]) == names
    np.testing.assert_allclose(table[names][:2], EXPECTED, atol=1e-7)
    np.testing.assert_allclose(table["objective[firms[1]]"][:2], [1, 0.25], atol=1e-7)
    assert table["status"].tolist() == ["converged", "converged", "non finite"]
    assert table["converged"].tolist() == [True, True, False]
    assert sols[0].to_dataframe().equals(table[:1])
    assert sols[:0].to_dataframe().shape == (0, table.shape[1])
    assert sols[np.array([[0, 0], [0, 1]])].to_dataframe().loc[(1, 1)].equals(table.loc[1])


def test_names_stay_text_and_keep_their_columns():
    names = ["=1+1", "@home", "status", "status_", "007"]
    game = gnep.Game(
        {n: gnep.Player(lambda x, n=n, k=k: (x[n] - k) ** 2) for k, n in enumerate(names)}
    )
    table = gnep.solve(game, solver=gnep.Newton()).to_dataframe()
    assert list(table.columns[:5]) == ["'=1+1", "'@home", "status", "status_", "007"]
    np.testing.assert_allclose(table.iloc[0, :5].astype(float), range(5), atol=1e-7)
    assert table["status__"].tolist() == ["converged"]


def test_a_missing_extra_is_named(sols, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        sols.to_dataframe()
    with pytest.raises(ImportError, match="pip install distributed"):
        gnep.sweep(MARKET, CAPS, client=object())


def test_a_table_keeps_the_labels_of_the_swept_frame(tmp_path):
    game = gnep.Game({"firm": gnep.Player(lambda x, p: (x["firm"] - p["demand"]) ** 2)})
    days = pd.to_datetime(["2026-03-02", "2026-03-01", "2026-03-01"])
    frame = pd.DataFrame(
        {"demand": [1.0, 2.0, 3.0], "case": ["007", None, "-10% demand"], "firm": list("abc")},
        pd.MultiIndex.from_arrays([days, ["north", "north", "south"]], names=["day", "zone"]),
    )
    sols = gnep.sweep(game, frame, chunk_size=2)
    table = sols.to_dataframe()
    assert table.index.equals(frame.index) and table.index.names == ["day", "zone"]
    assert list(table.columns[:3]) == ["case", "firm_", "firm"]
    pd.testing.assert_series_equal(table["case"], frame["case"])
    np.testing.assert_allclose(table["firm"] - frame["demand"], 0, atol=1e-8)
    for index, rows in [(-1, [2]), (slice(1, None), [1, 2]), (sols.x["firm"] < 2.5, [0, 1])]:
        pd.testing.assert_frame_equal(sols[index].to_dataframe(), table.iloc[rows])
    sols.save(tmp_path / "sols.npz")
    assert gnep.load(tmp_path / "sols.npz").to_dataframe().to_csv() == table.to_csv()

    column = pd.Series([1.0, 2.0], [7, 3])
    assert gnep.sweep(game, {"demand": column}).to_dataframe().index.tolist() == [7, 3]
    with pytest.raises(ValueError, match="same labels in different orders"):
        gnep.sweep(game, {"demand": column, "cost": column[::-1]})
    fixed = gnep.sweep(game, {"demand": np.ones(2), "cost": column}, in_axes={"demand": 0})
    assert fixed.to_dataframe().index.tolist() == [0, 1]

    formulas = pd.DataFrame({"demand": [1.0, 2.0], "note": ["=1+1", "+SUM(A1)"]}, ["@a", "b"])
    table = gnep.sweep(game, formulas).to_dataframe()
    assert [*table.index, *table["note"]] == ["'@a", "b", "'=1+1", "'+SUM(A1)"]
