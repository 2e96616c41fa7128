"""What "converged" and "infeasible" mean: they hold in any units, and are never said falsely."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Player, Status

INF = np.inf
SOLVERS = [gnep.HALA(), gnep.HALA(finish=False), gnep.HALA.paper(), gnep.SALA(), gnep.Newton()]
STEEP = Game([Player(lambda x: jnp.exp(x[0]) - 1.9 * x[0])])
QUARTIC = Game([Player(lambda x, unit: (x[0] / unit) ** 4 / 4 - 8 * x[0] / unit)])
FADING = Game([Player(lambda x: jnp.exp(-x[0]))])


@pytest.mark.parametrize("solver", [*SOLVERS, gnep.HALA(linear_solver="krylov")], ids=repr)
def test_a_far_start_does_not_loosen_the_test(solver):
    for start in (50, -50):
        sol = gnep.solve(STEEP, start, solver=solver)
        assert sol.converged, sol
        assert sol.x[0] == pytest.approx(np.log(1.9), rel=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("start", [0, 1e-200, 1e-30, 1e-6, 1e5, 1e12])
def test_a_start_of_any_size_in_any_unit(unit, start):
    sol = gnep.solve(QUARTIC, start * unit, args=unit)
    assert sol.converged, sol
    assert sol.x[0] == pytest.approx(2 * unit, rel=1e-8, abs=0)


@pytest.mark.filterwarnings("ignore:gnep_jax is working in float32")
def test_float32_is_as_truthful():
    with jax.enable_x64(False):
        assert gnep.solve(STEEP, 50).x[0] == pytest.approx(np.log(1.9), rel=1e-4)
        assert not gnep.solve(FADING, 1).converged


def test_one_player_may_mix_units():
    def cost(x):
        quantity, rate = x[0]
        return (quantity / 1e6 - 1) ** 2 + jnp.exp(100 * rate) - 200 * rate

    sol = gnep.solve(Game([Player(cost, 2)]))
    assert sol.converged
    np.testing.assert_allclose(sol.flat, [1e6, np.log(2) / 100], rtol=1e-8)


SCALED = Game(
    [Player(lambda x, u: u[2] * jnp.sum((x[0] / u[:2] - jnp.array([3.0, 2.0])) ** 4), 2)],
    shared_ineq=lambda x, u: u[3] * (jnp.sum(x[0] / u[:2]) - 3),
)


@pytest.mark.parametrize("miss", [0, 1e-11, 1e-6, 1e-2])
def test_the_verdict_on_a_point_needs_no_memory_and_no_units(miss):
    """The answer is (2, 1) with a multiplier of 4. No step is allowed, so only the test acts."""
    rng, verdicts = np.random.default_rng(0), []
    for units in [np.ones(4), *10 ** rng.uniform(-8, 8, (5, 4))]:
        sol = gnep.solve(SCALED, args=units)
        np.testing.assert_allclose(sol.flat / units[:2], [2, 1], rtol=1e-9)
        moved = jax.tree.map(lambda leaf, s=sol: leaf * (1 + miss) if leaf is s.flat else leaf, sol)
        again = gnep.solve(SCALED, moved, args=units, max_steps=0)
        verdicts.append(bool(again.converged))
        # By hand: the constraint's residual is 3 miss, and its terms add up to 3.
        assert again.residuals.feasibility == pytest.approx(miss / (1 + miss), rel=1e-3, abs=1e-12)
    assert verdicts == [miss < 1e-8] * 6


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_run_to_infinity_never_converges(solver):
    for start in (1, 800):
        assert not gnep.solve(FADING, start, solver=solver).converged


def test_players_who_chase_each_other_never_converge():
    game = Game(
        [Player(lambda x: (x[0] - x[1] - 1) ** 2), Player(lambda x: (x[1] - x[0] - 1) ** 2)]
    )
    conditions = gnep.Complementarity(lambda x: x[0] - x[0][::-1] - 1, 2, domain=Box(-INF, INF))
    for start in (0, 1e3, 1e7, 1e10):
        assert not gnep.solve(game, start).converged
        assert not gnep.solve(Game([conditions]), start).converged


def logit_profit(v):
    def profit(x):
        appeal = jnp.exp(3 - 0.1 * jnp.array(x))
        return 100 * appeal[v] / (1 + appeal.sum()) * (0.7 * x[v] - 1)

    return Player(profit, maximize=True, domain=Box(0, INF))


def test_a_plateau_is_left_even_where_sales_have_underflowed():
    game, price = Game([logit_profit(0), logit_profit(1)]), 20.0
    for _ in range(100):
        appeal = np.exp(3 - 0.1 * price)
        price = 1 / 0.7 + 10 / (1 - appeal / (1 + 2 * appeal))
    for start in (45, 50, 500, 1e5, 1e25, [15, 1e5]):
        sol = gnep.solve(game, start)
        assert sol.converged, (start, sol)
        np.testing.assert_allclose(sol.flat, price, rtol=1e-8)
    assert not gnep.solve(game, 1e5, solver=gnep.Newton()).converged


def test_a_price_above_the_choke_price_is_no_equilibrium():
    firm = Player(lambda x: (x[0] - 2) * jnp.maximum(10 - x[0], 0), maximize=True)
    assert gnep.solve(Game([firm]), 300).x[0] == pytest.approx(6)


def test_a_flat_minimum_is_no_plateau():
    hinge = Player(lambda x: jnp.maximum(1 - x[0], 0) ** 2)
    sol = gnep.solve(Game([hinge, Player(lambda x: x[1] ** 4), Player(lambda x: x[2] ** 2)]), 3)
    assert sol.converged, sol
    assert sol.x[0] >= 1
    assert sol.x[1:] == (0, 0)


def test_states_that_die_away_converge():
    """Their equations hold terms from 1 down to far below the rounding error of the first."""
    for goal in (0.0, 5.0):
        cart = gnep.Agent(
            lambda z, u: jnp.stack([z[0] + z[1], z[1] + u[0]]),
            lambda z, u, goal=goal: (z[0][0] - goal) ** 2 + u[0] @ u[0] / 10,
            [1.0, 0.0],
            control_size=1,
        )
        game = gnep.TrajectoryGame([cart], 120)
        sol = gnep.solve(game)
        assert sol.converged, sol
        np.testing.assert_allclose(game.states(sol)[0][-1], [goal, 0], atol=1e-12)


def test_a_good_start_is_kept():
    wells = Game([Player(lambda x: jnp.cos(x[0]) + x[0] / 100, domain=Box(0, 1000))])
    for well in (1, 5, 41):
        bottom = well * np.pi - np.arcsin(0.01)
        assert gnep.solve(wells, bottom * 1.005).x[0] == pytest.approx(bottom)


def test_transport_in_any_unit_is_feasible():
    cost = np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    supply, demand = np.array([350.0, 600]), np.array([325.0, 300, 275])
    planner = Player(
        lambda x: jnp.sum(cost * x[0]),
        (2, 3),
        ineq=lambda x, unit: (x[0].sum(1) - unit * supply, unit * demand - x[0].sum(0)),
        domain=Box(0, INF),
    )
    game = Game([planner])
    for unit in (1e-9, 1.0, 1e9):
        sol = gnep.solve(game, args=unit)
        assert sol.converged, sol
        assert sol.objectives[0] == pytest.approx(1707.5 * unit, rel=1e-8, abs=0)


def test_no_interior_is_not_infeasible():
    """A rival's choice pinches the second player between equal limits."""
    leader = Player(lambda x: (x[0] + 1) ** 2, domain=Box(0, INF))
    pinched = Player(lambda x: (x[1] - 5) ** 2, ineq=lambda x: x[1] - x[0], domain=Box(0, INF))
    split = Player(lambda x: -x[2], ineq=lambda x: [x[2] - x[1] - 3, 3 + x[1] - x[2]])
    game = Game([leader, pinched, split])
    for start in (0, 2, 1e4):
        sol = gnep.solve(game, start)
        assert sol.converged, sol
        np.testing.assert_allclose(sol.flat, [0, 0, 3], atol=1e-12)


def test_a_feasible_game_with_no_equilibrium_is_not_called_infeasible():
    """Points with x0 ≤ 1 are feasible, but the first player will not go there."""
    boxed = Player(lambda x: x[1] ** 2, ineq=lambda x: x[0] - x[1], domain=Box(0, 1))
    sol = gnep.solve(Game([Player(lambda x: (x[0] - 3) ** 2), boxed]))
    assert sol.status in (Status.STALLED, Status.STEP_LIMIT)


def test_infeasible_is_told_in_any_unit_and_by_a_small_margin():
    game = Game(
        [Player(lambda x, p: jnp.sum((x[0] / p[0]) ** 2), 2)],
        shared_ineq=lambda x, p: [x[0].sum() - p[0], 7 * (p[0] * (1 + p[1]) - x[0].sum())],
    )
    for unit in (1e-8, 1, 1e8):
        for gap in (1, 1e-3):
            assert gnep.solve(game, args=np.array([unit, gap])).status == Status.INFEASIBLE
        assert gnep.solve(game, args=np.array([unit, 0])).converged


def test_remote_variables_that_cancel_hide_no_residual():
    """The KKT system of a game by Choi, Nie, Tang and Zhong, with its multipliers as variables.

    Two of them oppose each other, and from these starts they can grow together to 1e17.
    """

    def lagrangians(x, y, a, b):
        distance = (x - jnp.array([1, 1, 1, 2])) ** 2
        first = distance.sum() + (y[3] - 1) * distance[1] + (y.sum() - 1) * x.sum()
        second = x[0] * y[0] ** 2 - y[1] + x[2] * (y[2] - 1) ** 2 + x[3] * (y[3] + 1) ** 2
        first_room = jnp.append(jnp.append(x, y - x), y[2] * (y[2] - 1) * (y[2] - 3) - x[3])
        second_room = [
            y[0] - y[1] - x[1],
            2 * x[0] - (y[0] - y[1]),
            y[0] + y[1] + x[0] + x[1],
            4 * x[0] - 2 * x[1] - (y[0] + y[1]),
            y[2],
            x[2] * (3 * x[2] - 1) * (x[2] - 1) - 3 * y[3],
            3 - y[2] - y[3],
        ]
        return jnp.array([first - a @ first_room, second - b @ jnp.array(second_room)])

    def conditions(z):
        dx, dy, da, db = jax.jacrev(lagrangians, (0, 1, 2, 3))(*jnp.split(z[0], [4, 8, 17]))
        return jnp.concatenate([dx[0], dy[1], -da[0], -db[1]])

    lower = np.where(np.arange(24) < 8, -INF, 0)
    game = Game([gnep.Complementarity(conditions, 24, domain=Box(lower, INF))])
    sols = [gnep.solve(game, x) for x in 10 ** np.random.default_rng(7).uniform(-1, 1, (3, 24))]
    errors = [abs(np.minimum(conditions(s.x), s.flat - lower)).max() for s in sols if s.converged]
    assert errors and max(errors) < 1e-6
