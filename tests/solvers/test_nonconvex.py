"""Players go downhill, and a point that is no local minimum is not called converged."""

import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Player, Status


def pursuit():
    """One player flees the other on a line, so every KKT point has the first at its maximum."""
    costs = [lambda x: -((x[0] - x[1]) ** 2), lambda x: (x[1] - x[0]) ** 2]
    return Game([Player(cost, domain=Box(0, 1)) for cost in costs])


def test_a_saddle_that_cannot_be_left_is_not_converged():
    sol = gnep.solve(pursuit(), 0.5)
    assert sol.status == Status.SADDLE
    assert not sol.converged
    assert "player 0 can lower its cost" in sol.message
    assert sol.x[0] == pytest.approx(float(sol.x[1]), abs=1e-7)
    assert not gnep.verify(pursuit(), sol).is_equilibrium


def test_a_solver_with_no_test_of_curvature_never_says_saddle():
    assert gnep.solve(pursuit(), 0.5, solver=gnep.Newton()).converged


def test_a_saddle_is_stored_as_version_3(tmp_path):
    sol = gnep.solve(pursuit(), 0.5)
    sol.save(tmp_path / "saddle.npz")
    with np.load(tmp_path / "saddle.npz") as file:
        assert b'"version": 3' in file["header"].tobytes()
    assert gnep.load(tmp_path / "saddle.npz").message == sol.message


def test_a_plateau_behind_an_equality_is_left():
    # Hock and Schittkowski's problem 41. Its cost is 2 wherever a factor is 0, and at least 52/27.
    player = Player(
        lambda x: 2 - x[0][:3].prod(),
        4,
        eq=lambda x: x[0] @ jnp.array([1, 2, 2, -1]),
        domain=Box(0, jnp.array([1, 1, 1, 2])),
    )
    for start in (2.0, 0.0):
        sol = gnep.solve(Game([player]), start)
        assert sol.converged
        np.testing.assert_allclose(sol.flat, [2 / 3, 1 / 3, 1 / 3, 2], atol=1e-7)


@pytest.mark.parametrize("power", [3, 5])
def test_an_inflection_is_left(power):
    sol = gnep.solve(Game([Player(lambda x: x[0] ** power, domain=Box(-1, 1))]))
    assert sol.converged
    assert sol.x[0] == -1


def test_a_cubic_saddle_is_left():
    # The monkey saddle a³ - 3ab² is least at a = 1, b = ±1, and has a local minimum at (-1, 0).
    player = Player(lambda x: x[0][0] ** 3 - 3 * x[0][0] * x[0][1] ** 2, 2, domain=Box(-1, 1))
    sol = gnep.solve(Game([player]))
    assert sol.converged
    assert round(float(sol.objectives[0]), 7) in (-2, -1)


def test_a_concave_cost_is_lowered_from_the_first_step():
    # Hock and Schittkowski's problem 29: the largest box in an ellipsoid has volume 16 √2.
    player = Player(lambda x: -x[0].prod(), 3, ineq=lambda x: x[0] ** 2 @ jnp.array([1, 2, 4]) - 48)
    sol = gnep.solve(Game([player]), 1.0)
    assert sol.converged
    assert sol.stats.restarts == 0
    assert sol.objectives[0] == pytest.approx(-16 * np.sqrt(2))


def test_a_guard_against_0_over_0_does_not_make_the_start_an_answer():
    # Tullock's contest for a prize of 1: each spends 1/4.
    def payoff(own):
        def cost(x):
            total = x[0] + x[1]
            return x[own] - jnp.where(total > 0, x[own] / jnp.where(total > 0, total, 1), 0.5)

        return Player(cost, domain=Box(0, jnp.inf))

    sol = gnep.solve(Game([payoff(0), payoff(1)]))
    assert sol.converged
    np.testing.assert_allclose(sol.flat, 0.25, atol=1e-7)


def test_a_price_that_rises_until_rounding_hides_the_gain_is_unbounded():
    seller = Player(lambda x: (x[0] - 2) * 100 / x[0], maximize=True, domain=Box(0, jnp.inf))
    sol = gnep.solve(Game([seller]))
    assert sol.status == Status.UNBOUNDED
    assert "max_steps" not in sol.message


def test_a_maximum_in_a_narrow_band_is_left():
    # The constraints leave 0.99 ≤ x ≤ 1, and the upper one binds at the start with no multiplier.
    player = Player(lambda x: -((1 - x[0]) ** 2), ineq=lambda x: jnp.array([x[0] - 1, 0.99 - x[0]]))
    sol = gnep.solve(Game([player]), 1.0)
    assert sol.converged
    assert sol.x[0] == pytest.approx(0.99)


def test_a_player_who_gains_for_ever_along_a_narrow_valley_is_unbounded():
    def cost(x):
        a, b, c = x[0]
        return a**2 + a * c + (b * c) ** 4 + b * jnp.sin(a + b + c)

    assert gnep.solve(Game([Player(cost, 3)]), 1.0).status == Status.UNBOUNDED
