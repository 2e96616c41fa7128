"""Complementarity problems and price takers, against answers found another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import gnep_jax as gnep
from tests.batch.files import as_if_upgraded

POSITIVE = gnep.Box(0, jnp.inf)
COSTS = {"north": np.array([1.0, 2.0, 4.0]), "south": np.array([2.0, 3.0, 8.0])}


def firm(name):
    def profit(x, demand):
        own = x[name]
        return x["price"] * own["sales"] - jnp.sum(COSTS[name] * own["plants"] + own["plants"] ** 2)

    return gnep.Player(
        profit,
        {"sales": (), "plants": 3},
        maximize=True,
        domain=POSITIVE,
        eq=lambda x: x[name]["sales"] - x[name]["plants"].sum(),
    )


def excess_supply(x, demand):
    return x["north"]["sales"] + x["south"]["sales"] - (demand - x["price"])


MARKET = gnep.Game(
    {"north": firm("north"), "south": firm("south"), "price": gnep.Complementarity(excess_supply)}
)


def clearing_price(demand):
    costs = np.concatenate(list(COSTS.values()))
    return brentq(lambda p: np.maximum(p - costs, 0).sum() / 2 - demand + p, -99, 99, xtol=1e-14)


def kojima_shindo(x):
    """Kojima and Shindo (1986). It is not monotone, and one of its solutions is degenerate."""
    a, b, c, d = x[0]
    return jnp.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


KOJIMA = gnep.Game([gnep.Complementarity(kojima_shindo, 4)])
KOJIMA_SOLUTIONS = np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])


def test_a_market_clears_and_its_names_reach_the_results(tmp_path):
    sol, price = gnep.solve(MARKET, args=12.0), clearing_price(12.0)
    assert sol.converged and sol.objectives["price"] == 0
    assert list(sol.x) == list(sol.objectives) == list(sol.multipliers.eq) == list(MARKET.players)
    assert_allclose(sol.x["price"], price)
    assert_allclose(sol.x["south"]["plants"], np.maximum(price - COSTS["south"], 0) / 2, atol=1e-9)
    assert_allclose(sol.multipliers.domain["south"]["plants"], [0, 0, price - 8], atol=1e-8)
    assert "north.plants = [" in repr(sol) and "domain of south.plants[2]" in sol._repr_html_()
    assert repr(MARKET) == "Game(2 players, 1 complementarity, 9 variables)"
    table = sol.to_dataframe()
    assert table["north.sales"][0] == sol.x["north"]["sales"]
    assert "objective[north]" in table and "objective[price]" not in table

    sol.save(tmp_path / "market.npz")
    assert jax.tree.structure(gnep.load(tmp_path / "market.npz")) == jax.tree.structure(sol)
    start = {"north": {"sales": 3, "plants": [1, 1, 1]}, "south": 0, "price": 5}
    assert_allclose(gnep.solve(MARKET, start, args=12.0).flat, sol.flat, atol=1e-8)
    assert gnep.solve(MARKET, sol.x, args=12.0).converged


def test_verify_judges_a_market_by_its_condition():
    sol = gnep.solve(MARKET, args=12.0)
    assert gnep.verify(MARKET, sol, args=12.0)
    check = gnep.verify(MARKET, sol, args=12.01)
    assert check.improves.tolist() == [False, False, True]
    assert "complementarity 'price' fails at price = 5.14286, where its function is -0.01" in (
        check.message
    )
    assert check.better_move["price"] > sol.x["price"]


@pytest.mark.slow
def test_every_function_takes_a_market(tmp_path):
    demands = np.array([0.5, 6.0, 12.0, 40.0])
    sols = gnep.sweep(MARKET, demands, checkpoint=tmp_path)
    assert_allclose(sols.x["price"], list(map(clearing_price, demands)), atol=1e-8)
    assert "north.sales" in sols._repr_html_()
    assert gnep.verify(MARKET, sols.x, args=demands, in_axes=0).is_equilibrium.all()
    assert gnep.multistart(MARKET, 8, args=12.0).converged.all()
    assert_allclose(jax.grad(lambda d: gnep.solve(MARKET, args=d).x["price"])(12.0), 1 / 3.5)
    assert gnep.regularity(MARKET, sols[2], args=12.0).differentiable
    report = gnep.diagnose(MARKET, gnep.solve(MARKET, args=12.0, history=True), args=12.0)
    assert report.active[1] == ("eq", "lower.plants[2]") and report.licq.all()
    assert_allclose(gnep.find_equilibria(MARKET, 8, args=12.0).flat, sols.flat[2:3], atol=1e-7)
    found = gnep.design(MARKET, lambda sol, demand: (sol.x["price"] - 6) ** 2, 12.0)
    assert_allclose(found.solution.x["price"], 6, atol=1e-4)


def test_kojima_and_shindo_has_both_solutions():
    sols = gnep.multistart(KOJIMA, 32)
    distance = np.abs(sols.flat[:, None] - KOJIMA_SOLUTIONS).max(axis=2)
    assert sols.converged.all() and distance.min(axis=1).max() < 1e-6
    assert set(distance.argmin(axis=1)) == {0, 1}
    assert gnep.verify(KOJIMA, KOJIMA_SOLUTIONS).is_equilibrium.all()
    assert not gnep.verify(KOJIMA, KOJIMA_SOLUTIONS + 1e-4).is_equilibrium.any()


@pytest.mark.slow
def test_the_search_finds_kojima_and_shindos_two():
    found = gnep.find_equilibria(KOJIMA, 64)
    assert_allclose(found.flat[np.argsort(found.flat[:, 0])], KOJIMA_SOLUTIONS, atol=1e-6)


def test_a_condition_is_no_minimiser():
    """As a cost's gradient, 1 - z would make z = 1 a maximum."""
    game = gnep.Game([gnep.Complementarity(lambda x: 1 - x[0], domain=None)])
    sol = gnep.solve(game)
    assert sol.message.endswith("within the tolerance.") and sol.stats.restarts == 0
    assert_allclose(sol.flat, 1)
    assert gnep.verify(game, sol) and not gnep.verify(game, 0.999)


def test_a_function_that_has_underflowed_meets_no_condition():
    def field(x):
        return jnp.array([jnp.exp(-x[0][0]) * (x[0][0] - 2), jnp.minimum(x[0][1] - 1, 0)])

    game = gnep.Game([gnep.Complementarity(field, 2)])
    checks = gnep.verify(game, np.array([[2.0, 7], [100, 7], [2000, 7]]))
    assert checks.is_equilibrium.tolist() == [True, False, False]
    assert "x[0][0] = 2000, where its function is 0 only by underflow" in checks[2].message


@pytest.mark.slow
def test_planted_mixed_problems_in_random_units():
    def field(x, p):
        offset = x[0] / p["unit"] - p["answer"]
        return p["scale"] * (p["matrix"] @ offset + offset**3 + p["value"])

    rng, shape = np.random.default_rng(0), (30, 6)
    kind = rng.choice(["lower", "degenerate", "upper", "free", "inside"], shape)
    answer = np.where(np.isin(kind, ["lower", "degenerate"]), 0, rng.uniform(0.5, 2, shape))
    (a, b), (unit, scale) = rng.normal(size=(2, *shape, 6)), 10 ** rng.uniform(-6, 6, (2, *shape))
    args = {
        "matrix": a @ a.swapaxes(1, 2) / 6 + 2 * (b - b.swapaxes(1, 2)),
        "value": 1.0 * (kind == "lower") - (kind == "upper"),
        "lower": np.where(kind == "free", -np.inf, 0),
        "upper": np.where(kind == "upper", answer * unit, np.inf),
        "answer": answer,
        "unit": unit,
        "scale": scale,
    }
    box = gnep.Box(lambda p: p["lower"], lambda p: p["upper"])
    game = gnep.Game([gnep.Complementarity(field, 6, domain=box)])
    sols = gnep.sweep(game, args)
    assert_allclose(sols.flat / unit, answer, atol=1e-6)
    assert gnep.verify(game, sols, args=args, in_axes=0).is_equilibrium.all()
    wrong = answer + 1e-3 * np.eye(6)[rng.integers(6, size=30)] * np.where(kind == "upper", -1, 1)
    assert not gnep.verify(game, wrong * unit, args=args, in_axes=0).is_equilibrium.any()


def test_walras_with_production():
    """Labour and capital make two goods at constant returns. A third, dearer method stays idle."""
    labour_share, efficiency = np.array([0.3, 0.7, 0.7]), np.array([1.0, 1.5, 1.2])
    makes, tastes, labour, capital = np.array([[1, 0, 0], [0, 1, 1]]), np.array([0.4, 0.6]), 10, 6

    def unit_cost(rent):
        a = labour_share
        return (1 / a) ** a * (rent / (1 - a)) ** (1 - a) / efficiency

    def conditions(x):
        price, rent, level = (x[0][name] for name in ("price", "rent", "level"))
        return {
            "level": unit_cost(rent) - price @ makes,
            "price": makes @ level - tastes * (labour + rent * capital) / price,
            "rent": capital - level @ ((1 - labour_share) * unit_cost(rent)) / rent,
        }

    economy = gnep.Complementarity(conditions, {"price": 2, "rent": (), "level": 3})
    sol = gnep.solve(gnep.Game([economy]), 1.0)
    # Cobb-Douglas: labour earns a fixed share of income. The wage is 1.
    income = labour / (tastes @ labour_share[:2])
    rent = (income - labour) / capital
    assert sol.converged
    assert_allclose(sol.x[0]["rent"], rent)
    assert_allclose(sol.x[0]["price"], unit_cost(rent)[:2])
    assert_allclose(sol.x[0]["level"], [*(tastes * income / unit_cost(rent)[:2]), 0], atol=1e-9)


def test_wardrop_with_asymmetric_costs():
    rng = np.random.default_rng(3)
    uses = (rng.random((7, 9)) < 0.4) + np.eye(7, 9) > 0  # routes by links
    slopes = np.diag(rng.uniform(1, 2, 9)) + np.triu(rng.uniform(0, 0.3, (9, 9)), 1)
    free, demand, pairs = rng.uniform(1, 12, 9), (6.0, 2.0), (slice(0, 4), slice(4, 7))

    def times(routes):
        flow = routes @ uses
        return uses @ (free + slopes @ flow + 0.01 * flow**3)

    def by_pair(x):
        found = times(jnp.concatenate([x[0]["a"], x[0]["b"]]))
        return {"a": found[pairs[0]], "b": found[pairs[1]]}

    domains = {"a": gnep.Simplex(demand[0]), "b": gnep.Simplex(demand[1])}
    game = gnep.Game([gnep.Complementarity(by_pair, {"a": 4, "b": 3}, domain=domains)])
    sol = gnep.solve(game)

    # Smith's dynamics: drivers swap to quicker routes.
    routes = np.repeat([demand[0] / 4, demand[1] / 3], [4, 3])
    for _ in range(5000):
        time = times(routes)
        for pair in pairs:
            swaps = routes[pair, None] * np.maximum(time[pair, None] - time[None, pair], 0)
            routes[pair] += 0.004 * (swaps.sum(axis=0) - swaps.sum(axis=1))
    assert sol.converged and (routes < 1e-9).any()
    assert_allclose(sol.flat, routes, atol=1e-6)
    assert_allclose(sol.multipliers.domain[0]["b"], -times(routes)[pairs[1]], atol=1e-5)
    even = {"a": demand[0] / 4, "b": sol.x[0]["b"]}
    assert gnep.verify(game, sol) and not gnep.verify(game, (even,))


ROTATION = np.array([[0.2, 1.0], [-1.0, 0.2]])


@pytest.mark.parametrize("as_domain", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_variational_inequality_on_a_disc(as_domain):
    answer = np.array([0.6, 0.8])
    field = gnep.Complementarity(
        lambda x: ROTATION @ (x[0] - answer) - 2 * answer,
        2,
        domain=gnep.Ball() if as_domain else None,
    )
    game = gnep.Game([field], shared_ineq=None if as_domain else lambda x: x[0] @ x[0] - 1)
    assert_allclose(gnep.solve(game).flat, answer)
    angle = np.arccos(0.6) + (1e-4 if as_domain else 1e-2)  # a search sees a gain, its square
    turned = [np.cos(angle), np.sin(angle)]
    checks = gnep.verify(game, np.array([answer, turned, 0.999 * answer]))
    assert checks.is_equilibrium.tolist() == [True, False, False]
    assert "the condition of complementarity 0" in checks[1].message


def test_price_takers_and_their_derivative():
    def profit(i, x, a):
        price = stop_gradient(a - x[0].sum())
        return (price - 1 - i) * x[0][i] - x[0][i] ** 2 / 2

    game = gnep.Game([gnep.Group(3, profit, maximize=True, domain=POSITIVE)])
    assert_allclose(gnep.solve(game, args=10.0).flat, [3, 2, 1])
    assert_allclose(jax.grad(lambda a: gnep.solve(game, args=a).flat[0])(10.0), 1 / 4)
    # At the price of 6 that Cournot's firms would make, the first gains 2 by taking it as given.
    checks = gnep.verify(game, np.array([[3.0, 2, 1], [3, 1, 0]]), args=10.0)
    assert checks.is_equilibrium.tolist() == [True, False]
    assert_allclose(checks.regret[1], [2, 4.5, 4.5])


@pytest.mark.slow
def test_a_stop_gradient_that_shields_a_callback_stays_and_warns():
    def cost(x, a):
        one = jax.pure_callback(np.ones_like, x[0], stop_gradient(x[0]), vmap_method="expand_dims")
        return one * x[0] ** 2 / 2 - x[0] * stop_gradient(a - x[0])

    game = gnep.Game([gnep.Player(cost)])
    assert_allclose(gnep.solve(game, args=4.0).flat, 2)
    with pytest.warns(UserWarning, match="objective of player 0 has a stop_gradient"):
        assert_allclose(jax.grad(lambda a: gnep.solve(game, args=a).flat[0])(4.0), 0.5)


@pytest.mark.slow
def test_a_checkpoint_knows_a_changed_condition_after_an_upgrade(tmp_path):
    def run(slope):
        game = gnep.Game({"p": gnep.Complementarity(lambda x, a: slope * x["p"] - a)})
        return gnep.sweep(game, np.arange(3.0), checkpoint=tmp_path)

    first = run(1.0)
    as_if_upgraded(tmp_path, tmp_path)
    assert_allclose(run(1.0).flat, first.flat)
    with pytest.raises(ValueError, match="complementarity 'p'"):
        run(2.0)


def test_a_taker_is_convex_whatever_the_price_does():
    """The externality is so strong that the Jacobian is negative, but the cost is convex."""
    game = gnep.Game([gnep.Player(lambda x: x[0] ** 2 / 2 - x[0] * stop_gradient(3 * x[0] - 4))])
    sol = gnep.solve(game)
    assert sol.message.endswith("within the tolerance.") and sol.stats.restarts == 0
    assert_allclose(sol.flat, 2)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["dense", "krylov"])
def test_a_price_taken_as_given_in_a_budget(linear_solver):
    def budget(x, income):
        return stop_gradient(1 + x[0][0]) * x[0][0] + x[0][1] - income

    buyer = gnep.Player(lambda x: -jnp.log(x[0]).sum(), 2, ineq=budget, domain=POSITIVE)
    game, solver = gnep.Game([buyer]), gnep.HALA(linear_solver=linear_solver)

    def demand(income):
        return gnep.solve(game, 1.0, args=income, solver=solver).flat

    # Half of the income goes on each good: (1 + q) q = income / 2.
    assert_allclose(demand(12.0), [2, 6])
    if linear_solver == "dense":
        assert_allclose(jax.jacfwd(demand)(12.0), [0.1, 0.5])


@pytest.mark.slow
def test_price_takers_in_an_aggregative_game():
    def profit(i, own, total):
        return stop_gradient(10 - total / 200) * own - own**2 / 2

    game = gnep.AggregativeGame([gnep.Group(200, profit, maximize=True)])
    sol = gnep.solve(game)
    assert sol.converged and sol.stats.steps < 5 and gnep.verify(game, sol, starts=2)
    assert_allclose(sol.flat, 5)


@pytest.mark.parametrize(
    ("function", "shape", "words"),
    [
        (lambda x: x["p"].sum(), 2, r"complementarity 'p' returns shape \(\), but .* \(2,\)"),
        (lambda x: x["p"]["a"], {"a": 2}, r"returns no dict. Return a dict of its blocks, \['a'\]"),
        (lambda x: {"a": 1.0}, {"a": 2}, r"returns shape \(\) for block 'a'"),
        (lambda x: x["p"] > 0, (), "True or False"),
        (lambda x: None, (), "must return a number"),
    ],
)
def test_a_faulty_condition_is_named(function, shape, words):
    with pytest.raises(ValueError, match=words):
        gnep.solve(gnep.Game({"p": gnep.Complementarity(function, shape)}))


@pytest.mark.slow
def test_failures_speak_of_the_condition():
    game = gnep.Game({"p": gnep.Complementarity(lambda x, a: -1 - jnp.sqrt(a) * x["p"])})
    message = gnep.solve(game, args=0.0).message
    assert "p grew without limit" in message and "function of complementarity 'p'" in message
    assert "in the function of complementarity 'p'" in gnep.solve(game, args=-1.0).message
