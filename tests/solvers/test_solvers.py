"""The methods against their formulas, and the behaviour that all solvers share."""

import dataclasses
from decimal import Decimal, getcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import root

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player

SOLVERS = [gnep.HALA(), gnep.HALA(finish=False), gnep.HALA.paper(), gnep.SALA(), gnep.Newton()]
TARGETS = np.array([1.0, 0.5])
SEGMENT = Game(
    [Player(lambda x, p, v=v: (x[v] - p["target"][v]) ** 2) for v in range(2)],
    shared_ineq=lambda x, p: x[0] + x[1] - p["cap"],
)
ARGS = {"target": TARGETS, "cap": 1.0}
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def two_rows(x):
    """Each player's own constraint, which depends on its rival."""
    return np.array([x[0] + x[1] - 1, x[0] / 2 + x[1] - 0.9])


TWO_ROWS = Game(
    [
        Player(lambda x: (x[0] - 1) ** 2, ineq=lambda x: x[0] + x[1] - 1),
        Player(lambda x: (x[1] - 0.5) ** 2, ineq=lambda x: x[0] / 2 + x[1] - 0.9),
    ]
)


def follow(solver, update, measure, steps, rho=10.0, tau=10, sigma=0.1, first=1.0):
    """Compare a run's history with the algorithm in plain NumPy."""
    history = gnep.solve(TWO_ROWS, solver=solver, history=True).history
    x, lam, rho, last = np.zeros(2), np.full(2, first), np.ones(2) * rho, np.inf
    for k in range(1, steps + 1):
        x = root(
            lambda x, *s: 2 * (x - TARGETS) + update(two_rows(x), *s),
            x,
            (lam, rho),
            "lm",
            tol=1e-15,
        ).x
        lam = update(two_rows(x), lam, rho)
        np.testing.assert_allclose(history.flat[k], x, atol=1e-8)
        np.testing.assert_allclose(
            [m[k] for m in history.multipliers.ineq], lam, rtol=1e-5, atol=1e-8
        )
        np.testing.assert_allclose(history.penalties[k, :2], rho)
        now = measure(two_rows(x), lam, rho)
        rho, last = np.where(now <= sigma * last + 1e-12, rho, tau * rho), now
    return history.penalties[steps]


def hyperbolic_update(g, lam, rho):
    return lam * (1 + rho * lam * g / np.sqrt((rho * lam * g) ** 2 + 1))


def hyperbolic_measure(g, lam, rho):
    return np.abs(np.sqrt((lam * g) ** 2 + 1 / rho**2) + lam * g - 1 / rho)


def test_the_paper_solver_follows_algorithm_1():
    penalties = follow(gnep.HALA.paper(), hyperbolic_update, hyperbolic_measure, 5)
    assert penalties[0] != penalties[1]


def test_its_parameters_can_be_set_for_each_player():
    solver = gnep.HALA.paper(
        initial_penalty=[2, 5], initial_multiplier=3, penalty_growth=4, progress_ratio=0.3
    )
    follow(solver, hyperbolic_update, hyperbolic_measure, 4, np.array([2.0, 5]), 4, 0.3, 3.0)


def test_sala_follows_algorithm_2():
    follow(
        gnep.SALA(),
        lambda g, u, rho: np.maximum(u + rho * g, 0),
        lambda g, lam, rho: np.abs(np.minimum(-g, lam)),
        4,
    )


def inequalities(game, history):
    """The values and the multipliers of every player's inequalities, after each outer step."""

    def values(x):
        rows = []
        for player in game.players:
            if player.ineq and isinstance(player, Group):
                rows.append(jax.vmap(player.ineq, (0, None))(jnp.arange(player.count), x))
            elif player.ineq:
                rows.append(player.ineq(x))
        return rows, [game.shared_ineq(x)] * game.num_players if game.shared_ineq else []

    multipliers = history.multipliers.ineq, history.multipliers.shared_ineq
    return (
        np.hstack([np.reshape(leaf, (len(history), -1)) for leaf in jax.tree.leaves(tree)])[1:]
        for tree in (jax.jit(jax.vmap(values))(history.x), multipliers)
    )


@pytest.mark.parametrize("name", ["A.1", "A.3", "A.5", "A.14"])
def test_outer_steps_are_near_those_in_table_1(name):
    printed = {"A.1": 7, "A.3": 8, "A.5": 9, "A.14": 9}
    problem = gnep.problems.load(name)
    options = {"solver": gnep.HALA.paper(), "tol": 1e-6, "variational": False, "history": True}
    history = gnep.solve(problem.game, problem.starts[0], **options).history
    g, y = inequalities(problem.game, history)
    # The paper stops on absolute residuals, and each subproblem is solved far below them.
    stops = np.maximum(g, np.abs(y * g)).max(axis=1) <= 1e-6
    assert stops.any()
    assert abs(1 + stops.argmax() - printed[name]) <= 2


@quick
@given(st.floats(-1e30, 1e30))
def test_h_keeps_its_digits(t):
    getcontext().prec = 100
    exact = 1 + Decimal(t) / (1 + Decimal(t) ** 2).sqrt()
    assert float(gnep.HALA().multiplier(*np.array([t, 1, 1]))) == pytest.approx(
        float(exact), rel=1e-14, abs=0
    )


@jax.jit
def eliminate(matrix, rhs):
    return gnep.DenseSolver().solve(lambda vector: matrix @ vector, rhs)


@quick
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 7]))
def test_elimination_is_backward_stable(seed, n):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, n)) * (1 - np.eye(n) * (n > 1)) + 1e8 * np.outer(
        *rng.integers(2, size=(2, n))
    )
    rhs = rng.normal(size=n)
    x = np.asarray(eliminate(matrix, rhs))
    assert np.abs(matrix @ x - rhs).max() <= 1e-13 * np.abs(matrix).max() * np.abs(x).max()


@quick
@given(
    st.floats(-3, 3), st.floats(-3, 3), st.floats(-3, 3), st.floats(0.01, 100), st.floats(-50, 50)
)
def test_rosen_weights_give_the_closed_form(a, b, cap, weight, start):
    args = {"target": np.array([a, b]), "cap": cap}
    sol = gnep.solve(SEGMENT, start, args=args, weights=[weight, 1], tol=1e-12)
    price = 2 * max(a + b - cap, 0) / (1 / weight + 1)
    assert sol.converged
    np.testing.assert_allclose(sol.flat, [a - price / 2 / weight, b - price / 2], atol=1e-5)
    assert sol.multipliers.shared_ineq == pytest.approx(price, abs=1e-5)


def test_each_player_may_have_its_own_multiplier():
    sol = gnep.solve(SEGMENT, args=ARGS, variational=False)
    assert sol.flat.sum() == pytest.approx(1)
    np.testing.assert_allclose(sol.multipliers.shared_ineq, 2 * (TARGETS - sol.flat), atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_every_solver_keeps_every_kind_of_set(solver):
    goal = np.array([2.0, 1.5, -1.0])
    sets = [
        Box(-0.5, [1, 2, 3]),
        gnep.Simplex(2),
        gnep.Ball([0, 1.5, -1], 1),
        gnep.Projection(lambda z: z - z.mean()),
        None,
    ]
    players = [
        Player(lambda x, v=v: jnp.sum((x[v] - goal) ** 2), 3, domain=s) for v, s in enumerate(sets)
    ]
    players[-1] = dataclasses.replace(players[-1], eq=lambda x: x[4][0] - x[0][0])
    sol = gnep.solve(Game(players, shared_eq=lambda x: x[4][2]), -7, solver=solver)
    expected = [[1, 1.5, -0.5], [1.25, 0.75, 0], [1, 1.5, -1], goal - goal.mean(), [1, 1.5, 0]]
    assert sol.converged, sol
    np.testing.assert_allclose(sol.x, expected, atol=1e-7)
    np.testing.assert_allclose(
        sol.multipliers.domain[:4], 2 * (goal - np.array(expected[:4])), atol=1e-6
    )
    assert (sol.multipliers.eq[4], sol.multipliers.shared_eq) == pytest.approx((2, -2), abs=1e-6)


def test_stats_say_which_phase_answered():
    game = gnep.problems.load("A.13").game
    stats = gnep.solve(game).stats
    assert stats.answered_by == "finish"
    assert stats.steps == stats.main_steps + stats.finish_steps
    assert min(stats.main_steps, stats.finish_steps, stats.outer_steps) > 0
    plain = gnep.solve(game, solver=gnep.HALA(finish=False, rescue=False))
    assert (plain.converged, plain.stats.answered_by, plain.stats.finish_steps) == (True, "main", 0)
    rescued = gnep.solve(Game([Player(lambda x: jnp.cos(x[0]))]), 0).stats
    assert (rescued.answered_by, rescued.restarts) == ("rescue", 1)


def test_the_default_multipliers_at_most_double():
    # The cost steepens on the way, so the first estimate of the multiplier is far too small.
    game = Game([Player(lambda x: jnp.exp(x[0]))], shared_ineq=lambda x: 8 - x[0])
    sol = gnep.solve(game, solver=gnep.HALA(finish=False), history=True)
    multipliers = np.asarray(sol.history.multipliers.shared_ineq)
    assert sol.converged
    assert 1.5 < (multipliers[1:] / multipliers[:-1]).max() < 2
    np.testing.assert_array_equal(sol.history.flat[-1], sol.flat)


def test_new_inputs_compile_nothing(compilations):
    first = jax.block_until_ready(gnep.solve(SEGMENT, args=ARGS))
    start, cap = jnp.ones(2), jnp.array(0.5)
    compilations.clear()
    gnep.solve(SEGMENT, [3, 4], args={**ARGS, "cap": 0.7}, tol=1e-5, max_steps=77)
    gnep.solve(SEGMENT, start, args={**ARGS, "cap": cap}, solver=gnep.HALA())
    gnep.solve(SEGMENT, first, args={"cap": np.float64(2), "target": start})
    assert compilations == []


def test_a_solve_is_one_program_that_calls_each_function_once():
    calls = []
    game = Game([Group(50, lambda i, x: calls.append(i) or jnp.cosh(x[0][i] - i / 50))])
    text = jax.jit(lambda x0: gnep.solve(game, x0).flat).lower(np.zeros(50)).as_text()
    assert len(calls) == 1
    assert "callback" not in text


def test_jit_and_vmap_give_the_answers_of_single_calls():
    game = gnep.problems.load("A.3").game
    starts = np.random.default_rng(0).uniform(-10, 10, (6, 7))
    singles = [gnep.solve(game, start) for start in starts]
    batched = jax.jit(jax.vmap(lambda start: gnep.solve(game, start)))(starts)
    np.testing.assert_allclose(batched.flat, [sol.flat for sol in singles], atol=1e-9)
    np.testing.assert_array_equal(batched.stats.steps, [sol.stats.steps for sol in singles])
    np.testing.assert_allclose(
        jax.jit(gnep.solve)(game, starts[0]).flat, singles[0].flat, atol=1e-9
    )


def test_functions_that_need_a_library_call_work_too():
    def cost(x):
        return jnp.sum(
            jnp.linalg.solve(jnp.eye(2) * 2 + 0 * x[0][0], x[0] - jnp.sort(x[0] * 0 + 3)) ** 2
        )

    np.testing.assert_allclose(gnep.solve(Game([Player(cost, 2)])).flat, 3)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_solution_is_a_warm_start(solver):
    cold = gnep.solve(SEGMENT, 9, args=ARGS, solver=solver)
    assert gnep.solve(SEGMENT, cold, args=ARGS, solver=solver).stats.steps < cold.stats.steps
    far = gnep.solve(SEGMENT, cold, args={**ARGS, "cap": 5.0}, solver=solver)
    np.testing.assert_allclose(far.flat, TARGETS, atol=1e-7)


@pytest.mark.parametrize("name", ["A.1", "A.5", "A.6", "A.9a", "A.10a", "A.13", "A.15", "A.16a"])
def test_a_warm_start_after_a_small_change_takes_at_most_4_steps(name):
    problem = gnep.problems.load(name)
    original = problem.game

    def stretched(function):
        """The function of `args` times x, which moves the equilibrium by that factor."""
        scale = lambda x, s: jax.tree.map(lambda part: s * part, x)  # noqa: E731
        if function is None:
            return None
        if function.__code__.co_varnames[0] in "ij":
            return lambda i, x, s: function(i, scale(x, s))
        return lambda x, s: function(scale(x, s))

    def changed(player):
        return dataclasses.replace(
            player, **{k: stretched(getattr(player, k)) for k in ("objective", "ineq", "eq")}
        )

    players = original.players
    players = (
        {k: changed(p) for k, p in players.items()}
        if hasattr(players, "items")
        else map(changed, players)
    )
    game = Game(players, shared_ineq=stretched(original.shared_ineq))
    cold = gnep.solve(game, problem.starts[0], args=1.0)
    warm = gnep.solve(game, cold, args=0.99)
    assert warm.converged
    assert 1 <= warm.stats.steps <= 4


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.usefixtures("compiled_solves")
def test_a_small_game_compiles_without_complaint_and_returns_ordinary_arrays(history, capfd):
    game = Game([Player(lambda x, p: jnp.sum((x[0] - p) ** 2), 10, ineq=lambda x: x[0] - 1)])
    sol = gnep.solve(game, args=jnp.arange(10.0), history=history)
    assert capfd.readouterr().err == ""
    wish = jax.device_put(np.arange(10.0), jax.devices()[0])
    np.testing.assert_allclose(sol.flat - jnp.minimum(wish, 1), 0, atol=1e-7)
