"""Enumeration in `find_equilibria`, against brute force in exact fractions."""

from fractions import Fraction
from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player, Simplex


def bimatrix(*sizes):
    return Game(
        [
            Player(lambda x, pay, k=k: x[0] @ pay[k] @ x[1], n, domain=Simplex(), maximize=True)
            for k, n in enumerate(sizes)
        ]
    )


SMALL, LARGE = bimatrix(3, 4), bimatrix(9, 9)
# Each player minimises its row of ½ x·(M x) + q·x, whatever its curvature.
QUADRATIC = Game(
    [
        Player(
            lambda x, p, k=k: (
                x[k] * (p["M"][k] @ jnp.array(x) - p["M"][k, k] * x[k] / 2 + p["q"][k])
            ),
            domain=Box(lambda p, k=k: p["lower"][k], lambda p, k=k: p["upper"][k]),
        )
        for k in range(2)
    ],
    shared_ineq=lambda x, p: x[0] + x[1] - p["cap"],
)


def quadratic(M, q, lower=-np.inf, upper=np.inf, cap=np.inf, **options):
    args = {"M": M, "q": q, "lower": np.full(2, lower), "upper": np.full(2, upper), "cap": cap}
    args = {name: np.array(value, float) for name, value in args.items()}
    return gnep.find_equilibria(QUADRATIC, args=args, **options)


def solved_exactly(rows):
    """The one solution of the equations `row @ (z, 1) == 0`, or None."""
    rows = [[Fraction(int(entry)) for entry in row] for row in rows]
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        top = [entry / rows[k][k] for entry in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, top, strict=True)] for row in rows]
        rows[k] = top
    return tuple(-row[-1] for row in rows)


def vertices(inequalities, equations):
    """Each vertex of a polyhedron, with the inequalities that it meets strictly."""
    found = {}
    for chosen in combinations(inequalities, len(inequalities[0]) - 1 - len(equations)):
        if (z := solved_exactly([*chosen, *equations])) is not None:
            values = np.array(inequalities, object) @ [*z, 1]
            if min(values) >= 0:
                found[z] = values > 0
    return found


def extreme_equilibria(a, b):
    """For payoffs in whole numbers, each extreme equilibrium and whether it is isolated."""

    def polytope(payoff):
        rivals, own = payoff.shape
        rows = np.block(
            [[np.eye(own), np.zeros((own, 2))], [-payoff, np.tile([1, 0], (rivals, 1))]]
        )
        return vertices(rows.astype(int).tolist(), [[1] * own + [0, -1]])

    pairs = [
        (x[:-1], y[:-1])
        for (x, first), (y, second) in product(polytope(b.T).items(), polytope(a).items())
        if not (first & np.roll(second, len(a))).any()
    ]
    return {x + y: sum(x == u or y == v for u, v in pairs) == 1 for x, y in pairs}


def assert_matches(found, expected, atol=1e-9):
    corners = found[found.hits > 0]
    assert found.complete and found.converged.all() and len(corners) == len(expected)
    for point, is_isolated in expected.items():
        apart = np.abs(corners.flat - np.array(point, float)).max(axis=1)
        assert apart.min() < atol and corners.isolated[apart.argmin()] == is_isolated


@pytest.mark.parametrize("levels", [2, 3, 5, 10**6])
def test_bimatrix_games_with_and_without_ties_in_any_units(levels):
    rng = np.random.default_rng(levels)
    for _ in range(4):
        a, b = rng.integers(levels, size=(2, 3, 4))
        expected = extreme_equilibria(a, b)
        odd = 10 ** rng.uniform(-9, 9, 2)
        for payoffs in [(a, b), (0.1 * a + 0.7, b / 10 - 1e6), (odd[0] * a, odd[1] * b)]:
            found = gnep.find_equilibria(SMALL, args=np.array(payoffs, float))
            assert_matches(found, expected)
            x, y = found.x
            assert np.all((y @ a.T).max(axis=1) - np.sum(x @ a * y, axis=1) < 1e-12 * levels)
            assert np.all((x @ b).max(axis=1) - np.sum(x @ b * y, axis=1) < 1e-12 * levels)


def test_a_coordination_game_has_an_equilibrium_on_each_support():
    payoffs = np.diag(np.arange(1.0, 10))
    found = gnep.find_equilibria(LARGE, args=(payoffs, payoffs))
    assert found.complete and found.isolated.all()
    assert len(np.unique(found.x[0] > 0, axis=0)) == len(found) == 2**9 - 1
    shares = (found.x[0] > 0) / np.arange(1, 10)
    np.testing.assert_allclose(found.x[1], shares / shares.sum(axis=1, keepdims=True))


def test_a_shared_constraint_gives_a_segment_with_its_multipliers():
    found = quadratic(2 * np.eye(2), [-2, -1], cap=1)
    assert_matches(found, {(0.5, 0.5): False, (1, 0): False})
    assert np.diff(found.x[0]).max() < 0.011 and not found.isolated.any()
    np.testing.assert_allclose(found.multipliers.shared_ineq, [2, 1] - 2 * found.flat, atol=1e-12)
    assert "corners are the 2" in repr(found)
    assert_matches(quadratic(2 * np.eye(2), [-2, -1], cap=1, variational=True), {(0.75, 0.25): 1})


def test_many_multipliers_at_one_point_are_no_continuum():
    assert_matches(quadratic(np.eye(2), [-5, -5], lower=0, upper=1, cap=2), {(1, 1): True})


def test_an_endless_continuum_is_followed_for_the_radius():
    found = quadratic([[1, -1], [-1, 1]], [0, 0], lower=2, radius=3)
    assert_matches(found, {(2, 2): False})
    np.testing.assert_allclose(found.flat[[0, -1]], [[2, 2], [5, 5]])
    line = quadratic([[1, -1], [-1, 1]], [0, 0], radius=3)
    assert line.complete and not line.isolated.any() and np.ptp(line.x[0]) == 6


def test_it_proves_that_there_is_no_equilibrium():
    infeasible = quadratic(np.eye(2), [0, 0], lower=1, cap=1)
    unbounded = quadratic([[-1, 0], [0, 1]], [1, 0], lower=0)  # 0 is a strict local minimum
    for found in (infeasible, unbounded):
        assert found.complete and found.flat.shape == (0, 2) and "no equilibrium" in repr(found)


def test_a_concave_player_takes_the_best_of_its_bounds():
    rng = np.random.default_rng(0)
    counts = set()
    for _ in range(30):
        M, q = rng.normal(size=(2, 2)), rng.normal(size=2)
        M[0, 0], M[1, 1] = -abs(M[0, 0]), abs(M[1, 1])
        expected = {}
        for own in (-1, 2):
            rival = np.clip(-(M[1, 0] * own + q[1]) / M[1, 1], -1, 2)
            costs = [z * (M[0, 0] * z / 2 + M[0, 1] * rival + q[0]) for z in (own, 1 - own)]
            expected |= {(own, rival): True} if costs[0] <= costs[1] else {}
        assert_matches(quadratic(M, q, lower=-1, upper=2), expected)
        counts.add(len(expected))
    assert counts == {0, 1, 2}
    assert_matches(quadratic([[-1, 0], [0, 1]], [0.1, 0], -0.2, 0.4), {(-0.2, 0): 1, (0.4, 0): 1})


def test_a_concave_player_is_held_by_a_shared_constraint():
    # It would go to 3, but beside the other at 1 it reaches only 0.5, which is worse than -1.
    assert_matches(
        quadratic([[-1, 0], [0, 1]], [0, -1], -1, 3, cap=1.5, variational=True),
        {(-1, 1): True, (2.5, -1): True},
    )


def test_completeness_is_stored_and_does_not_pass_to_a_part(tmp_path):
    found = gnep.find_equilibria(SMALL, args=np.array([np.eye(3, 4) - np.eye(4)[3]] * 2))
    found.save(tmp_path / "all.npz")
    assert len(found) == 7 and gnep.load(tmp_path / "all.npz").complete
    assert "no others" in repr(found) and "no others" in found._repr_html_()
    assert not found[:3].complete and "probably" not in repr(found[:3])
    np.testing.assert_allclose(found.objectives[0], np.sum(found.x[0] * found.x[1][:, :3], axis=1))


def test_a_group():
    def cournot(count):
        def profit(i, x):
            return x[0][i] * (10 - x[0].sum() - 3 * i)

        return Game([Group(count, profit, maximize=True, domain=Box(0, jnp.inf))])

    assert_matches(gnep.find_equilibria(cournot(4)), {(13 / 3, 4 / 3, 0, 0): True})


def test_float32():
    a, b = np.random.default_rng(3).integers(3, size=(2, 3, 4))
    with jax.enable_x64(False):
        found = gnep.find_equilibria(SMALL, args=np.array([0.1 * a, b + 0.3], np.float32))
    assert found.flat.dtype == np.float32
    assert_matches(found, extreme_equilibria(a, b), atol=1e-6)


def test_a_complementarity_keeps_every_solution():
    # Each of z = 0 and z = 1 solves 0 <= z ⊥ 1 - z >= 0, and no cost makes one of them worse.
    problem = gnep.Complementarity(lambda x: 1 - x[0], 2)
    found = gnep.find_equilibria(Game([problem]))
    assert_matches(found, dict.fromkeys(product((0, 1), repeat=2), True))


def test_a_price_taker_is_judged_by_its_own_curvature():
    # The price rises with sales, so the Jacobian is negative though the firm's cost is convex.
    def profit(x):
        own = x["firm"]
        price = jax.lax.stop_gradient(2 * own["sales"] - 1)
        return price * own["sales"] - jnp.sum(own["plants"] ** 2)

    firm = Player(
        profit,
        {"sales": (), "plants": 2},
        eq=lambda x: x["firm"]["sales"] - x["firm"]["plants"].sum(),
        domain={"sales": None, "plants": Box(0, 3)},
        maximize=True,
    )
    game = Game({"firm": firm})
    found = gnep.find_equilibria(game)
    assert_matches(found, {(0, 0, 0): True, (1, 0.5, 0.5): True, (6, 3, 3): True})
    check = gnep.kkt(game, {"firm": {"sales": 6, "plants": 3}})
    assert check.satisfied and check.multipliers.eq["firm"] == pytest.approx(11)
    np.testing.assert_allclose(check.multipliers.domain["firm"]["plants"], 5)


def test_members_of_different_sizes():
    owner, payoffs = np.array([0, 0, 1, 1, 1]), np.zeros((5, 5))
    payoffs[:2, 2:], payoffs[2:, :2] = [[2, 0, 1], [0, 1, 3]], [[3, 0], [0, 2], [1, 1]]

    def payoff(i, x):
        return jnp.where(owner == i, x[0], 0) @ payoffs @ x[0]

    game = Game([Group(2, payoff, sizes=[2, 3], domain=Simplex(), maximize=True)])
    assert_matches(
        gnep.find_equilibria(game), extreme_equilibria(payoffs[:2, 2:], payoffs[2:, :2].T)
    )
