"""Degenerate, nonconvex and badly scaled games, with default settings, on each back end."""

import copy
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gnep_jax as gnep
from benchmarks.independent import flat_game
from benchmarks.planted import KINDS, planted
from gnep_jax import Box, Game, Player

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("back_end")]

INF = np.inf


def assert_solves(game, expected, x0=None, atol=1e-7, **options):
    sol = gnep.solve(game, x0, **options)
    assert sol.converged, sol
    np.testing.assert_allclose(sol.flat, expected, atol=atol)
    return sol


def test_planted_games_are_solved():
    for seed in range(3 * len(KINDS)):
        case = planted(seed, sizes=((3, 2),))
        check = flat_game(case.game)
        assert check.kkt_error(case.equilibrium, case.args) < 1e-9
        sol = gnep.solve(copy.copy(case.game), case.start, args=case.args)  # with no programs yet
        assert sol.converged, (seed, case.kind, sol)
        assert check.kkt_error(sol.flat, case.args) < 1e-6


def test_functions_are_evaluated_only_inside_their_box():
    seen = []

    def cost(x):
        jax.debug.callback(lambda value: seen.append(np.array(value)), x[0])
        return jnp.sum(x[0] * jnp.log(x[0]) - 2 * jnp.sqrt(x[0]) + 1 / (1.5 - x[0]))

    game = Game([Player(cost, 2, domain=Box(0, 1))])
    for start in (0, -5, 1, 7):
        sol = gnep.solve(game, start)
        x = np.asarray(sol.flat)
        assert sol.converged
        np.testing.assert_allclose(np.log(x) + 1 - x**-0.5 + (1.5 - x) ** -2, 0, atol=1e-7)
    assert np.min(seen) >= 0
    assert np.max(seen) <= 1


def test_a_fixed_variable_may_sit_where_its_derivative_is_infinite():
    player = Player(lambda x: (x[0][0] - 2) ** 2 - jnp.sqrt(x[0][1]), 2, domain=Box(0, [5, 0]))
    assert_solves(Game([player]), [2, 0])


def test_a_power_below_two_may_end_on_its_bound():
    player = Player(lambda x: x[0] + x[0] ** 1.5, domain=Box(0, INF))
    assert_solves(Game([player, Player(lambda x: (x[1] - x[0] - 1) ** 2)]), [0, 1], x0=3)


def test_a_log_without_a_domain_is_solved_from_zero():
    assert_solves(Game([Player(lambda x: jnp.sum(x[0] - 2 * jnp.log(x[0])), 6)]), np.full(6, 2))


def test_a_norm_constraint_is_solved_from_its_kink():
    player = Player(
        lambda x: x[0] @ jnp.array([3.0, 4]), 2, ineq=lambda x: jnp.linalg.norm(x[0]) - 1
    )
    assert_solves(Game([player]), [-0.6, -0.8])


def test_a_circle_is_reached_from_its_centre_and_the_minimum_is_chosen():
    game = Game([Player(lambda x: x[0].sum(), 2, eq=lambda x: x[0] @ x[0] - 2)])
    for start in (0, 1, [5, -3]):
        assert_solves(game, [-1, -1], x0=start)


def test_a_start_at_a_maximum_moves_on():
    game = Game([Player(lambda x: x[0] ** 4 - 2 * x[0] ** 2), Player(lambda x: (x[1] - x[0]) ** 2)])
    sol = gnep.solve(game, 0)
    assert sol.converged
    np.testing.assert_allclose(np.abs(sol.flat), 1, atol=1e-7)
    stuck = gnep.solve(game, 0, solver=gnep.Newton())
    np.testing.assert_allclose(stuck.flat, 0)


def test_a_start_at_a_saddle_moves_on():
    game = Game([Player(lambda x: x[0][0] * x[0][1], 2, domain=Box(-1, 1))])
    assert gnep.solve(game).objectives[0] == pytest.approx(-1)


def test_a_saddle_that_cannot_be_left_is_reported():
    # One player flees the other on a line, so every KKT point has the first at its maximum.
    players = [Player(lambda x: -((x[0] - x[1]) ** 2)), Player(lambda x: (x[1] - x[0]) ** 2)]
    sol = gnep.solve(Game([Player(p.objective, domain=Box(0, 1)) for p in players]), 0.5)
    assert sol.status == gnep.Status.SADDLE
    assert "player 0 can lower its cost" in sol.message


def test_matching_pennies_and_rock_paper_scissors():
    def zero_sum(size):
        return Game(
            [
                Player(lambda x, a: x[0] @ a @ x[1], size, domain=gnep.Simplex()),
                Player(lambda x, a: x[0] @ a @ x[1], size, domain=gnep.Simplex(), maximize=True),
            ]
        )

    assert_solves(zero_sum(2), [0.4, 0.6, 0.4, 0.6], args=np.array([[2.0, -1], [-1, 1]]))
    cycle = np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    assert_solves(zero_sum(3), np.full(6, 1 / 3), x0=[1, 0, 0, 0, 1, 0], args=cycle)


def test_flat_minima_and_indifferent_players_converge():
    game = Game([Player(lambda x: (x[0] - 1) ** 4), Player(lambda x: 0.0, domain=Box(2, 3))])
    sol = gnep.solve(game)
    assert sol.converged
    assert sol.x[0] == pytest.approx(1, abs=1e-3)
    assert 2 <= sol.x[1] <= 3


def test_rosenbrock_valley():
    def valley(x):
        return jnp.sum(100 * (x[0][1:] - x[0][:-1] ** 2) ** 2 + (1 - x[0][:-1]) ** 2)

    assert_solves(Game([Player(valley, 2)]), [1, 1], x0=[-1.2, 1], atol=1e-6)


def scaled_cost(v):
    def cost(x, s):
        a, b, c = jnp.concatenate([x[0], x[1][None]]) / s["size"]
        own = (
            (a - 2) ** 2 + (b - 1 + c / 4) ** 2 + a * b / 2 + a**4 / 50,
            jnp.exp(c / 2) - c * (2 + a),
        )
        return s["cost"][v] * own[v]

    return cost


@cache
def units_game(back_end):
    """A game keeps its programs, so each back end has its own."""
    return Game(
        [
            Player(
                scaled_cost(0),
                2,
                ineq=lambda x, s: (
                    s["row"][0] * (jnp.sum((x[0] / s["size"]) ** 2) + x[1] / s["size"] - 3)
                ),
                domain=Box(0, INF),
            ),
            Player(
                scaled_cost(1),
                eq=lambda x, s: s["row"][1] * ((x[1] - x[0][1] / 2) / s["size"] - 1),
                domain=Box(lambda s: -5 * s["size"], lambda s: 5 * s["size"]),
            ),
        ],
        shared_ineq=lambda x, s: s["row"][2] * ((x[0].sum() + x[1]) / s["size"] - s["cap"]),
    )


def solved_in_units(back_end, cost=(1, 1), row=(1, 1, 1), size=1, cap=9, start=0):
    args = {"cost": np.array(cost, float), "row": np.array(row, float)}
    sol = gnep.solve(
        units_game(back_end), start * size, args={**args, "size": float(size), "cap": float(cap)}
    )
    assert sol.converged, sol
    return np.asarray(sol.flat) / size


@pytest.fixture
def in_units(back_end):
    return partial(solved_in_units, back_end)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("start", [0, 3])
def test_units_do_not_matter(in_units, factor, start):
    f = factor
    # One player's cost is its Rosen weight, so it is scaled where the shared row is slack.
    for cost in ((f, 1), (1, f), (f, 1 / f)):
        np.testing.assert_allclose(in_units(cost, start=start), in_units(), rtol=1e-5, atol=1e-9)
    changes = [{"cost": (f, f)}, {"size": 1e4}, {"size": 1e4, "cost": (f, f)}]
    changes += [{"row": np.where(np.arange(3) == k, f, 1)} for k in range(3)]
    for cap in (9, 2):
        for change in changes:
            got = in_units(cap=cap, start=start, **change)
            np.testing.assert_allclose(got, in_units(cap=cap), rtol=1e-5, atol=1e-9)


@settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.floats(-6, 6), min_size=4, max_size=4), st.floats(-2, 4))
def test_any_mix_of_units_gives_the_same_equilibrium(in_units, powers, size):
    cost, *rows = 10.0 ** np.array(powers)
    got = in_units((cost, cost), rows, 10.0**size, cap=2)
    np.testing.assert_allclose(got, in_units(cap=2), rtol=1e-5, atol=1e-8)


def test_a_tiny_cost_does_not_make_the_start_look_converged():
    assert_solves(Game([Player(lambda x: 1e-14 * (x[0] - 3) ** 2)]), [3])


@pytest.mark.parametrize("name", gnep.problems.names()[15:])
@pytest.mark.filterwarnings("ignore:gnep_jax is working in float32")
def test_float32(name):
    problem = gnep.problems.load(name)
    with jax.enable_x64(False):
        for start in problem.starts:
            sol = gnep.solve(problem.game, start)
            assert sol.flat.dtype == np.float32
            assert sol.converged, sol
            assert max(sol.residuals) <= 1e-5
            np.testing.assert_allclose(problem.quantity(sol.x), problem.reference, 2e-3, 3e-3)
