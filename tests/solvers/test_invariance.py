"""How a model is written, or an answer at or near 0, does not decide whether it is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gnep_jax as gnep
from gnep_jax import Box, Complementarity, Game, Player, Status

POSITIVE = Box(0, jnp.inf)
SEEDS = st.integers(0, 2**31)
few = settings(max_examples=8, deadline=None, derandomize=True)


def equations(x, args):
    matrix, root, signs = args
    return signs * (matrix @ (x[0] - root) + jnp.sinh(x[0] - root))


FREE_EQUATIONS = Game([Complementarity(equations, 4, domain=Box(-jnp.inf, jnp.inf))])
EQUALITIES = Game([Player(lambda x: 0.0, 4, eq=equations)])
CONSUMER = Game(
    [
        Player(
            lambda x, shares: shares @ jnp.log(x[0]),
            4,
            maximize=True,
            ineq=lambda x: x[0] @ jnp.array([1.0, 2, 3, 4]) - 10,
            domain=POSITIVE,
        )
    ]
)


@pytest.mark.parametrize("game", [FREE_EQUATIONS, EQUALITIES], ids=["conditions", "equalities"])
@few
@given(SEEDS)
def test_negating_equations_changes_no_answer(game, seed):
    rng = np.random.default_rng(seed)
    mixing, root = rng.normal(size=(4, 4)), rng.normal(size=4) * 2
    matrix = mixing @ mixing.T + mixing - mixing.T  # monotone, so the root is unique
    for signs in (np.ones(4), rng.choice([-1.0, 1], 4)):
        sol = gnep.solve(game, args=(matrix, root, signs))
        assert sol.converged
        np.testing.assert_allclose(sol.flat, root, atol=1e-7)


@few
@given(SEEDS)
def test_a_good_with_a_zero_share_changes_no_answer(seed):
    rng = np.random.default_rng(seed)
    shares = np.insert(rng.dirichlet(np.ones(3)), rng.integers(4), 0)
    sol = gnep.solve(CONSUMER, args=shares)
    assert sol.converged
    assert sol.stats.steps <= 50
    np.testing.assert_allclose(sol.flat, 10 * shares / [1, 2, 3, 4], atol=1e-7)


def test_a_logit_share_of_1e_minus_40_is_found():
    costs = np.array([0, 1, 40 * np.log(10)])
    chooser = Player(lambda x: x[0] @ (costs + jnp.log(x[0])), 3, domain=gnep.Simplex())
    sol = gnep.solve(Game([chooser]))
    assert sol.converged
    assert sol.stats.steps <= 50
    np.testing.assert_allclose(sol.flat, jax.nn.softmax(-costs), rtol=1e-6)


def test_a_variable_that_is_0_by_symmetry_converges_promptly():
    def cost(x):
        return jnp.exp(x[0] - 0.3) + jnp.exp(-x[0] - 0.1 - 0.2)

    sol = gnep.solve(Game([Player(cost)]), 1.0)
    assert sol.converged
    assert sol.stats.steps <= 50
    assert abs(sol.x[0]) < 1e-12


def test_equations_with_no_cost_are_solved_far_from_their_start():
    root = np.array([3e6, 2e4])
    player = Player(lambda x: 0.0, 2, eq=lambda x: jnp.log(x[0] / root), domain=POSITIVE)
    sol = gnep.solve(Game([player]), 1.0)
    assert sol.converged
    np.testing.assert_allclose(sol.flat, root, rtol=1e-7)


LINEAR_PROGRAM = Game(
    [
        Player(
            lambda x, data: data[0] @ x[0],
            12,
            eq=lambda x, data: data[1] @ x[0] - data[2],
            domain=Box(0, 1),
        )
    ]
)


@few
@given(SEEDS)
def test_a_degenerate_linear_program_in_mixed_units_is_solved(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(7, 12)) * 10 ** rng.uniform(-2, 2, (7, 12))
    vertex = np.where(np.arange(12) < 4, rng.uniform(size=12), 0)  # with too few positive entries
    cost, limit = rng.uniform(size=12), matrix @ vertex
    sol = gnep.solve(LINEAR_PROGRAM, args=(cost, matrix, limit))
    assert sol.converged
    best = linprog(cost, A_eq=matrix, b_eq=limit, bounds=(0, 1))
    assert sol.objectives[0] == pytest.approx(best.fun, rel=1e-6)


def test_a_market_that_cannot_clear_names_the_price_that_ran_away():
    def excess_supply(x):
        return jnp.array([x["price"][0] - 1, 5 - 6 - 1 / (1 + x["price"][1])])

    sol = gnep.solve(Game({"price": Complementarity(excess_supply, 2, domain=POSITIVE)}))
    assert sol.status == Status.UNBOUNDED
    assert "price[1] grew without limit" in sol.message
    assert "price[0]" not in sol.message


def test_a_value_that_is_not_finite_names_its_variable():
    def conditions(x):
        return x["price"] + jnp.array([0, jnp.nan, 0])

    sol = gnep.solve(Game({"price": Complementarity(conditions, 3)}))
    assert sol.status == Status.NON_FINITE
    assert "for the variable price[1]" in sol.message
