"""Games with no answer end early, with the right status and a finite point."""

import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Player, Status

pytestmark = pytest.mark.slow

INF = np.inf
PAIR = {"a": Player(lambda x: (x["a"] - 1) ** 2), "b": Player(lambda x: (x["b"] + x["a"]) ** 2)}


def pair_with(b):
    return Game({"a": PAIR["a"], "b": b})


def tangent_discs(x):
    return [(x[0][0] - 1) ** 2 + x[0][1] ** 2 - 1, (x[0][0] + 1) ** 2 + x[0][1] ** 2 - 1]


CASES = {
    "conflicting rows": (
        Game(PAIR, shared_ineq=lambda x: [x["a"] + x["b"] - 1, 2 - x["a"] - x["b"]]),
        Status.INFEASIBLE,
        "shared_ineq",
    ),
    "row against box": (
        pair_with(Player(lambda x: x["b"] ** 2, ineq=lambda x: 3 - x["b"], domain=Box(0, 1))),
        Status.INFEASIBLE,
        "`ineq` of player 'b'",
    ),
    "empty circle": (
        Game(PAIR, shared_eq=lambda x: x["a"] ** 2 + x["b"] ** 2 + 1),
        Status.INFEASIBLE,
        "shared_eq",
    ),
    "linear cost": (
        pair_with(Player(lambda x: -x["b"], domain=Box(0, INF))),
        Status.UNBOUNDED,
        "player 'b'",
    ),
    "concave cost": (pair_with(Player(lambda x: -(x["b"] ** 2))), Status.UNBOUNDED, "player 'b'"),
    "log payoff": (
        pair_with(Player(lambda x: jnp.log(x["b"]), maximize=True, domain=Box(0, INF))),
        Status.UNBOUNDED,
        "player 'b'",
    ),
    "ray along a row": (
        Game([Player(lambda x: -x[0].sum(), 2, ineq=lambda x: x[0][0] - x[0][1] - 1)]),
        Status.UNBOUNDED,
        "player 0",
    ),
    "vanishing gradient": (
        pair_with(Player(lambda x: x["b"], ineq=lambda x: x["b"] ** 2)),
        Status.MULTIPLIERS_UNBOUNDED,
        "`ineq` of player 'b'",
    ),
    "tangent discs": (
        Game([Player(lambda x: x[0][1], 2, ineq=tangent_discs)]),
        Status.MULTIPLIERS_UNBOUNDED,
        "of player 0",
    ),
    "cusp": (
        Game(
            [
                Player(
                    lambda x: -x[0][0],
                    2,
                    ineq=lambda x: x[0][1] - (1 - x[0][0]) ** 3,
                    domain=Box(0),
                )
            ]
        ),
        Status.MULTIPLIERS_UNBOUNDED,
        "of player 0",
    ),
    "NaN cost": (
        pair_with(Player(lambda x: jnp.log(-1 - x["b"] ** 2))),
        Status.NON_FINITE,
        "objective of player 'b'",
    ),
    "NaN row": (
        pair_with(
            Player(
                lambda x: x["b"] ** 2,
                ineq=lambda x: {"ok": x["b"], "bad": jnp.sqrt(-1 - x["b"] ** 2)},
            )
        ),
        Status.NON_FINITE,
        "`ineq['bad']` of player 'b'",
    ),
    "endless chase": (
        Game([Player(lambda x: (x[0] - x[1] - 1) ** 2), Player(lambda x: (x[1] - x[0] - 1) ** 2)]),
        Status.STALLED,
        "no equilibrium",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_game_with_no_answer_says_why(name):
    game, status, words = CASES[name]
    for start in (0, 0.7, -2):
        sol = gnep.solve(game, start)
        assert sol.status == status, sol
        assert not sol.converged
        assert words in sol.message
        assert np.isfinite(sol.flat).all()
        assert sol.stats.steps < 600


@pytest.mark.parametrize("solver", [gnep.HALA.paper(), gnep.SALA(), gnep.Newton()], ids=repr)
@pytest.mark.parametrize("name", ["conflicting rows", "linear cost"])
def test_every_solver_tells_infeasible_from_unbounded(name, solver):
    game, status, _ = CASES[name]
    assert gnep.solve(game, solver=solver).status == status


def test_an_infeasible_game_returns_a_point_of_least_violation():
    sol = gnep.solve(CASES["row against box"][0])
    assert sol.x["b"] == pytest.approx(1, abs=1e-4)


def test_the_step_limit_is_exact_and_the_solve_can_go_on():
    game = gnep.problems.load("A.13").game
    for limit in (0, 2):
        sol = gnep.solve(game, max_steps=limit)
        assert (sol.status, sol.stats.steps) == (Status.STEP_LIMIT, limit)
        assert "max_steps" in sol.message
        assert gnep.solve(game, sol).converged


def test_an_unreachable_tolerance_returns_the_best_point():
    sol = gnep.solve(gnep.problems.load("A.16a").game, 10, tol=1e-30)
    assert sol.status in (Status.STALLED, Status.STEP_LIMIT)
    assert max(sol.residuals) < 1e-10


@pytest.mark.parametrize("start", [-3.0, 0.4, 5.0])
def test_the_start_of_the_rescues_path_is_not_taken_for_the_best_point(start):
    """The gradient jumps over 0 at 1, so every attempt comes near there and fails."""
    game = Game([Player(lambda x: (x[0] - 1) ** 2 + 1e-5 * jnp.abs(x[0] - 1 - 1e-7 * np.pi))])
    sol = gnep.solve(game, start)
    assert not sol.converged and sol.stats.rescue_steps
    assert sol.x[0] == pytest.approx(1, abs=1e-4)


def test_a_box_that_args_make_empty_never_converges():
    game = Game([Player(lambda x: x[0] ** 2, domain=Box(1, lambda upper: upper))])
    assert gnep.solve(game, args=2.0).converged
    sol = gnep.solve(game, args=0.0)
    assert not sol.converged
    assert "the domain of player 0" in sol.message
