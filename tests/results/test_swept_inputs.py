"""Tables of a sweep: its inputs, its failures, and messages that name a cell or a column."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gnep_jax as gnep

GAME = gnep.Game({"farm": gnep.Player(lambda x, p: (x["farm"] - p["cap"] * p["yield"]) ** 2)})
CASES = pd.DataFrame(
    {"yield": [2.0, 3.0], "season": ["<b>dry</b>", "=1+1"], "cap": [1.0, 5.0]}, index=[2025, 2026]
)


def test_inputs_come_only_when_asked_for_and_survive_slices_and_files(tmp_path):
    sols = gnep.sweep(GAME, CASES)
    table = sols.to_dataframe(inputs=True)
    assert list(table)[:4] == ["season", "yield", "cap", "farm"]
    np.testing.assert_allclose(table["farm"], table["cap"] * table["yield"])
    pd.testing.assert_frame_equal(sols.to_dataframe(), table.drop(columns=["yield", "cap"]))
    pd.testing.assert_frame_equal(sols[1].to_dataframe(inputs=True), table.iloc[1:])
    sols.save(tmp_path / "sols.npz")
    for copy in (gnep.load(tmp_path / "sols.npz"), pickle.loads(pickle.dumps(sols))):
        assert copy.to_dataframe(inputs=True).to_csv() == table.to_csv()


def test_the_inputs_of_a_grid_and_of_records(tmp_path):
    args = gnep.grid(cap=[1.0, 2.0], **{"yield": [3.0, 4.0]}, farm=[[7.0, 8.0]])
    sols = gnep.sweep(GAME, args)
    args["cap"][:] = 0
    sols.save(tmp_path / "grid.npz")
    table = gnep.load(tmp_path / "grid.npz").to_dataframe(inputs=True)
    assert list(table)[:5] == ["cap", "yield", "farm[0]", "farm[1]", "farm"]
    np.testing.assert_allclose(table[["cap", "farm"]], [[1, 3], [1, 4], [2, 6], [2, 8]])
    table = gnep.sweep(GAME, CASES.to_dict("records")).to_dataframe(inputs=True)
    assert table["season"].tolist() == ["<b>dry</b>", "'=1+1"] and table["cap"].tolist() == [1, 5]
    with pytest.raises(ValueError, match="no swept inputs"):
        gnep.solve(GAME, args={"cap": 1.0, "yield": 1.0}).to_dataframe(inputs=True)


def test_html_shows_labels_and_inputs_as_text():
    page = gnep.sweep(GAME, CASES)._repr_html_()
    assert all(f">{word}<" in page for word in ("2026", "season", "&lt;b&gt;dry&lt;/b&gt;", "cap"))


@pytest.mark.slow
@pytest.mark.parametrize("cell", [np.nan, None, pd.NA, " "], ids=repr)
def test_an_empty_cell_is_named_and_its_row_has_no_answer(cell):
    cases = CASES.assign(cap=np.array([1.0, cell], object), unused=np.nan)
    with pytest.warns(UserWarning, match="'cap' has an empty cell in row 2026"):
        sols = gnep.sweep(GAME, cases)
    table = sols.to_dataframe()
    np.testing.assert_allclose(
        table[["farm", "objective[farm]"]], [[2, 0], [np.nan] * 2], atol=1e-9
    )
    assert "'cap'" in sols[1].message and "n/a" in sols._repr_html_()


def test_one_solve_names_the_argument_that_holds_nan():
    assert "in 'yield'." in gnep.solve(GAME, args={"cap": 1.0, "yield": np.nan}).message


COSTS = pd.Series([1.0, 2.0])
DATA = SimpleNamespace(table=CASES)


@pytest.mark.parametrize(
    ("cost", "name"),
    [
        (lambda i, x: (COSTS * x[0]).sum(), "COSTS"),
        (lambda i, x: (x[0] * COSTS).sum(), "COSTS"),
        (lambda i, x: jnp.dot(x[0], COSTS), "COSTS"),
        (lambda i, x: COSTS[i] * x[0][i], "COSTS"),
        (lambda i, x: COSTS.iloc[i] * x[0][i], "COSTS"),
        (lambda i, x: DATA.table["cap"] @ x[0], "DATA.table"),
    ],
)
def test_a_pandas_object_in_a_closure_is_named(cost, name):
    with pytest.raises(ValueError, match=f"objective .* uses `{name}` .*to_numpy"):
        gnep.solve(gnep.Game([gnep.Group(2, cost)]))


def test_a_stored_file_with_inputs_opens():
    table = gnep.load(Path(__file__).parents[1] / "data" / "inputs-v1.npz").to_dataframe(
        inputs=True
    )
    np.testing.assert_allclose(table[["cap", "yield", "farm"]], [[1, 3, 3], [2, 3, 6]])
