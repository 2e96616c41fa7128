"""Feedback equilibria and discounting, against closed forms and other methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamic_games import LinearQuadratic, alone, cars, duopoly, fish_shares, fish_war
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import gnep_jax as gnep


@pytest.mark.parametrize("agents", [1, 2, 3, 4, 5])
def test_linear_quadratic_games_match_the_riccati_recursion_in_one_step(agents):
    model = LinearQuadratic(seed=agents, agents=agents)
    gains, controls, costs = model.riccati()
    sol = gnep.solve(game := model.game())
    assert sol.converged and sol.stats.steps == 1
    assert_allclose(np.hstack(game.controls(sol)), controls, atol=1e-10)
    assert_allclose(np.block([list(row) for row in game.gains(sol)]), gains, atol=1e-10)
    assert_allclose(sol.objectives, costs, rtol=1e-10)


def test_a_start_that_overflows_is_replaced():
    game = alone(lambda z, u: z**2 + u**2, 700, dynamics=lambda z, u: 3 * z + u)
    sol = gnep.solve(game)
    value = (9 + 85**0.5) / 2  # P = 1 + 9P / (1 + P)
    assert sol.converged
    assert_allclose(game.controls(sol)[0][0], -3 * value / (1 + value), rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_a_long_horizon_gives_the_stationary_rule_in_any_units(scale):
    game = duopoly(300, scale=scale)
    sol = gnep.solve(game, args=12.0)
    slopes = [table[0, 0, 0] for table in game.gains(sol, 12.0)[0]]
    assert sol.converged
    assert_allclose(slopes, [-0.295124818, -0.075846663], atol=1e-9)  # QuantEcon's
    assert_allclose(game.states(sol, 12.0)[0][150] / scale, 1.801934, atol=1e-6)


@pytest.mark.parametrize(("horizon", "countries"), [(10, 2), (10, 3), (200, 2)])
def test_the_fish_war_matches_its_closed_form_from_the_default_start(horizon, countries):
    game, shares = fish_war(horizon, countries), fish_shares(horizon, 0.5, countries)
    sol = gnep.solve(game, args=0.5)
    assert sol.converged
    assert_allclose(game.controls(sol)[1] / game.states(sol, 0.5)[0][:-1], shares[:, None], 1e-8)
    assert_allclose(sum(game.gains(sol, 0.5)[1]).ravel(), shares, 1e-8)


def test_copies_may_be_written_differently_and_beside_a_private_state():
    def country(i):
        def move(z, c):  # the stock, and all that this country has caught
            return jnp.append((z[0] - c[i] - c[1 - i]) ** 0.5, z[1] + c[i])

        return gnep.Agent(
            move,
            lambda z, c: -jnp.log(c[i][0]),
            [1.0, 0.0],
            control_size=1,
            coupled=True,
            terminal_cost=lambda z: -jnp.log(z[1 - i][0] / 2),
        )

    game = gnep.TrajectoryGame([country(0), country(1)], 40, feedback=True, discount=0.9)
    sol = gnep.solve(game, game.rollout((0.08, 0.1)))
    assert sol.converged
    assert_allclose(game.controls(sol)[0][0], fish_shares(40, 0.5)[0], rtol=1e-9)


def test_states_that_part_only_in_a_narrow_range_give_no_wrong_path():
    def agent(i):
        def move(z, u):
            return z + u[0] + u[1] + i * (abs(z - 2.5) < 1e-3)

        return gnep.Agent(move, lambda z, u: u[i] @ u[i], [2.5], control_size=1, coupled=True)

    game = gnep.TrajectoryGame([agent(0), agent(1)], 1, feedback=True)
    sol = gnep.solve(game)
    assert not sol.converged or game.states(sol)[1][1, 0] == 3.5


def test_each_copy_of_a_state_has_its_own_gain():
    def agent(i):
        cost = lambda z, u: u[i] @ u[i]  # noqa: E731
        last = lambda z: z[i] @ z[i]  # noqa: E731
        move = lambda z, u: z + u[0] + u[1]  # noqa: E731
        return gnep.Agent(move, cost, [1.0], control_size=1, coupled=True, terminal_cost=last)

    game = gnep.TrajectoryGame([agent(0), agent(1)], 1, feedback=True)
    # 2u₀ + u₁ = -z₀ and u₀ + 2u₁ = -z₁
    assert_allclose(np.ravel(game.gains(gnep.solve(game))), np.array([-2, 1, 1, -2]) / 3)


def test_one_agent_takes_the_open_loop_path_with_its_bounds_and_multipliers():
    args = gnep.problems.crossing(1, 12).args
    args["goal"] = args["goal"] + 2.0
    closed, opened = (
        gnep.solve(cars(1, 12, feedback, limit=0.3, discount=0.95), args=args)
        for feedback in (True, False)
    )
    assert closed.converged and opened.converged
    assert 0 < np.count_nonzero(closed.multipliers.domain[0]) < 24
    assert_allclose(closed.flat, opened.flat, atol=1e-7)
    assert_allclose(closed.objectives, opened.objectives, rtol=1e-9)
    for name in ("eq", "domain"):
        ours, theirs = (getattr(sol.multipliers, name)[0] for sol in (closed, opened))
        assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize(
    ("cap", "held"), [((0.55, 9), (0, 0)), ((9, 9), None), ((9, 0.42), (1, 1))], ids=str
)
def test_two_nonlinear_stages_match_backward_induction(cap, held):
    """`held` is the agent and the stage of a control on its bound."""
    goals, pull = np.array([2.0, 1.0]), (1.0, -0.6)

    def move(xp, z, u):
        return z + u - 0.1 * xp.sin(z) * u**2

    def stage(xp, t, i, z, u):
        return (1 + 3 * i * (1 - t)) * xp.cosh(u[i]) + 0.2 * u[0] * u[1] + 0.1 * z[0] * z[1]

    def last(xp, i, z):
        return (z[i] - goals[i]) ** 2 / 2 + pull[i] * xp.exp(-((z[0] - z[1]) ** 2) / 4)

    def nash(cost, h):
        """Best responses in turn, each a root of a difference quotient or else the bound."""
        u = np.zeros(2)
        for _ in range(100):
            before = u.copy()
            for i, e in enumerate(np.eye(2)):

                def slope(v, i=i, e=e):
                    at = [cost(i, u + (v - u[i] + k * h) * e) for k in (-2, -1, 1, 2)]
                    return np.dot([1, -8, 8, -1], at)

                top = min(cap[i], 1.5)
                u[i] = top if slope(top) < 0 else brentq(slope, -0.5, top, xtol=1e-13)
            if abs(u - before).max() < 10 * h**3:
                return u
        raise AssertionError

    def second(z):
        return nash(lambda i, u: stage(np, 1, i, z, u) + 0.9 * last(np, i, move(np, z, u)), 1e-3)

    def whole(i, u):
        z = move(np, start, u)
        v = second(z)
        later = stage(np, 1, i, z, v) + 0.9 * last(np, i, move(np, z, v))
        return stage(np, 0, i, start, u) + 0.9 * later

    def agent(i):
        return gnep.Agent(
            lambda t, z, u: move(jnp, z, u),
            lambda t, z, u: stage(jnp, t, i, z, u)[0],
            start[i : i + 1],
            control_size=1,
            terminal_cost=lambda t, z: last(jnp, i, z)[0],
            control_domain=gnep.Box(-9, cap[i]),
        )

    start = np.array([0.3, -0.4])
    game = gnep.TrajectoryGame(
        [agent(0), agent(1)], 2, time_varying=True, feedback=True, discount=0.9
    )
    sol, first = gnep.solve(game), nash(whole, 4e-3)
    expected = np.array([first, second(move(np, start, first))]).T
    assert sol.converged
    assert_allclose(np.squeeze(game.controls(sol)), expected, atol=1e-6)
    assert (expected == np.array(cap)[:, None]).any() == (held is not None)
    assert held is None or expected[held] == cap[held[0]]


def test_no_car_gains_to_first_order_against_the_others_policies():
    game, args = cars(3, 15), gnep.problems.crossing(3, 15).args
    sol = gnep.solve(game, args=args)
    states, controls = np.stack(game.states(sol, args), 1), np.stack(game.controls(sol), 1)
    gains = np.block([list(row) for row in game.gains(sol, args)])
    assert sol.converged and (abs(controls) == 1).any()

    def cost(i, own):
        z, total = states[0], 0
        for t in range(15):
            u = controls[t] + (gains[t] @ (z - states[t]).ravel()).reshape(3, 2)
            u[i] = own[t]
            near = np.exp(-((z[i, :2] - z[:, :2]) ** 2).sum(axis=1) / 2).sum() - 1
            total += u[i] @ u[i] + 0.1 * ((z[i, :2] - args["goal"][i]) ** 2).sum() + 5 * near
            z = z + 0.4 * np.column_stack([z[:, 3] * np.cos(z[:, 2]), z[:, 3] * np.sin(z[:, 2]), u])
        return total + 10 * ((z[i, :2] - args["goal"][i]) ** 2).sum() + 5 * z[i, 3] ** 2

    for i in range(3):
        own, moves = controls[:, i], 1e-6 * np.eye(30).reshape(30, 15, 2)
        slopes = np.array([cost(i, own + move) - cost(i, own - move) for move in moves]) / 2e-6
        assert_allclose(np.clip(own.ravel() - slopes, -1, 1), own.ravel(), atol=1e-6)


@pytest.mark.parametrize("horizon", [10, 1000])
def test_an_open_loop_game_is_discounted(horizon):
    game = duopoly(horizon, feedback=False)
    sol = gnep.solve(game, args=12.0)
    # Firm 0's conditions in its outputs q₁ … q_T, where the other's are the same.
    matrix = np.diag(np.append(np.full(horizon - 1, 24 + 0.96 * 30), 24))
    matrix -= 24 * (np.eye(horizon, k=-1) + 0.96 * np.eye(horizon, k=1))
    rhs = np.append(np.full(horizon - 1, 9.6), 0) + 24 * np.eye(horizon)[0]
    assert sol.converged
    assert_allclose(game.states(sol, 12.0)[0][1:, 0], np.linalg.solve(matrix, rhs), atol=1e-6)


def test_only_feedback_resolves_stages_whose_weight_underflows():
    with pytest.raises(ValueError, match="Shorten `horizon`"):
        gnep.solve(duopoly(400, feedback=False, discount=0.1), args=12.0)
    game, short = duopoly(400, discount=0.1), duopoly(20, discount=0.1)
    late, early = (g.gains(gnep.solve(g, args=12.0), 12.0)[0][1][-20:] for g in (game, short))
    assert_allclose(late, early, atol=1e-14)


@pytest.mark.parametrize(
    ("cost", "domain", "expected"),
    [
        (lambda z, u: -(u**2), gnep.Box(-1, 1), [1, 1, 1]),  # it starts on a maximum
        (lambda z, u: (u**2 - 1) ** 2, None, [1, 1, 1]),
        (lambda z, u: u**3, gnep.Box(-1, 1), None),  # and on an inflection
        (lambda z, u: 1e-9 * (z - 1.5 * u), gnep.Box(-1, 2), [-1, 2, 2]),  # bang-bang
        (lambda z, u: z**2, None, [-1, 0, 0]),  # the last control does not matter
        (lambda z, u: jnp.sqrt(1 + (u - 30) ** 2), None, [30, 30, 30]),  # Newton overshoots
        (lambda z, u: u**2 + z, gnep.Box(2, 2), [2, 2, 2]),
    ],
)
def test_converged_means_a_minimum(cost, domain, expected):
    sol = gnep.solve(game := alone(cost, domain=domain))
    controls = game.controls(sol)[0].ravel()
    if expected is None:
        assert not sol.converged or (controls == -1).all()
    else:
        assert sol.converged
        assert_allclose(controls, expected, atol=1e-8)


def test_a_stage_problem_with_no_minimum_is_a_saddle_of_its_agent():
    def agent(name, sign):
        cost = lambda z, u: (sign * u[name] ** 2 + 0.1 * z["a"] * z["b"])[0]  # noqa: E731
        return gnep.Agent(lambda z, u: z + u, cost, [1.0], control_size=1)

    game = gnep.TrajectoryGame({"a": agent("a", 1), "b": agent("b", -1)}, 3, feedback=True)
    sol = gnep.solve(game)
    assert sol.status == gnep.Status.SADDLE and "'b'" in sol.message


def test_a_stage_game_with_no_equilibrium_does_not_converge():
    def agent(i):  # one wants u₀ = u₁, and the other u₁ = u₀ + 1
        cost = lambda z, u: (u[1] - u[0] - i)[0] ** 2  # noqa: E731
        return gnep.Agent(lambda z, u: z, cost, [1.0], control_size=1)

    assert not gnep.solve(gnep.TrajectoryGame([agent(0), agent(1)], 2, feedback=True)).converged


def test_a_cost_that_falls_for_ever_does_not_converge():
    assert not gnep.solve(alone(lambda z, u: jnp.exp(-u), 1)).converged


def test_failures_have_a_status():
    undefined = gnep.solve(alone(lambda z, u: jnp.log(-1 - u**2)))
    assert undefined.status == gnep.Status.NON_FINITE and "player 0" in undefined.message
    game = duopoly(3, domain=gnep.Box(0, lambda friction: friction - 5))
    assert gnep.solve(game, args=1.0).status == gnep.Status.NON_FINITE
    stopped = gnep.solve(game := fish_war(10), game.rollout(0.08, 0.5), args=0.5, max_steps=2)
    assert stopped.status == gnep.Status.STEP_LIMIT and stopped.stats.steps == 2
    assert gnep.solve(game, stopped, args=0.5).converged


@pytest.mark.filterwarnings("ignore:gnep_jax is working in float32")
def test_single_precision():
    with jax.enable_x64(False):
        sol = gnep.solve(game := fish_war(10), args=0.5)
        assert sol.converged and sol.flat.dtype == np.float32
        assert_allclose(game.controls(sol)[0][0], fish_shares(10, 0.5)[0], rtol=1e-4)
        assert gnep.verify(game, sol, args=0.5).is_equilibrium
