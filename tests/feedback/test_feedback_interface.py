"""Every public function takes a game with feedback, or says why it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamic_games import alone, cars, duopoly, fish_shares, fish_war
from numpy.testing import assert_allclose

import gnep_jax as gnep


def differences(function, at, h=1e-5):
    return (np.asarray(function(at + h)) - np.asarray(function(at - h))) / (2 * h)


@pytest.mark.slow
def test_jit_and_vmap_solve_each_case_and_differentiate_it():
    game, growths = fish_war(6), np.array([0.3, 0.5, 0.8])

    def first_catch(growth):
        return game.controls(gnep.solve(game, args=growth))[0][0, 0]

    def exact(growths):
        return [fish_shares(6, growth)[0] for growth in growths]

    catches, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_catch)))(growths)
    assert_allclose(catches, exact(growths), rtol=1e-8)
    assert_allclose(slopes, differences(exact, growths), rtol=1e-6)


@pytest.mark.slow
def test_derivatives_of_a_nonlinear_game_with_bounds_match_differences():
    game, scene = cars(2, 6, limit=0.5), gnep.problems.crossing(2, 6).args
    start = gnep.solve(game, args=scene)
    assert start.converged and np.any(start.multipliers.domain)

    def outputs(t):
        args = scene | {"distance": 1 + t, "start": scene["start"] * (1 + t)}
        sol = gnep.solve(game, start, args=args, tol=1e-12)
        parts = sol.x, sol.objectives, sol.multipliers
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(parts)])

    extrapolated = (4 * differences(outputs, 0.0) - differences(outputs, 0.0, 2e-5)) / 3
    assert_allclose(jax.jacfwd(outputs)(0.0), extrapolated, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_the_gains_of_a_long_horizon_have_a_derivative():
    game = fish_war(80)

    def gain(growth):
        return sum(game.gains(gnep.solve(game, args=growth), growth)[0])[0, 0, 0]

    exact = differences(lambda growth: fish_shares(80, growth)[0], 0.5)
    assert_allclose(jax.jvp(gain, (0.5,), (1.0,))[1], exact, rtol=1e-7)


@pytest.mark.slow
def test_second_derivatives():
    game = duopoly(4)
    slope = jax.grad(lambda friction: gnep.solve(game, args=friction).flat[0])
    assert_allclose(jax.grad(slope)(12.0), differences(slope, 12.0), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [True, False])
def test_the_discount_has_a_derivative(feedback):
    def first(discount):
        return gnep.solve(duopoly(4, feedback, discount), args=12.0).flat[0]

    assert_allclose(jax.grad(first)(0.9), differences(first, 0.9), rtol=1e-6)


@pytest.mark.slow
def test_a_derivative_follows_a_bound_and_is_nan_on_its_kink():
    cost = lambda z, u: (u[0][0] - 1) ** 2  # noqa: E731
    domain = gnep.Box(-5, lambda cap: cap)
    agent = gnep.Agent(lambda z, u: z + u, cost, [0.0], control_size=1, control_domain=domain)
    game = gnep.TrajectoryGame([agent], 2, feedback=True)
    slope = jax.grad(lambda cap, steps=9: gnep.solve(game, args=cap, max_steps=steps).flat[-1])
    assert_allclose([slope(0.5), slope(2.0), slope(1.0), slope(0.5, 0)], [2, 0, np.nan, np.nan])
    for cap, is_smooth in (0.5, True), (1.0, False):
        assert (
            gnep.regularity(game, gnep.solve(game, args=cap), args=cap).differentiable == is_smooth
        )


@pytest.mark.slow
def test_design_recovers_a_cost_where_a_bound_is_weakly_active():
    game = duopoly(4, domain=gnep.Box(0, jnp.inf))  # the last adjustment is 0 in any case
    seen = gnep.solve(game, args=12.0).flat
    result = gnep.design(game, lambda sol, _: jnp.sum((sol.flat - seen) ** 2), 10.0, steps=20)
    assert_allclose(result.params, 12.0, rtol=1e-4)


def test_sweeps_files_and_checkpoints(tmp_path, fresh_programs):
    game, frictions = duopoly(5), np.array([6.0, 12.0])
    sols = gnep.sweep(game, frictions, checkpoint=tmp_path / "run")
    assert_allclose(sols[1].flat, gnep.solve(game, args=12.0).flat)
    assert_allclose(gnep.sweep(game, frictions, continuation=True).flat, sols.flat, atol=1e-12)
    assert_allclose(gnep.sweep(duopoly(5), frictions, checkpoint=tmp_path / "run").flat, sols.flat)
    for other, word in (duopoly(5, feedback=False), "feedback"), (duopoly(5, discount=0.9), "obj"):
        with pytest.raises(ValueError, match=word):
            gnep.sweep(other, frictions, checkpoint=tmp_path / "run")
    sols.save(tmp_path / "sols.npz")
    stored = gnep.load(tmp_path / "sols.npz")
    assert_allclose(game.gains(stored[0], 6.0), game.gains(sols[0], 6.0))
    assert gnep.solve(game, stored[0], args=6.0).stats.steps == 0
    with pytest.raises(ValueError, match=r"not a feedback equilibrium.*vmap"):
        game.gains(stored, 6.0)
    assert_allclose(jax.vmap(game.gains)(sols, frictions)[0][1][0], game.gains(sols[0], 6.0)[0][1])


@pytest.mark.slow
def test_compiled_batches_give_the_same_answers():
    game = fish_war(5)
    sols = gnep.multistart(game, 20, args=0.5, radius=0.4)
    assert sols.converged.all()
    assert_allclose(game.controls(sols)[0][:, 0, 0], fish_shares(5, 0.5)[0], rtol=1e-8)
    assert game.gains(sols, 0.5)[0][1].shape == (20, 5, 1, 1)


def test_games_that_differ_in_feedback_or_discount_get_their_own_answers():
    kinds = [(feedback, discount) for feedback in (True, False) for discount in (1, 0.9, 0.8)]
    firsts = [float(gnep.solve(duopoly(4, *kind), args=12.0).flat[0]) for kind in kinds]
    assert np.diff(np.sort(firsts)).min() > 1e-4


def test_a_receding_horizon_applies_the_first_rule_and_is_plotted():
    game = fish_war(4)
    run = game.receding_horizon(3, args=0.5)
    assert run.solutions.converged.all()
    assert_allclose(run.controls[0] / run.states[0][:-1], fish_shares(4, 0.5)[0], rtol=1e-8)
    assert len(gnep.plot.trajectories(game, run).lines) == 4


def test_a_plant_may_move_the_copies_of_a_state_apart():
    game = fish_war(1)
    run = game.receding_horizon(2, args=0.5, plant=lambda t, z, u: (z[0], 1.1 * z[1]))
    # Each catch c meets 0.45 c = own stock - both catches.
    assert_allclose(
        np.array(run.controls)[:, 1, 0], np.linalg.solve(0.45 * np.eye(2) + 1, [1, 1.1])
    )


def test_history_and_verbose_follow_the_steps(capsys):
    sol = gnep.solve(
        game := fish_war(4), game.rollout(0.1, 0.5), args=0.5, history=True, verbose=True
    )
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) - 2 == len(sol.history) == sol.stats.steps + 1
    assert lines[-1].startswith("converged")
    assert_allclose(sol.history.flat[-1], sol.flat)
    for plot in gnep.plot.residuals, gnep.plot.multipliers, gnep.plot.penalties:
        assert plot(sol).get_xlabel() == "Newton steps"


def test_what_knows_only_open_loop_conditions_refuses():
    game = duopoly(3)
    sol, open_loop = (gnep.solve(duopoly(3, feedback), args=12.0) for feedback in (True, False))
    for function, inputs in (gnep.kkt, [sol]), (gnep.diagnose, [sol]), (gnep.find_equilibria, []):
        with pytest.raises(ValueError, match=f"`{function.__name__}`.*feedback=True.*`verify`"):
            function(game, *inputs, args=12.0)
    with pytest.raises(ValueError, match="Drop `solver`"):
        gnep.solve(game, args=12.0, solver=gnep.Newton())
    with pytest.raises(ValueError, match="open-loop"):
        duopoly(3, feedback=False).gains(open_loop, 12.0)
    with pytest.raises(ValueError, match="not a feedback equilibrium"):
        game.gains(open_loop, 12.0)
    with pytest.raises(ValueError, match="not a solution of this game"):
        duopoly(4).gains(sol, 12.0)
    with pytest.raises(ValueError, match="not solved with these `args`"):
        gnep.regularity(game, sol, args=11.0)
    with pytest.raises(ValueError, match="stop_gradient"):
        gnep.solve(alone(lambda z, u: u**2 + u * jax.lax.stop_gradient(z)))


@pytest.mark.parametrize(
    ("own", "options", "words"),
    [
        ({"ineq": lambda z, u: z["car"]}, {}, "`ineq` of agent 'car'.*control_domain"),
        ({"state_domain": gnep.Box(0, 1)}, {}, "`state_domain` of agent 'car'"),
        ({}, {"shared_ineq": lambda z, u: z["car"]}, "`shared_ineq`.*penalty"),
        ({}, {"feedback": "yes"}, "`feedback`"),
        *(({}, {"discount": d}, "`discount`") for d in (0, -1, 1.5, np.nan, [0.9, 0.8], "a", None)),
    ],
)
def test_bad_input_is_named(own, options, words):
    car = gnep.Agent(lambda z, u: z + u, lambda z, u: 0.0, [0.0], control_size=1, **own)
    with pytest.raises((ValueError, TypeError), match=words):
        gnep.TrajectoryGame({"car": car}, 3, **{"feedback": True} | options)
