"""The forms in which people hold their data, and the slips that they make with it."""

import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player

pytestmark = pytest.mark.slow

FIRMS = Game(
    {"firms": Group(3, lambda i, x, p: (x["firms"][i] - p["wish"][i]) ** 2)},
    shared_ineq=lambda x, p: x["firms"].sum() - p["cap"],
)
PAIR = Game(
    {"a": Player(lambda x, p: (x["a"] - p["wish"]) ** 2), "b": Player(lambda x: (x["b"] - 5) ** 2)},
    shared_ineq=lambda x, p: x["a"] + x["b"] - p["cap"],
)
WISH, CAPS = np.array([1.0, 2.0, 3.0]), np.array([3.0, 4.5, 9.0])
SHARES = WISH - np.maximum(6 - CAPS[:, None], 0) / 3
SWEPT = {"wish": 5.0, "cap": np.array([2.0, 4.0, 10.0])}


def test_a_pandas_column_is_an_array_and_is_read_afresh(tmp_path):
    args = {"wish": pd.Series(WISH, index=list("xyz"), copy=True), "cap": 3.0}
    np.testing.assert_allclose(gnep.solve(FIRMS, args=args).flat, SHARES[0], atol=1e-7)
    args["wish"]["x"] = 4.0
    sols = gnep.multistart(FIRMS, 2, args=args, checkpoint=tmp_path)
    np.testing.assert_allclose(sols.flat, [[2, 0, 1]] * 2, atol=1e-7)
    args["wish"]["x"] = 5.0
    with pytest.raises(ValueError, match="wish"):
        gnep.multistart(FIRMS, 2, args=args, checkpoint=tmp_path)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"name": ["low", "high"], "wish": [1.0, 7.0], "cap": [10.0, 8.0]}),
        [{"wish": 1.0, "cap": 10.0}, {"wish": 7, "cap": 8}],
        {"wish": [1.0, 7.0], "cap": [10.0, 8.0]},
    ],
    ids=["frame", "records", "lists"],
)
def test_a_table_of_scenarios(table):
    np.testing.assert_allclose(gnep.sweep(PAIR, table).flat, [[1, 5], [5, 3]], atol=1e-7)


@pytest.mark.parametrize("caps", [CAPS, CAPS.tolist()])
def test_in_axes_need_name_only_what_varies(caps):
    sols = gnep.sweep(FIRMS, {"wish": WISH, "cap": caps}, in_axes={"cap": 0})
    np.testing.assert_allclose(sols.flat, SHARES, atol=1e-7)
    np.testing.assert_allclose(sols.to_dataframe()["multiplier[shared_ineq]"], [2, 1, 0], atol=1e-7)
    assert "prices: shared_ineq 2\n" in repr(sols[0]) and "prices" not in repr(sols[2])


def test_a_sweep_is_checked_row_by_row():
    sols = gnep.sweep(PAIR, SWEPT)
    assert gnep.verify(PAIR, sols, args=SWEPT, in_axes=0).is_equilibrium.all()
    backwards = jax.jit(lambda sols, args: gnep.verify(PAIR, sols, args=args, in_axes=0))
    assert backwards(sols[::-1], SWEPT).is_equilibrium.tolist() == [False, True, False]
    regular = gnep.regularity(PAIR, sols, args=SWEPT, in_axes=0)
    assert regular.strictly_complementary.tolist() == [True, True, False]
    for check in (gnep.verify, gnep.regularity):
        with pytest.raises(ValueError, match="in_axes=0"):
            check(PAIR, sols, args=SWEPT)
        with pytest.raises(ValueError, match=r"`args\['cap'\]` has 3 rows"):
            check(PAIR, sols[:2], args=SWEPT, in_axes=0)


@pytest.mark.parametrize(
    ("read", "shape", "warns"),
    [
        (lambda i, data: data[i], 2, True),
        (lambda i, data: data[i].sum(), (2, 5), True),
        (lambda i, data: data[0, i], (5, 2), True),
        (lambda i, data: data[:, i].sum(), (5, 2), True),
        (lambda i, data: data[i].sum(), (3, 2), False),
        (lambda i, data: data[i // 2], 2, False),
    ],
)
def test_data_that_is_too_short_for_a_group_is_noticed(read, shape, warns):
    game = Game({"firms": Group(3, lambda i, x, data: (x["firms"][i] - read(i, data)) ** 2)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(lambda data: gnep.solve(game, args=data), np.ones(shape))
    assert any("'firms' indexes an array of length 2" in str(w.message) for w in caught) == warns


def test_design_says_that_an_integer_stays_fixed():
    with pytest.warns(UserWarning, match=r"`params\['cap'\]` holds integers"):
        result = gnep.design(PAIR, lambda sol, _: sol.x["a"], {"wish": 1.0, "cap": 20}, steps=0)
    assert "params['wish'] = 1" in repr(result)


def test_diagnose_explains_a_shared_row_that_a_player_cannot_move():
    game = Game(PAIR.players, shared_ineq=lambda x: x["a"] - 1)
    report = gnep.diagnose(game, gnep.solve(game, args={"wish": 5.0}), args={"wish": 5.0})
    assert report.mfcq.tolist() == [True, False]
    assert "b cannot move shared_ineq" in repr(report)


def test_a_sweep_plot_takes_a_whole_group():
    sols = gnep.sweep(FIRMS, {"wish": WISH, "cap": CAPS}, in_axes={"cap": 0})
    ax = gnep.plot.sweep(CAPS, sols, variables="firms")
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], SHARES.T, atol=1e-7)
    plt.close(ax.figure)


def solved():
    return gnep.solve(FIRMS, args={"wish": WISH, "cap": 3.0})


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: gnep.solve(FIRMS, args={"wish": [1, 2, 3], "cap": 1}), r"'wish'\] is a list"),
        (lambda: gnep.solve(FIRMS, args={"wish": WISH}), r"args\['wish'\] has shape \(3,\)"),
        (lambda: gnep.solve(FIRMS, {"wish": WISH, "cap": 1}), "by keyword"),
        (lambda: gnep.sweep(FIRMS, {"wish": WISH, "cap": CAPS}), "`in_axes` holds arrays fixed"),
        (lambda: gnep.sweep(PAIR, SWEPT, in_axes={"caps": 0}), r"names \['caps'\]"),
        (lambda: Game([Player(lambda x: x[0], domain=Box(0, None))]), "jnp.inf"),
        (lambda: gnep.design(PAIR, jnp.sum, np.ones(2), bounds=[(0, 9), (2, 3)]), "pairs"),
        (lambda: solved()["firms"], r"sol.x\['firms'\]"),
        (lambda: FIRMS.unflatten(solved()), "`sol.x`"),
        (lambda: gnep.regularity(FIRMS, solved().flat), "must be a Solution.*not an array"),
        (lambda: gnep.plot.sweep(solved(), CAPS), "second argument"),
        (lambda: gnep.plot.residuals(CAPS), "must be a Solution"),
    ],
)
def test_a_slip_is_named(slip, words):
    with pytest.raises((TypeError, ValueError), match=words):
        slip()
