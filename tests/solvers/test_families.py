"""Generated games of other kinds, judged by answers found apart from the solver."""

import numpy as np
import pytest

import gnep_jax as gnep
from benchmarks import families

ACCURACY = 1e-6


def assert_all_right(family, **options):
    sols = family.solve(**options)
    assert sols.converged.all(), sols.message
    assert family.error(sols.flat).max() < ACCURACY
    return sols


def assert_steps_as_published(sols, median, most):
    """The figures of docs/benchmarks.md."""
    assert np.median(sols.stats.steps) <= median and sols.stats.steps.max() <= most


@pytest.mark.parametrize(
    ("decades", "distance", "median", "most"),
    [(0, 1, 7, 56), (0, 30, 21, 1000), (3, 10, 11, 36), (6, 30, 21, 313)],
)
def test_planted_answers_are_found_in_any_units(decades, distance, median, most):
    sols = assert_all_right(families.in_any_units(7, 3000, decades, distance))
    assert_steps_as_published(sols, median, most)


def test_changing_units_changes_neither_the_answer_nor_the_way_there():
    plain, scaled = (families.in_any_units(8, 100, decades, 3) for decades in (0, 8))
    first, second = plain.solve(), scaled.solve()
    units = scaled.args["unit"].reshape(second.flat.shape)
    np.testing.assert_allclose(second.flat / units, first.flat, atol=1e-8)
    assert np.median(np.abs(first.stats.steps - second.stats.steps)) == 0


def test_an_idle_bound_changes_nothing():
    family = families.in_any_units(9, 100, 3, 5)
    args, rng = family.args, np.random.default_rng(0)
    room = 10 ** rng.uniform(-2, 9, (2, *args["unit"].shape))
    lower = np.maximum(args["lower"], (args["point"] - room[0]) * args["unit"])
    upper = np.minimum(args["upper"], (args["point"] + room[1]) * args["unit"])
    assert_all_right(family._replace(args={**args, "lower": lower, "upper": upper}))


def test_reordering_players_changes_nothing():
    family, order = families.in_any_units(10, 100, 3, 5), [2, 0, 1]
    args = {k: v[:, order] if v.shape[1:3] == (3, 2) else v for k, v in family.args.items()}
    args["matrix"], args["normals"] = args["matrix"][:, :, :, order], args["normals"][:, :, order]
    starts = family.starts.reshape(-1, 3, 2)[:, order].reshape(-1, 6)
    reordered = gnep.sweep(family.game, args, starts, progress=False)
    assert reordered.converged.all()
    assert family.error(reordered.x[0][:, np.argsort(order)]).max() < ACCURACY


@pytest.mark.parametrize(
    ("start", "median", "most"), [("near", 4, 4), ("cost", 7, 138), ("zero", 11, 188)]
)
def test_logit_markets(start, median, most):
    assert_steps_as_published(assert_all_right(families.logit_markets(7, 60, start)), median, most)


@pytest.mark.parametrize(("players", "actions"), [(2, 30), (5, 5)])
@pytest.mark.slow
def test_finite_games(players, actions):
    assert_all_right(families.finite_games(7, 6, players, actions))


@pytest.mark.slow
def test_road_networks():
    assert_all_right(families.road_networks(7, 6))


@pytest.mark.slow
def test_a_lane_merge():
    assert_all_right(families.lane_merges(7, 2, cars=3, horizon=12))
