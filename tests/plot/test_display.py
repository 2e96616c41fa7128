"""Plots and notebook tables."""

import dataclasses

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Player

TAG, MATHS = "<script>alert(1)</script>", r"_$\oops$"
GAME = Game(
    {
        TAG: Player(lambda x: (x[TAG] - 1) ** 2, ineq=lambda x: {"<b>": x[TAG] - 0.6}),
        MATHS: Player(lambda x: (x[MATHS] - 0.5) ** 2, domain=Box(0, 1)),
    },
    shared_ineq=lambda x, cap: x[TAG] + x[MATHS] - cap,
)
LATTICE = Game([Player(lambda x, k=k: -jnp.cos(2 * jnp.pi * x[k])) for k in range(2)])


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()  # fails if a name is taken for mathematics
    plt.close(figure)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_tables_escape_names_and_show_prices():
    sol = gnep.solve(GAME, args=1.0)
    shown = [
        GAME,
        sol,
        gnep.sweep(GAME, np.ones(3)),
        gnep.verify(GAME, 0.1, args=1.0),
        gnep.diagnose(GAME, sol, args=1.0),
    ]
    for html in (item._repr_html_() for item in shown):
        assert "&lt;script&gt;" in html
        assert "<script" not in html
        assert r"$\oops" not in html
        assert "`" not in html
    prices = sol._repr_html_().partition("binding constraint")[2]
    for cell in (">shared_ineq<", ">0.2<", "&lt;b&gt;", ">0.6<"):
        assert cell in prices
    assert "domain" not in prices
    assert "<code>shared_ineq</code>" in gnep.verify(GAME, 0.55, args=1.0)._repr_html_()
    assert "better move" in shown[3]._repr_html_()
    assert "better move<" not in gnep.verify(GAME, sol, args=1.0)._repr_html_()


def test_tables_stay_short_for_10000_players():
    game, args = gnep.problems.cournot(10_000)
    sol = gnep.solve(game, args=args)
    assert "and 9,990 more" in sol._repr_html_()
    assert max(len(game._repr_html_()), len(sol._repr_html_()), len(repr(sol))) < 6000


def test_a_run(ax):
    sol = gnep.solve(GAME, args=1.0, history=True)
    assert gnep.plot.multipliers(sol, ax=ax) is ax
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([0.6, 0.2])
    ax.clear()
    assert legend(gnep.plot.residuals(sol, ax=ax)) == list(sol.residuals._fields)
    largest = np.maximum(np.max(sol.history.residuals, axis=0), np.finfo(float).eps)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), largest)
    (finish,) = ax.patches
    assert (
        finish.get_x() + finish.get_width() == sol.stats.steps
        and ax.texts[0].get_text() == "finish"
    )
    ax.clear()
    assert legend(gnep.plot.penalties(sol, ax=ax)) == [TAG, "shared"]
    with pytest.raises(ValueError, match="history=True"):
        gnep.plot.residuals(dataclasses.replace(sol, history=None), ax=ax)


@pytest.mark.parametrize("cap", [-3.0, 0.3, 1.0])
@pytest.mark.parametrize("draw", [gnep.plot.multipliers, gnep.plot.penalties])
def test_ordinary_ticks_are_plain_numbers(ax, draw, cap):
    sol = gnep.solve(GAME, args=cap, history=True, solver=gnep.HALA.paper(), max_steps=6)
    draw(sol, ax=ax).figure.canvas.draw()
    low, high = ax.get_ylim()
    shown = [
        (label.get_position()[1], label.get_text())
        for label in ax.get_yticklabels(which="both")
        if label.get_text() and low <= label.get_position()[1] <= high
    ]
    assert len(shown) >= 2
    assert [float(text) for _, text in shown] == pytest.approx([place for place, _ in shown])


def test_best_responses_match_the_closed_form(ax):
    first, second = gnep.plot.best_responses(GAME, (0, 1), args=1.0, resolution=101, ax=ax).lines
    own, rival = first.get_data()
    np.testing.assert_allclose(own, np.minimum(0.6, 1 - rival), atol=0.011)
    rival, own = second.get_data()
    np.testing.assert_allclose(own, np.minimum(0.5, 1 - rival), atol=0.011)
    with pytest.raises(ValueError, match="two players with one variable each"):
        gnep.plot.best_responses(gnep.problems.load("A.13").game, (0, 1), ax=ax)


def test_a_sweep_leaves_gaps_for_failures(ax):
    caps = np.array([2.0, np.nan, 0.5])
    sols = gnep.sweep(GAME, caps)
    line, crosses = gnep.plot.sweep([2, 1, 0.5], sols, variables=[MATHS], ax=ax).lines
    np.testing.assert_allclose(line.get_ydata(), [0, np.nan, 0.5], atol=1e-7)
    assert list(crosses.get_xdata()) == [1]
    assert len(gnep.plot.equilibria(sols, ax=ax).collections[0].get_offsets()) == 2
    with pytest.raises(ValueError, match="no variable 'z'"):
        gnep.plot.equilibria(sols, variables=(0, "z"), ax=ax)


def test_a_sweep_is_labelled_with_the_name_of_a_series(ax):
    caps = pd.Series([2.0, 1.0, 0.5], name="cap in $")
    sols = gnep.sweep(GAME, caps)
    assert gnep.plot.sweep(caps, sols, ax=ax).get_xlabel() == r"cap in \$"
    assert gnep.plot.sweep(caps, sols, xlabel="limit", ax=ax).get_xlabel() == "limit"
    assert gnep.plot.sweep(caps.rename(None), sols, ax=ax).get_xlabel() == "parameter"


def test_a_colour_bar_gives_the_end_points_along_a_continuum(ax):
    game = Game([Player(lambda x: (x[0] - x[1]) ** 2) for _ in range(2)])
    starts = np.stack(np.meshgrid(*[np.linspace(0, 1, 25)] * 2), axis=-1).reshape(-1, 2)
    ends = gnep.multistart(game, starts).flat[:, 0]
    gnep.plot.basins(game, (0, 1), resolution=25, ax=ax)
    _, bar = ax.figure.axes
    assert bar.get_ylabel() == "end of x[0]"
    assert bar.get_ylim() == pytest.approx((ends.min(), ends.max()))
    expected = plt.get_cmap("viridis")((ends - ends.min()) / np.ptp(ends))
    np.testing.assert_allclose(ax.collections[-3].get_array().reshape(-1, 4), expected, atol=0.02)


def test_basins_of_two_wells(ax):
    game = Game([Player(lambda x: (x[0] ** 2 - 1) ** 2), Player(lambda x: jnp.square(x[1] - x[0]))])
    assert sorted(legend(gnep.plot.basins(game, (-2, 2), resolution=6, ax=ax))) == [
        "(-1, -1)",
        "(1, 1)",
    ]


@pytest.mark.parametrize("count", [3, 5])
def test_each_basin_has_its_own_colour(ax, count):
    centres = np.arange(count) - count // 2
    gnep.plot.basins(LATTICE, (centres[0] - 0.1, centres[-1] + 0.1), resolution=count, ax=ax)
    image = ax.collections[-3].get_array().reshape(-1, 4)
    assert len(np.unique(image.round(3), axis=0)) == count**2
    assert len(legend(ax)) == (9 if count == 3 else 1)
    bars = {bar.get_ylabel() for bar in ax.figure.axes[1:]}
    assert bars == (set() if count == 3 else {"end of x[0]", "end of x[1]"})


def test_far_end_points_do_not_stretch_the_colour_bar(ax):
    """The second player is indifferent, so the first ends anywhere from 0 to 1,000."""
    game = Game([Player(lambda x: (x[0] - 1000 * x[1] ** 40) ** 2), Player(lambda x: 0.0)])
    assert gnep.solve(game, [1.0, 1.0]).flat[0] > 100
    gnep.plot.basins(game, (0, 1), resolution=30, ax=ax)
    assert all(bar.get_ylim()[1] < 2 for bar in ax.figure.axes[1:])
    assert len(ax.figure.axes) > 1


def test_one_colour_bar_does_not_cover_the_label_of_the_other(ax):
    gnep.plot.basins(LATTICE, (-2.1, 2.1), resolution=5, ax=ax).figure.canvas.draw()
    _, outer, inner = ax.figure.axes
    assert not inner.yaxis.label.get_window_extent().overlaps(outer.bbox)


def test_a_best_response_leaves_the_window_unless_a_bound_holds_it(ax):
    game = Game(
        {
            "free": Player(lambda x: (x["free"]["z"] - 3 * x["price"]) ** 2, {"z": ()}),
            "price": gnep.Complementarity(lambda x: x["price"] + 0.5 - x["free"]["z"]),
        }
    )
    free, held = gnep.plot.best_responses(game, (0, 1), resolution=101, ax=ax).lines
    own, rival = free.get_data()
    np.testing.assert_allclose(own[rival < 0.33], 3 * rival[rival < 0.33], atol=1e-9)
    assert not np.any(own[rival > 0.34] <= 1)
    rival, own = held.get_data()
    np.testing.assert_allclose(own, np.maximum(rival - 0.5, 0), atol=1e-9)
    assert ax.get_xlim() == (0, 1) and ax.get_ylim()[0] < 0 and ax.get_xlabel() == "free.z"


def test_a_sweep_takes_a_block(ax):
    player = Player(lambda x: x[0]["a"] ** 2 + jnp.sum((x[0]["b"] - 1) ** 2), {"a": (), "b": 2})
    found = gnep.find_equilibria(Game([player]))
    assert legend(gnep.plot.sweep([0], found, variables="x[0].b", ax=ax)) == [
        "x[0].b[0]",
        "x[0].b[1]",
    ]


@pytest.mark.parametrize("agents", [3, 9])
def test_a_legend_covers_no_data_and_stays_in_the_figure(ax, agents):
    game, args = gnep.problems.crossing(agents, 4)
    gnep.plot.trajectories(game, np.zeros(game.size), args=args, ax=ax).figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not box.overlaps(ax.bbox) and not box.overlaps(ax.xaxis.label.get_window_extent())
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
    assert len({line.get_color() for line in ax.lines}) == len(legend(ax)) == agents


def test_trajectories_begin_at_the_initial_states(ax):
    game, args = gnep.problems.crossing(2, 4)
    lines = gnep.plot.trajectories(game, game.rollout(0, args), args=args, ax=ax).lines
    np.testing.assert_allclose([line.get_xydata()[0] for line in lines[::2]], args["start"][:, :2])
