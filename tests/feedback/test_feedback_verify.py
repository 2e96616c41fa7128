"""`verify` looks for a better response to the rivals' policies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamic_games import LinearQuadratic, alone, duopoly, fish_war
from numpy.testing import assert_allclose

import gnep_jax as gnep


def test_each_kind_of_equilibrium_is_refuted_in_the_other_game():
    closed, opened = duopoly(6), duopoly(6, feedback=False)
    sols = [gnep.solve(game, args=12.0) for game in (closed, opened)]
    assert gnep.verify(closed, sols, args=12.0).is_equilibrium.tolist() == [True, False]
    assert not gnep.verify(opened, sols[0], args=12.0).is_equilibrium


def test_the_regret_is_that_of_the_best_response_to_the_policies():
    game = duopoly(6)
    gains = np.squeeze(game.gains(gnep.solve(game, args=12.0), 12.0)[1])

    def loss(own):  # of firm 0, where both firms were to stand still
        q, total = np.ones(2), 0
        for t, u in enumerate(own):
            total += 0.96**t * (12 * u**2 - (10 - 2 * q.sum()) * q[0])
            q = q + np.array([u, gains[:, t] @ (q - 1)])
        return total

    units = np.eye(6)
    slope = np.array([loss(a) - loss(-a) for a in units]) / 2
    hessian = [[loss(a + b) - loss(a) - loss(b) + loss(0 * a) for a in units] for b in units]
    best = -np.linalg.solve(hessian, slope)
    check = gnep.verify(game, game.rollout(0, 12.0), args=12.0)
    assert check.improves.all() and not check.second_order.any()
    assert_allclose(check.regret, loss(0 * best) - loss(best), rtol=1e-9)
    assert_allclose(game.controls(check.better_move)[0].ravel(), best, atol=1e-7)


def test_errors_count_beyond_the_tolerance_even_at_a_stage_with_no_weight():
    game = duopoly(100, discount=0.5)
    controls = np.array(game.controls(gnep.solve(game, args=12.0)))

    def check(stage, error):
        moved = controls.copy()
        moved[1, stage] += error
        return gnep.verify(game, game.rollout(tuple(moved), 12.0), args=12.0)

    assert check(0, 1e-8).is_equilibrium
    assert check(0, 1e-3).improves[1] and check(95, 1e-3).improves[1]


def test_a_path_must_follow_the_dynamics_and_keep_its_bounds():
    game = duopoly(6, domain=gnep.Box(-0.1, 0.1))
    sol = gnep.solve(game, args=12.0)
    assert sol.converged and gnep.verify(game, sol, args=12.0).is_equilibrium
    assert "outside its domain" in gnep.verify(game, game.rollout(0.2, 12.0), args=12.0).message
    jumps = sol.x[0], sol.x[1].at[3, 1].add(0.01)
    assert "`eq[3, 0]` of player 1 is violated" in gnep.verify(game, jumps, args=12.0).message
    assert not gnep.verify(game, np.full(game.size, np.nan), args=12.0).is_equilibrium


def test_a_maximum_and_a_worse_minimum_are_refuted():
    game = alone(lambda z, u: (u**2 - 1) ** 2 + 0.1 * u**3)
    top = gnep.verify(game, game.rollout(0.0), starts=0)
    assert top.improves.all() and not top.second_order.any()
    worse, best = (gnep.solve(game, game.rollout(u)) for u in (1.0, -1.0))
    assert worse.converged and gnep.verify(game, worse, starts=0).is_equilibrium
    assert gnep.verify(game, [worse, best]).is_equilibrium.tolist() == [False, True]


@pytest.mark.slow
def test_true_equilibria_pass():
    game = LinearQuadratic(seed=0, agents=3).game()
    assert gnep.verify(game, gnep.solve(game)).is_equilibrium
    game = fish_war(60)
    sol = gnep.solve(game, args=0.5)
    passes = jax.jit(jax.vmap(lambda a: gnep.verify(game, sol, args=a).is_equilibrium))
    assert passes(jnp.array([0.5, 0.6])).tolist() == [True, False]
