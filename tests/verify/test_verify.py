"""`verify`, against closed forms and SciPy. Games take `args`, so that few are compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, minimize_scalar

import gnep_jax as gnep
from benchmarks.independent import flat_game

pytestmark = pytest.mark.slow

seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def _polynomial(x, a):
    return a["scale"] * jnp.polyval(a["p"], x[0] / a["size"]) + a["constant"]


CURVE = gnep.Game(
    [gnep.Player(_polynomial, domain=gnep.Box(lambda a: a["lower"], lambda a: a["upper"]))]
)
WELLS = [1, 0, -2, 0.5, 0]


def curve(p, lower=-np.inf, upper=np.inf, scale=1, size=1, constant=0):
    values = {"lower": lower, "upper": upper, "scale": scale, "size": size, "constant": constant}
    return {"p": np.pad(np.array(p, float), (5 - len(p), 0))} | jax.tree.map(float, values)


QUADRATIC = gnep.Game(
    [
        gnep.Player(
            lambda x, a: x[0] @ a["Q"] @ x[0] / 2 + a["c"] @ x[0],
            3,
            ineq=lambda x, a: a["A"] @ x[0] + a["S"] @ x[0] ** 2 - a["b"],
            eq=lambda x, a: a["E"] @ x[0] + a["F"] @ x[0] ** 2 - a["e"],
            domain=gnep.Box(lambda a: a["lower"], lambda a: a["upper"]),
        )
    ]
)


def quadratic(**given):
    zeros = {"Q": (3, 3), "c": 3, "A": (2, 3), "S": (2, 3), "b": 2, "E": 3, "F": 3, "e": ()}
    values = {name: np.zeros(shape) for name, shape in zeros.items()}
    values |= {"lower": np.full(3, -2.0), "upper": np.full(3, 2.0)}
    return {
        name: value + given.get(name, 0) if name in zeros else np.zeros(3) + given.get(name, value)
        for name, value in values.items()
    }


def test_refutes_a_maximum():
    check = gnep.verify(CURVE, 0, args=curve([-1, 0, 0], -1, 2))
    assert check.feasible and not check.is_equilibrium and not check.second_order[0]
    assert check.regret[0] == pytest.approx(4) and check.better_move[0] == pytest.approx(2)
    assert "player 0 gains 4 by moving to 2" in check.message


def test_refutes_an_inflection():
    assert gnep.verify(CURVE, 0, args=curve([1, 0, 0, 0], -1, 1)).regret[0] == pytest.approx(1)


@pytest.mark.parametrize(
    "units",
    [
        {},
        {"scale": 1e-6},
        {"scale": 1e6},
        {"size": 1e4},
        {"size": 1e-9},
        {"constant": 1e9},
        {"scale": 1e-9, "constant": 1e9},
    ],
    ids=str,
)
def test_tells_a_local_minimum_from_the_global_one_in_any_units(units):
    args = curve(WELLS, **units)
    deep, _, shallow = np.sort(np.roots(np.polyder(WELLS)))
    check = gnep.verify(CURVE, np.array([shallow, deep, 1.01 * deep]) * args["size"], args=args)
    assert check.is_equilibrium.tolist() == [False, True, False]
    assert check.second_order[:, 0].tolist() == [True, True, False]
    gains = np.polyval(WELLS, [shallow, 1.01 * deep]) - np.polyval(WELLS, deep)
    np.testing.assert_allclose(check.regret[::2, 0], args["scale"] * gains, rtol=1e-6)
    np.testing.assert_allclose(check.better_move[0], deep * args["size"], rtol=1e-5)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_wells_that_are_symmetric_about_zero_in_any_units(size):
    points = size * np.array([[1], [-1], [1.01], [0.3], [1e-12], [0]])
    check = gnep.verify(CURVE, points, args=curve([1, 0, -2, 0, 0], size=size))
    assert check.is_equilibrium.tolist() == [True] * 2 + [False] * 4


def test_no_seeded_starts_is_a_local_check():
    shallow = np.roots(np.polyder(WELLS)).max()
    assert gnep.verify(CURVE, shallow, args=curve(WELLS), starts=0).is_equilibrium
    assert not gnep.verify(CURVE, shallow, args=curve(WELLS), key=jax.random.key(1)).is_equilibrium


def test_accepts_flat_minima_and_indifference():
    assert gnep.verify(CURVE, 1e-4, args=curve([1, 0, 0, 0, 0])).is_equilibrium
    assert gnep.verify(CURVE, 3, args=curve([7])).is_equilibrium


@pytest.mark.parametrize("p", [[1, 0], [-1, 0, 0], [1, 0, 0, 0]], ids=str)
def test_refutes_an_unbounded_cost(p):
    check = gnep.verify(CURVE, 0, args=curve(p))
    assert not check.is_equilibrium and check.regret[0] > 1e6 and "unbounded" in check.message


def test_refutes_a_cost_unbounded_along_a_constraint():
    args = quadratic(c=[-1, 0, 0], A=[[1, -1, 0], [0, 0, 0]], lower=-np.inf, upper=np.inf)
    check = gnep.verify(QUADRATIC, 0, args=args)
    assert check.regret[0] > 1e6 and "unbounded" in check.message


@pytest.mark.parametrize("x", [np.nan, np.inf, 1.001])
def test_never_passes_a_point_outside_the_domain(x):
    check = gnep.verify(CURVE, x, args=curve([0], 0, 1))
    assert not check.feasible and not check.is_equilibrium and "player 0" in check.message


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_never_passes_a_violated_constraint(scale):
    args = quadratic(A=[[0, 0, 0], [scale, 0, 0]], b=[0, scale], E=[0, scale, 0])
    check = gnep.verify(QUADRATIC, [[1, 0, 0], [1.001, 0, 0], [0, -0.001, 0]], args=args)
    assert check.feasible.tolist() == check.is_equilibrium.tolist() == [True, False, False]
    assert "`ineq[1]` of player 0" in check[1].message and "`eq`" in check[2].message


def test_never_passes_a_failed_search():
    check = gnep.verify(CURVE, 0, args=curve([1, 0, 0], constant=np.nan))
    assert check.feasible and check.failed[0] and not check.is_equilibrium
    assert "search failed for player 0" in check.message
    args = quadratic(c=[1, 0, 0], F=[1, 1, 1], e=1)
    assert gnep.verify(QUADRATIC, [-1, 0, 0], args=args).is_equilibrium
    assert not gnep.verify(QUADRATIC, [-1, 0, 0], args=args, max_steps=1).is_equilibrium


@pytest.mark.parametrize("error", [0, 1e-5])
@pytest.mark.parametrize(
    "constraints",
    [{"S": [[0, 1, 0], [0, 0, 0]]}, {"S": [[1, 1, 0], [1, 1, 0]], "A": [[2, 0, 0], [-2, 0, 0]]}],
    ids=["square", "tangent discs"],
)
def test_a_set_with_no_interior_gives_no_false_gain_and_hides_no_true_one(constraints, error):
    args = quadratic(c=[0, 1, -1], **constraints)
    check = gnep.verify(QUADRATIC, [[0, error, 2], [0, error, 1.9]], args=args)
    assert check.is_equilibrium.tolist() == [True, False]
    assert check.regret[1, 0] == pytest.approx(0.1, abs=1e-3)


def test_follows_a_nonlinear_equality():
    c = np.array([1.0, 2, 2])
    check = gnep.verify(QUADRATIC, [-c / 3, c / 3], args=quadratic(c=c, F=[1, 1, 1], e=1))
    assert check.is_equilibrium.tolist() == check.second_order[:, 0].tolist() == [True, False]
    assert check.regret[1, 0] == pytest.approx(6, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "holds"),
    [
        ({"Q": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, True),  # indefinite, but copositive
        ({"Q": [[1, -2, 0], [-2, 1, 0], [0, 0, 1]]}, False),
        ({"Q": [[1, -2, 9], [-2, 1, 9], [9, 9, 1]]}, False),  # only on a face of the cone
        ({"Q": -np.eye(3), "c": [5, 5, 5]}, True),  # strictly active bounds leave no cone
        ({"Q": np.diag([-1, 2, 1]), "A": [[1, -1, 0], [0, 0, 0]]}, True),
    ],
)
def test_second_order_check_keeps_to_the_critical_cone(changes, holds):
    check = gnep.verify(QUADRATIC, 0, args=quadratic(lower=0, **changes))
    assert check.second_order[0] == check.is_equilibrium == holds


@seeded
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([1e-6, 1, 1e6]))
def test_regret_matches_scipy_on_convex_problems(seed, cost_scale, constraint_scale):
    rng = np.random.default_rng(seed)
    x, root = rng.uniform(-1, 1, 3), rng.normal(size=(3, seed % 4))
    Q, c, E = root @ root.T, 3 * rng.normal(size=3), rng.normal(size=3)
    A, S = rng.normal(size=(2, 3)), rng.random((2, 3))
    b = A @ x + S @ x**2 + rng.random(2)

    def cost(z):
        return z @ Q @ z / 2 + c @ z

    constraints = [
        {"type": "ineq", "fun": lambda z: b - A @ z - S @ z**2},
        {"type": "eq", "fun": lambda z: E @ (z - x)},
    ]
    best = minimize(
        cost,
        x,
        jac=lambda z: Q @ z + c,
        bounds=[(-2, 2)] * 3,
        constraints=constraints,
        method="SLSQP",
        tol=1e-13,
    )
    costs = {"Q": cost_scale * Q, "c": cost_scale * c}
    args = quadratic(
        **costs,
        A=constraint_scale * A,
        S=constraint_scale * S,
        b=constraint_scale * b,
        E=E,
        e=E @ x,
    )
    check = gnep.verify(QUADRATIC, [x, best.x], args=args)
    assert check.regret[0, 0] / cost_scale == pytest.approx(cost(x) - best.fun, abs=1e-6)
    assert check.is_equilibrium.tolist() == [False, True]


@seeded
@given(st.integers(0, 10**6))
def test_regret_matches_the_global_minimum_of_a_quartic(seed):
    rng = np.random.default_rng(seed)
    p, x = rng.normal(size=5), rng.uniform(-2, 2)
    candidates = np.append(np.clip(np.roots(np.polyder(p)).real, -2, 2), [-2, 2])
    expected = np.polyval(p, x) - np.polyval(p, candidates).min()
    assert gnep.verify(CURVE, x, args=curve(p, -2, 2)).regret[0] == pytest.approx(expected)


def test_domains_names_and_payoffs():
    c = np.array([3.0, -4, 0])
    orthant = gnep.Projection(lambda own: jnp.maximum(own, 0))
    game = gnep.Game(
        {
            "mix": gnep.Player(lambda x: c @ x["mix"], 3, domain=gnep.Simplex(2), maximize=True),
            "ball": gnep.Player(lambda x: c @ x["ball"], 3, domain=gnep.Ball(1, 2)),
            "cone": gnep.Player(lambda x: jnp.sum((x["cone"] - c) ** 2), 3, domain=orthant),
            "even": gnep.Player(lambda x: x["even"] * (x["mix"][0] - 2), domain=gnep.Box(0, 1)),
        }
    )
    best = {"mix": [2, 0, 0], "ball": 1 - 2 * c / 5, "cone": [3, 0, 0], "even": 0.5}
    check = gnep.verify(game, best)
    assert check.is_equilibrium and check.second_order.all()
    # An indifferent player stays so when a rival is off by rounding.
    assert gnep.verify(game, best | {"mix": [2 - 1e-9, 0, 1e-9]}).is_equilibrium
    check = gnep.verify(game, {"mix": [0, 1, 1], "ball": 1, "cone": 0, "even": 0.5})
    np.testing.assert_allclose(check.regret, [10, 10, 9, 1], rtol=1e-6)
    assert check.gap == pytest.approx(30)
    for name in ("mix", "ball", "cone"):
        np.testing.assert_allclose(check.better_move[name], best[name], atol=1e-5)
        assert not gnep.verify(game, best | {name: [2, 2, -1]}).feasible


def test_a_group_is_evaluated_only_inside_its_box():
    count, width, seen = 30, 10, []
    targets = np.random.default_rng(0).uniform(-1, 2, (count, width))

    def note(own):
        seen.append((own.min(), own.max()))
        return np.ones(own.shape[:-1])

    def cost(i, x):
        own, result = jax.lax.stop_gradient(x[0][i]), jax.ShapeDtypeStruct((), float)
        one = jax.pure_callback(note, result, own, vmap_method="expand_dims")
        return one * jnp.sum((x[0][i] - jnp.asarray(targets)[i]) ** 2)

    game = gnep.Game([gnep.Group(count, cost, width, domain=gnep.Box(0, 1))])
    x = np.clip(targets, 0, 1)
    x[7] = 0.5
    check = gnep.verify(game, x, starts=2)
    assert np.flatnonzero(check.improves).tolist() == [7] and "member 7 of" in check.message
    np.testing.assert_allclose(check.better_move[0], np.clip(targets, 0, 1), atol=1e-6)
    assert not gnep.verify(game, x - 0.5, starts=2).feasible
    jax.effects_barrier()
    assert np.min(seen) == 0 and np.max(seen) == 1


def test_a_trajectory():
    steps = 30

    def dynamics(x):
        states, controls = jnp.append(1.0, x[0][:, 0]), x[0][:, 1]
        return states[1:] - states[:-1] - 0.1 * (jnp.sin(states[:-1]) + controls)

    def rollout(controls):
        states = [1.0]
        for control in controls:
            states.append(states[-1] + 0.1 * (np.sin(states[-1]) + control))
        return np.column_stack([states[1:], controls])

    box = gnep.Box(np.array([-np.inf, -1.5]), np.array([np.inf, 1.5]))
    player = gnep.Player(lambda x: jnp.sum(x[0] ** 2), (steps, 2), eq=dynamics, domain=box)
    idle = np.zeros(steps)
    best = minimize(lambda u: np.sum(rollout(u) ** 2), idle - 1, bounds=[(-1.5, 1.5)] * steps)
    game = gnep.Game([player])
    check = gnep.verify(game, rollout(idle), starts=4)
    assert check.regret[0] == pytest.approx(np.sum(rollout(idle) ** 2) - best.fun, rel=1e-6)
    assert gnep.verify(game, check.better_move, starts=4).is_equilibrium


def test_batches_jit_and_vmap():
    game = gnep.problems.load("A.11").game
    points = np.array([[0.75, 0.25], [0.5, 0.5], [0.25, 0.5], [1, 1]])
    check = gnep.verify(game, points)
    assert check.is_equilibrium.tolist() == [True, True, False, False] and len(check) == 4
    assert "2 passed, 1 refuted by a better move, 1 infeasible" in repr(check)
    assert "evidence, not proof" in repr(check[0]) and check[0] and not check[2]
    np.testing.assert_array_equal(gnep.verify(game, tuple(points.T)).regret, check.regret)
    assert gnep.verify(game, np.zeros((0, 2))).regret.shape == (0, 2)
    mapped = jax.jit(jax.vmap(lambda x: gnep.verify(game, x)))(points)
    np.testing.assert_array_equal(mapped.is_equilibrium, check.is_equilibrium)
    np.testing.assert_allclose(mapped.regret[2], [0.3125, 0], atol=1e-7)
    with pytest.raises(TypeError, match="batch"):
        bool(check)


def test_float32():
    game = gnep.problems.load("A.12").game
    with jax.enable_x64(False):
        check = gnep.verify(game, [[16 / 3, 16 / 3], [16 / 3 * 1.01, 16 / 3], [11, 0]])
    assert check.regret.dtype == np.float32
    assert check.is_equilibrium.tolist() == [True, False, False]
    assert check.regret[1, 0] == pytest.approx((0.16 / 3) ** 2, rel=1e-2)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"x": [1, 2, 3]}, "`x` has shape"),
        ({"x": "a"}, "`x` must hold real numbers"),
        ({"tol": 0}, "`tol`"),
        ({"starts": -1}, "`starts`"),
        ({"max_steps": 0.5}, "`max_steps`"),
        ({"key": "three"}, "`key`"),
    ],
)
def test_bad_input(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        gnep.verify(gnep.problems.load("A.11").game, **{"x": 0} | options)


def test_refutes_a_kkt_point_of_a2():
    """With S = 1 the costs -(x/S)(1 - S)² of players 2 to 5 are stationary, at their maximum."""
    x = np.array([0.3] + [0.1625] * 4 + [0.01] * 5)
    check = gnep.verify(gnep.problems.load("A.2").game, x)
    rest = 1 - x[1]
    best = minimize_scalar(lambda z: -z / (z + rest) * (1 - z - rest) ** 2, bounds=(0.01, x[1]))
    assert check.regret[1] == pytest.approx(-best.fun, rel=1e-6) and not check.second_order[1]


# A player whose cost is strictly convex in its own variables. In A.9 there is none.
CONVEX = {"A.2": 7, "A.8": 2, "A.9a": None, "A.9b": None, "A.10": -2}


@pytest.mark.parametrize("name", gnep.problems.names())
def test_accepts_the_standard_runs_and_refutes_them_when_moved(name):
    problem = gnep.problems.load(name)
    game, player = problem.game, CONVEX.get(name, CONVEX.get(name[:-1], 1))
    for start in problem.starts:
        sol = gnep.solve(game, start)
        check = gnep.verify(game, sol)
        assert check.is_equilibrium, check.message
        if player is not None:
            for factor in (0.99, 1.01):
                moved = np.array(sol.flat)
                moved[flat_game(game).owner == player % game.num_players] *= factor
                assert not gnep.verify(game, moved).is_equilibrium
