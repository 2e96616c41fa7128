"""`verify` on plateaus, in small, large and mixed units, and on sums that could cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import softmax

import gnep_jax as gnep

pytestmark = pytest.mark.slow

POSITIVE = gnep.Box(0, jnp.inf)


def _profit(i, x, market):
    shares = jax.nn.softmax(jnp.append(market["quality"] - market["alpha"] * x[0], 0))
    return market["size"] * shares[:-1].reshape(3, 4)[i] @ (x[0][i] - market["cost"][i])


LOGIT = gnep.Game([gnep.Group(3, _profit, 4, maximize=True, domain=POSITIVE)])


def logit_market(rng, unit):
    """In some markets the markup is a small part of the price, so few prices make a profit."""
    alpha, cost = rng.uniform(0.5, 4), rng.uniform(0.5, 2, (3, 4)) * rng.choice([1, 20])
    quality, size = alpha * cost + rng.uniform(-2, 3, (3, 4)), 10 ** rng.uniform(-6, 6)
    return {"quality": quality, "alpha": alpha / unit, "cost": cost * unit, "size": size}


def markup_fixed_point(market, held=False, at=0.0):
    """The prices that meet their first-order conditions, while those `held` stay `at` theirs."""
    alpha, cost = market["alpha"], market["cost"]
    prices = np.where(held, at, cost)
    for _ in range(1000):
        shares = softmax(np.append(market["quality"] - alpha * prices, 0))[:-1].reshape(3, 4)
        markup = 1 / alpha + (shares * (prices - cost)).sum(axis=1, keepdims=True)
        prices = np.where(held, at, cost + markup)
    return prices


@pytest.mark.parametrize("seed", range(13))
def test_logit_prices_in_any_currency(seed):
    rng = np.random.default_rng(seed)
    market = logit_market(rng, 10.0 ** (seed - 6))
    right = markup_fixed_point(market)
    rounded = right * (1 + 1e-8 * rng.normal(size=(3, 4)))
    assert gnep.verify(LOGIT, [right.ravel(), rounded.ravel()], args=market).is_equilibrium.all()

    order = rng.permutation(12).reshape(3, 4)
    one, firm = order == 0, np.arange(3)[:, None] == seed % 3
    wrong = [0 * right, market["cost"], 0.999 * right, np.where(one, 1.0001, 1) * right]
    wrong.append(np.maximum(markup_fixed_point(market, one, 0), 0))
    for held in (one, order < 5, firm, order < 11, True):
        # Shares of e⁻²⁰, of less than rounding, and of exactly 0.
        for excess in (20, 60, 1e3, 1e9, 1e100):
            wrong.append(markup_fixed_point(market, held, right + excess / market["alpha"]))
    checks = gnep.verify(LOGIT, np.reshape(wrong, (-1, 12)), args=market)
    assert checks.improves.any(axis=1).all(), np.flatnonzero(~checks.improves.any(axis=1))
    for prices, moves, regret in zip(wrong, checks.better_move[0], checks.regret, strict=True):
        i = int(regret.argmax())
        moved = np.where(np.arange(3)[:, None] == i, moves, prices)
        gain = _profit(i, (moved,), market) - _profit(i, (prices,), market)
        assert gain == pytest.approx(regret[i], rel=1e-3, abs=0)


def test_a_plateau_is_left_within_the_constraints():
    """Sales are a variable, so no move of the price alone is feasible."""

    def demand(x):
        return x[0][1] - jax.nn.sigmoid(3 - x[0][0])

    game = gnep.Game(
        [
            gnep.Player(
                lambda x: (x[0][0] - 1) * x[0][1],
                2,
                maximize=True,
                eq=demand,
                ineq=lambda x, floor: floor - x[0][0],
            )
        ]
    )
    for floor, price in ((0.0, 3 + brentq(lambda z: z + 1 - np.exp(-z), -1, 1)), (5.0, 5)):
        best = np.array([price, 1 / (1 + np.exp(price - 3))])
        checks = gnep.verify(game, [best, [300, np.exp(-297)], [1e12, 0]], args=floor)
        assert checks.is_equilibrium.tolist() == [True, False, False]
        np.testing.assert_allclose(checks.better_move[0][1:], [best, best], rtol=1e-4)


def _well(x, p):
    z = x[0] / p["unit"]
    far = (z - p["centre"]) / (0.2 * p["centre"])
    return -1 / (1 + (z - 1) ** 2) - 2 / (1 + far**2) ** 8


WELL = gnep.Game([gnep.Player(_well)])


@pytest.mark.parametrize("centre", [1e-4, 300.0, -1e4])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_distant_well_is_found(centre, unit):
    args = {"unit": unit, "centre": centre}
    assert gnep.verify(WELL, unit, args=args, starts=0).second_order[0]
    check = gnep.verify(WELL, unit, args=args)
    assert check.improves[0] and check.better_move[0] == pytest.approx(centre * unit, rel=1e-3)


def _planted_cost(i, x, p):
    z = jnp.concatenate(x) / p["unit"]
    gap, own = z - p["answer"], slice(3 * i, 3 * i + 3)
    coupled = (p["matrix"] @ jnp.where(np.arange(6) // 3 == i, gap / 2, gap))[own]
    return p["money"][i] * (
        (coupled + p["slope"][own]) @ z[own] - coupled @ p["answer"][own] + jnp.sum(gap[own] ** 4)
    )


PLANTED = gnep.Game(
    [
        gnep.Player(lambda x, p, i=i: _planted_cost(i, x, p), 3, domain=domain)
        for i, domain in enumerate([POSITIVE, None])
    ],
    shared_ineq=lambda x, p: (
        p["scale"] * (p["normals"] @ (jnp.concatenate(x) / p["unit"]) - p["limit"])
    ),
)


@pytest.mark.parametrize("span", [0, 3, 8])
@pytest.mark.parametrize("seed", range(8))
def test_the_verdict_is_the_same_in_any_units(seed, span):
    """One variable is 0 on its bound and one is 0 with no bound. One constraint is active."""
    rng = np.random.default_rng(seed)
    answer = rng.uniform(0.5, 2, 6) * [0, 1, 1, 0, 1, -1]
    root, normals = rng.normal(size=(6, 6)), rng.normal(size=(2, 6))
    p = {
        "answer": answer,
        "matrix": root @ root.T / 6 + np.eye(6),
        "slope": np.eye(6)[0] - normals[0],
        "normals": normals,
        "limit": normals @ answer + [0, 1],
    }
    noise = rng.normal(size=6)
    for name, count in (("unit", 6), ("money", 2), ("scale", 2)):
        p[name] = 10 ** rng.uniform(-span, span, count)
    right = answer + np.array([[0], [1e-12]]) * noise
    wrong = [*(answer + 1e-3 * np.eye(6)), *(answer - 1e-3 * np.eye(6)), 0 * answer]
    checks = gnep.verify(PLANTED, np.vstack([right, wrong]) * p["unit"], args=p)
    assert checks.is_equilibrium.tolist() == [True] * 2 + [False] * 13
    assert (checks.improves.any(axis=1) | ~checks.feasible)[2:].all()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_small_units_with_costs_that_are_singular_flat_or_rounded_at_zero(unit):
    points = np.array([[1, 1, 0], [1.01, 1, 0], [1, 1.01, 0], [1, 0, 0]])
    checks = gnep.verify(AT_ZERO, points * unit, args=unit)
    assert checks.is_equilibrium.tolist() == [True, False, False, False]
    assert checks.improves.sum(axis=1).tolist() == [0, 1, 1, 1]


AT_ZERO = gnep.Game(
    [
        gnep.Player(lambda x, u: x[0] / u - jnp.log(x[0] / u), domain=POSITIVE),
        gnep.Player(lambda x, u: (x[1] / u) ** 4 / 4 - x[1] / u),
        gnep.Player(lambda x, u: jnp.exp(x[2] / u) - 1 - x[2] / u),
    ]
)


def test_an_indifferent_seller_has_no_distant_gain_and_a_loose_limit_excuses_nothing():
    seller = gnep.Player(lambda x: (x[1] - 0.3) * x[0], maximize=True, domain=gnep.Box(0, 1e12))
    game = gnep.Game([seller, gnep.Player(lambda x, price: (x[1] - price) ** 2)])
    assert gnep.verify(game, [2, 0.3 + 1e-9], args=0.3).is_equilibrium
    assert gnep.verify(game, [2, 0.3 + 1e-4], args=0.3 + 1e-4).improves[0]
    assert gnep.verify(game, [1e-4, 0.2], args=0.2).improves[0]


def test_a_member_who_sets_the_peak_gains_by_leaving_it():
    def cost(i, x):
        return jax.nn.logsumexp(10 * x[0]) / 10 + (x[0][i] - 1) ** 2 * (x[0][i] - 8) ** 2 / 10

    x = np.array([brentq(lambda v: 5 + (v - 1) * (v - 8) * (2 * v - 9), 7.5, 8), 1, 1])
    found = gnep.verify(gnep.Game([gnep.Group(3, cost, domain=gnep.Box(0, 10))]), x)
    gain = cost(0, [x]) - cost(0, [np.array([found.better_move[0][0], 1, 1])])
    assert found.improves[0] and found.regret[0] == pytest.approx(gain) and gain > 6.8


def test_a_search_that_comes_back_from_afar_must_keep_the_dynamics():
    """In the units of a start 1e9 away, a slip of a metre is within `tol`, and it would pay."""

    def move(state, acceleration):
        return state + 0.25 * jnp.concatenate([state[2:] + 0.125 * acceleration, acceleration])

    def car(v, position):
        def cost(states, controls):
            _, offset, speed, drift = states[v]
            return (speed - 10) ** 2 + offset**2 + drift**2 + controls[v] @ controls[v]

        return gnep.Agent(
            move, cost, [*position, 10.0, 0.0], control_size=2, control_domain=gnep.Box(-3, 3)
        )

    def overlap(states, controls):
        along, across = states[0][:2] - states[1][:2]
        return 1 - (along / 6) ** 2 - (across / 2.5) ** 2

    merge = gnep.TrajectoryGame([car(0, [0, 0]), car(1, [5, -3.5])], 20, shared_ineq=overlap)
    check = gnep.verify(merge, gnep.solve(merge), starts=4)
    driven = merge.rollout(merge.controls(check.better_move))
    np.testing.assert_allclose(check.better_move, driven, atol=1e-5)
    assert check.is_equilibrium
