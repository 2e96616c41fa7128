"""Every other public function takes a game with leaders, or says why not."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from tests.leaders.markets import deterrence, merit_order, oligopoly

FIRM = gnep.Player(lambda x: x[0] ** 2)
COSTS, OUTPUTS = np.array([1.0, 4.0, 8.0]), np.array([7.5, 8.0, 6.0])


def output(cost):
    return gnep.solve(deterrence(), args=cost).x[0]


@pytest.mark.parametrize(("cost", "slope"), [(1.0, 1.5), (4.0, -1.0), (8.0, 0.0)])
def test_the_derivative_is_that_of_the_branch_or_of_the_kink(cost, slope):
    assert jax.grad(output)(cost) == pytest.approx(slope, abs=1e-8)


def test_there_is_no_derivative_where_the_solution_leaves_a_kink():
    assert np.isnan(jax.grad(output)(6.0))


@pytest.mark.slow
def test_regularity_agrees_with_the_derivative():
    costs = np.array([1.0, 4.0, 6.0])
    found = gnep.regularity(deterrence(), gnep.sweep(deterrence(), costs), args=costs, in_axes=0)
    assert found.converged.all() and found.differentiable.tolist() == [True, True, False]


@pytest.mark.slow
def test_forward_and_second_derivatives_of_several_leaders():
    def profit(demand):
        return gnep.solve(oligopoly(3, 2), args=demand).objectives["lead"][0]  # demand² / 48

    assert jax.jacfwd(profit)(12.0) == pytest.approx(0.5)
    assert jax.grad(jax.grad(profit))(12.0) == pytest.approx(1 / 24)


@pytest.mark.slow
def test_jit_and_vmap_give_the_same_answers():
    sols = jax.jit(jax.vmap(lambda cost: gnep.solve(deterrence(), args=cost)))(COSTS)
    assert sols.converged.all() and np.allclose(sols.x[0], OUTPUTS, rtol=1e-10)


@pytest.mark.slow
def test_a_long_sweep_is_compiled_and_gives_the_same_answers():
    costs = np.linspace(0.5, 8, 200)
    sols = gnep.sweep(deterrence(2), costs)
    assert sols.converged.all()
    assert np.allclose(sols.x[0], np.minimum(6 + costs, np.maximum(12 - costs, 6)), rtol=1e-9)


@pytest.mark.slow
def test_design_sets_a_parameter_above_the_leader():
    result = gnep.design(oligopoly(1, 2), lambda sol, _: (sol.x["lead"][0] - 4) ** 2, 12.0)
    assert result.converged and result.params == pytest.approx(8, abs=1e-4)


def test_batches_and_tables(tmp_path):
    sols = gnep.sweep(deterrence(), COSTS, continuation=True, checkpoint=tmp_path)
    assert np.allclose(sols.to_dataframe()["x[0]"], OUTPUTS)
    again = gnep.sweep(deterrence(), COSTS, continuation=True, checkpoint=tmp_path)
    assert (again.flat == sols.flat).all()
    many = gnep.multistart(deterrence(), 4, args=4.0)
    assert many.converged.all() and np.allclose(many.x[0], 8)
    assert "x[0]" in many._repr_html_() and "x[1]" in many[0]._repr_html_()
    assert repr(deterrence()) == "StackelbergGame(4 players, 4 variables)"


def test_a_checkpoint_of_the_game_without_leaders_is_not_resumed(tmp_path):
    gnep.sweep(gnep.Game(deterrence().players), COSTS, max_steps=3000, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="players"):
        gnep.sweep(deterrence(), COSTS, checkpoint=tmp_path)


def test_stored_solutions_know_their_leaders(tmp_path):
    sol = gnep.solve(deterrence(), args=4.0)
    sol.save(tmp_path / "sol.npz")
    for copy in gnep.load(tmp_path / "sol.npz"), pickle.loads(pickle.dumps(sol)):
        assert repr(copy) == repr(sol) and "no leader gains" in copy.message
        assert gnep.solve(deterrence(), copy, args=4.0).stats.steps < sol.stats.steps


def test_version_4_equilibria_open():
    found = gnep.load(Path(__file__).parents[1] / "data" / "leaders-v4.npz")
    assert found.complete and "branch and bound" in repr(found)
    assert np.allclose(found.x["price"], 20) and np.allclose(found.objectives["offer"], 60)
    assert np.allclose(gnep.solve(merit_order(), found[0]).flat, found.flat[0])


def test_functions_that_know_no_leaders_say_so():
    game = oligopoly(1, 2)
    sol = gnep.solve(game, args=12.0)
    for name in "kkt", "diagnose":
        with pytest.raises(TypeError, match=f"`{name}`.*followers respond.*`verify`"):
            getattr(gnep, name)(game, sol, args=12.0)
    with pytest.raises(TypeError, match="followers respond"):
        gnep.plot.best_responses(gnep.StackelbergGame([FIRM], [FIRM]), (0, 1))
    with pytest.raises(ValueError, match="no one history"):
        gnep.solve(game, args=12.0, history=True)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: gnep.verify(game, x, args=12.0))(jnp.ones(3))


@pytest.mark.parametrize(
    ("leaders", "followers", "text"),
    [
        (FIRM, [FIRM], "`leaders` must be a list"),
        ([FIRM], [], "`followers` is empty"),
        ([FIRM], {"a": FIRM}, "two lists, or two dicts"),
        ({"a": FIRM}, {"a": FIRM}, "'a' is among both"),
        ([gnep.Complementarity(lambda x: x[0])], [FIRM], "among the `followers`"),
        (
            [FIRM],
            [gnep.Player(lambda x: x[1][0], 2, domain=gnep.Ball())],
            "player 1 is a Ball.*`ineq`",
        ),
        ([FIRM], [lambda x: x[1]], "Player 1 is a function"),
    ],
)
def test_bad_sides_are_named(leaders, followers, text):
    with pytest.raises((TypeError, ValueError), match=text):
        gnep.StackelbergGame(leaders, followers)


def test_equal_bounds_hold_the_leader_still_for_a_scan():
    held = gnep.Box(lambda choice: choice, lambda choice: choice)
    leader = gnep.Player(lambda x: x[0] * (12 - x[0] - x[1]), maximize=True, domain=held)
    follower = gnep.Player(
        lambda x: x[1] * (12 - x[0] - x[1]), maximize=True, domain=gnep.Box(0, 5)
    )
    sols = gnep.sweep(gnep.StackelbergGame([leader], [follower]), np.array([0.0, 2, 4, 14]))
    assert sols.converged.all() and np.allclose(sols.x[1], [5, 5, 4, 0])
