"""Large and structured games. Structured solves are compared with dense ones and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from benchmarks import closed_forms
from benchmarks.independent import flat_game
from gnep_jax import Box, Game, Group, Player

pytestmark = pytest.mark.slow

CHARGING = gnep.problems.charging(6, 4)
CROSSING = gnep.problems.crossing(3, 8)
POPULATIONS = gnep.AggregativeGame(
    {
        "few": Group(
            3,
            lambda i, own, total: jnp.sum((own - i) ** 2) + own.sum() * jnp.sin(total).sum(),
            2,
            ineq=lambda i, own, total: own[0] * total[1] - 1,
            domain=gnep.Ball(0, 1.5),
        ),
        "big": Player(lambda own, total: own**2 - own * total[0] / 4, domain=Box(-1, 1)),
    },
    aggregate=lambda x: jnp.arange(1.0, 4) @ jnp.tanh(x["few"]) + x["big"],
    shared_ineq=lambda total: total.sum() - 1,
)
WIDE = Game(
    [
        Player(lambda x, v=v: jnp.sum(jnp.cosh(x[v] - 1) + x[v] * jnp.roll(x[1 - v], 1) / 4), 70)
        for v in range(2)
    ],
    shared_ineq=lambda x: x[0] + x[1] - jnp.linspace(0, 3, 70),
)
CASES = {
    "charging": (*CHARGING, "aggregative"),
    "populations": (POPULATIONS, None, "aggregative"),
    "crossing": (*CROSSING, "banded"),
    "charging by Krylov": (*CHARGING, "krylov"),
    "wide players by Krylov": (WIDE, None, "krylov"),
}


@pytest.mark.parametrize("name", ["populations", "wide players by Krylov"])
def test_a_structured_solve_equals_the_dense_one(name):
    game, args, method = CASES[name]
    sol = gnep.solve(game, args=args, solver=gnep.HALA(linear_solver=method))
    # The populations have several equilibria, so the dense solve starts near the one found.
    start = np.round(sol.flat, 2) if name == "populations" else None
    dense = gnep.solve(game, start, args=args, solver=gnep.HALA(linear_solver="dense"))
    assert sol.converged & dense.converged
    np.testing.assert_allclose(sol.flat, dense.flat, atol=1e-6)


@pytest.mark.parametrize(
    ("example", "method", "key"),
    [
        (CHARGING, "aggregative", "limit"),
        (CHARGING, "krylov", "limit"),
        (CROSSING, "banded", "distance"),
    ],
    ids=["aggregative", "krylov", "banded"],
)
def test_batches_and_gradients_on_each_path(example, method, key):
    game, args = example
    solver = gnep.HALA(linear_solver=method)

    def outcome(value):
        sol = gnep.solve(game, args={**args, key: value}, solver=solver, tol=1e-10)
        return jnp.sum(sol.flat**2), sol.converged

    values = 0.9 * args[key] + np.array([-1e-5, 0, 1e-5])
    (totals, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome, has_aux=True)))(
        values
    )
    assert converged.all()
    assert abs(slopes[1]) > 0.01
    np.testing.assert_allclose(slopes[1], (totals[2] - totals[0]) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(("firms", "aggregative"), [(300, False), (5000, False), (20000, True)])
def test_cournot_matches_its_closed_form(firms, aggregative):
    game, args = gnep.problems.cournot(firms, aggregative=aggregative)
    sol = gnep.solve(game, args=args)
    assert sol.converged
    np.testing.assert_allclose(sol.flat, closed_forms.cournot(args), rtol=0, atol=2e-13)
    assert sol.stats.steps <= (5 if aggregative else 13)


@pytest.mark.parametrize("solver", [gnep.HALA(), gnep.SALA()], ids=repr)
def test_charging_meets_its_optimality_conditions(solver):
    game, args = gnep.problems.charging(40)
    sol = gnep.solve(game, args=args, solver=solver)
    assert sol.converged
    assert closed_forms.charging_error(sol, args) < (2e-14 if solver.finish else 1e-7)
    assert sol.multipliers.shared_ineq.max() > 0.1


def test_a_shared_row_over_very_many_players_is_no_runaway():
    count = 200_000
    firms = Group(count, lambda i, own, total: (own - 2) ** 2, domain=Box(0, np.inf))
    sol = gnep.solve(gnep.AggregativeGame([firms], shared_ineq=lambda total: total - count))
    assert sol.converged
    assert sol.stats.steps <= 15
    np.testing.assert_allclose(sol.flat, 1, atol=1e-8)


def test_a_dense_solve_that_cannot_fit_is_refused():
    game, args = gnep.problems.cournot(10**6, aggregative=False)
    with pytest.raises(MemoryError, match=r"krylov.*AggregativeGame"):
        gnep.solve(game, args=args, solver=gnep.HALA(linear_solver="dense"))


def test_vehicles_cross_without_colliding_and_replan():
    game, args = CROSSING
    sol = gnep.solve(game, args=args)
    assert sol.converged
    assert flat_game(game).kkt_error(sol.flat, args) < 1e-7
    np.testing.assert_allclose(game.rollout(game.controls(sol), args), sol.x, atol=1e-6)
    run = game.receding_horizon(8, args=args)
    assert run.solutions.converged.all()
    np.testing.assert_allclose(run.solutions.flat[0], sol.flat, atol=1e-6)
    assert np.median(run.solutions.stats.steps[1:]) < sol.stats.steps
    positions = np.array(run.states)[:, :, :2]
    assert np.linalg.norm(positions - np.roll(positions, 1, 0), axis=-1).min() > 1 - 1e-7


def test_a_common_state_gives_the_open_loop_closed_form():
    # Stock z' = z + u_a + u_b. Each pays (t + 1) u² at stage t, and its weight times z² at the end.
    def agent(name, weight):
        return gnep.Agent(
            lambda t, z, u: z + u["a"] + u["b"],
            lambda t, z, u: (t + 1) * u[name][0] ** 2,
            [6.0],
            control_size=1,
            terminal_cost=lambda t, z: weight * z[name][0] ** 2,
            coupled=True,
        )

    game = gnep.TrajectoryGame({"b": agent("b", 2), "a": agent("a", 1)}, 3, time_varying=True)
    sol = gnep.solve(game)
    effort = 1 / np.arange(1, 4)
    final = 6 / (1 + 3 * effort.sum())
    np.testing.assert_allclose(game.controls(sol)["b"][:, 0], -2 * final * effort, atol=1e-7)
    assert game.states(sol)["a"][-1, 0] == pytest.approx(final)
    frozen = game.receding_horizon(2, plant=lambda t, states, controls: states)
    later = 1 / np.arange(2, 5)
    assert frozen.controls["a"][1, 0] == pytest.approx(-6 / (1 + 3 * later.sum()) * later[0])


def quadratic_game():
    rng, n = np.random.default_rng(0), 18
    Q = [m @ m.T / n + np.eye(n) + (m - m.T) for m in rng.normal(size=(3, n, n))]
    c, A = rng.normal(size=(3, n)), rng.normal(size=(5, n))
    game = gnep.QuadraticGame(
        {"x": 4, "y": 6, "z": 8},
        Q,
        c,
        shared_ineq=(A[:3], lambda cap: cap),
        shared_eq=(A[3], 0.1),
        ineq={"y": (A[4], -0.5)},
        lower=-0.4,
        upper=np.full(n, 0.5),
    )
    return game, Q, c, A


def test_a_quadratic_game_from_matrices():
    game, Q, c, A = quadratic_game()
    sol = gnep.solve(game, args=-0.2)
    x = np.asarray(sol.flat)
    assert flat_game(game).kkt_error(x, -0.2) < 1e-8
    assert max(*(A[:3] @ x + 0.2), abs(A[3] @ x - 0.1), A[4] @ x + 0.5) < 1e-8
    expected = [x @ matrix @ x / 2 + vector @ x for matrix, vector in zip(Q, c, strict=True)]
    np.testing.assert_allclose(list(sol.objectives.values()), expected)


def cart(**changes):
    parts = {
        "dynamics": lambda z, u: z + u,
        "stage_cost": lambda z, u: u[0] @ u[0],
        "initial_state": [1.0],
    }
    return gnep.TrajectoryGame([gnep.Agent(**{**parts, **changes}, control_size=1)], 3)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: gnep.QuadraticGame([1, 1], [np.eye(2), np.eye(3)], [[0], [0]]), "`Q` of player 1"),
        (lambda: gnep.QuadraticGame([1], [np.eye(1)], [[np.nan]]), "`c` of player 0 contains NaN"),
        (
            lambda: gnep.QuadraticGame([1], [np.eye(1)], [[0]], shared_eq=([1, 1], 0)),
            "A in `shared_eq`",
        ),
        (lambda: gnep.AggregativeGame([Player(min, 2), Player(min, 3)]), "one shape"),
        (lambda: gnep.AggregativeGame([Player(lambda x: x)]), r"f\(own, total\)"),
        (lambda: cart(dynamics=lambda z, u: jnp.zeros(2)), "`dynamics` of agent 0 has shape"),
        (lambda: cart(stage_cost=lambda z, u: jnp.zeros(2)), "`stage_cost` of agent 0.*scalar"),
        (lambda: cart(initial_state=lambda p: p), "`state_size` of agent 0"),
    ],
)
def test_builders_name_what_is_wrong(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gnep.solve(build())


def test_a_binding_row_that_mixes_the_aggregate_keeps_the_step_accurate():
    wishes = np.random.default_rng(0).uniform(1, 2, (20, 3))
    mix = np.array([0.7, 1.3, 2.1])
    members = Group(20, lambda i, own, total: jnp.sum((own - jnp.asarray(wishes)[i]) ** 2), 3)
    sol = gnep.solve(gnep.AggregativeGame([members], shared_ineq=lambda total: mix @ total - 1))
    expected = wishes - mix * (wishes.sum(0) @ mix - 1) / (20 * mix @ mix)
    assert sol.converged
    assert sol.stats.steps <= 8
    np.testing.assert_allclose(sol.x[0], expected, atol=1e-8)
