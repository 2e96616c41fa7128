"""Games of one structure share their programs, and never each other's numbers."""

import gc
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ad_checkpoint import checkpoint_name
from scipy.optimize import brentq

import gnep_jax as gnep


def pair(target, slopes, power, cap, limit):
    players = [
        gnep.Player(lambda x: (x[0] - target) ** 2, domain=gnep.Box(0, limit)),
        gnep.Player(
            lambda x: jnp.sum(x[1] ** power / power - slopes * x[1]), 2, domain=gnep.Box(0)
        ),
    ]
    return gnep.Game(players, shared_ineq=lambda x: x[0] + x[1].sum() - cap)


def answer(target, slopes, power, cap, limit):
    def at(multiplier):
        second = np.maximum(slopes - multiplier, 0) ** (1 / (power - 1))
        return np.hstack([np.clip(target - multiplier / 2, 0, limit), second])

    return at(0 if at(0).sum() <= cap else brentq(lambda y: at(y).sum() - cap, 0, 99, xtol=1e-14))


def test_edited_numbers_give_their_own_answer_and_trace_no_solver(compilations):
    rng, first = np.random.default_rng(0), (1, np.array([2.0, 3.0]), 2.5, 1.0, 2)
    assert gnep.verify(pair(*first), gnep.solve(pair(*first))).is_equilibrium
    events = []
    for _ in range(20):  # enough to reach compiled code too
        numbers = (
            rng.uniform(0, 3),
            rng.uniform(5, 6, 2),
            rng.uniform(2, 3),
            *rng.uniform(1, 4, 2),
        )
        game = pair(*numbers)
        compilations.clear()
        np.testing.assert_allclose(gnep.solve(game).flat, answer(*numbers), atol=1e-8)
        events.append(len(compilations))
    # Only the game's three functions are traced, but for the one solve that compiles.
    assert sorted(events)[-2] <= 3
    compilations.clear()
    assert gnep.verify(game, gnep.solve(game)).is_equilibrium
    assert not gnep.verify(game, answer(*first)).is_equilibrium
    assert not any("backend" in event for event in compilations)


def test_sweeps_and_multistarts_of_rebuilt_games_share_one_program(compilations):
    def build(shift):
        return gnep.Game([gnep.Player(lambda x, a: jnp.cosh(x[0] - a - shift))])

    values = np.arange(3.0)
    np.testing.assert_allclose(gnep.sweep(build(1.0), values).x[0], values + 1)
    compilations.clear()
    np.testing.assert_allclose(gnep.sweep(build(2.0), values).x[0], values + 2)
    np.testing.assert_allclose(gnep.multistart(build(3.0), values[:, None], args=1.0).x[0], 4)
    assert not any("backend" in event for event in compilations)


def with_slope(factor):
    """Its value is the same for every factor, and its derivative is not."""
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(x[0]), factor * x[0] * dx[0]))
    return lambda x: square(x) - 4 * x


def with_curvature(factor):
    """Only its second derivative shows the factor."""
    slope = jax.custom_jvp(lambda x: 2 * x)
    slope.defjvp(lambda x, dx: (slope(x[0]), factor * dx[0]))
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(x[0]), slope(x[0]) * dx[0]))
    return lambda x: square(x) - 4 * x


def hidden(way):
    def cost(c):
        inner = jax.jit(lambda x: (x - c) ** 2)
        return {
            "jit": inner,
            "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, s: s + inner(x), 0.0),
            "branch": lambda x: jax.lax.cond(x > 9, jnp.square, inner, x),
            "index": lambda x: (x - jnp.arange(9.0)[np.array([c])].sum()) ** 2,
            "large": lambda x: jnp.mean((x - np.full(3000, float(c))) ** 2),
        }[way]

    return cost


@pytest.mark.parametrize(
    ("cost", "answers"),
    [(with_slope, (2, 1))]
    + [(hidden(way), (2, 4)) for way in ("jit", "loop", "branch", "index", "large")],
)
def test_a_number_counts_wherever_it_hides(cost, answers):
    for number, expected in zip((2, 4), answers, strict=True):
        own = cost(number)
        sol = gnep.solve(gnep.Game([gnep.Player(lambda x, own=own: own(x[0]))]))
        assert sol.x[0] == pytest.approx(expected)


@pytest.mark.usefixtures("fresh_programs")
def test_custom_derivatives_are_compared_beyond_the_first(compilations):
    def first_step(factor):
        own = with_curvature(factor)
        game = gnep.Game([gnep.Player(lambda x: own(x[0]) + jax.nn.softplus(x[0]))])
        compilations.clear()
        return gnep.solve(game, 1, solver=gnep.Newton(), max_steps=1).x[0], len(compilations)

    steps, traces = zip(*map(first_step, (2.0, 2.0, 3.0)), strict=True)
    rise = 1 / (1 + np.exp(-1))
    expected = 1 + (2 - rise) / (np.array([2, 2, 3]) + rise * (1 - rise))
    np.testing.assert_allclose(steps, expected, atol=1e-3)  # the step is slightly damped
    assert traces[1] < traces[2]


def test_a_named_value_is_not_mistaken_for_a_price_that_is_taken():
    for mark, expected in ((jax.lax.stop_gradient, 2), (partial(checkpoint_name, name="price"), 1)):
        player = gnep.Player(lambda x, mark=mark: x[0] * mark(x[0] - 2))
        assert gnep.solve(gnep.Game([player])).x[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("lower", "upper"), [(0, 1), (-np.inf, 1), (4, np.inf), (2, 2), (0, 5), (-np.inf, np.inf)]
)
def test_a_bound_may_come_go_or_close(lower, upper):
    player = gnep.Player(lambda x: (x[0] - 3) ** 2, domain=gnep.Box(lower, upper))
    assert gnep.solve(gnep.Game([player])).x[0] == pytest.approx(np.clip(3, lower, upper))


@pytest.mark.usefixtures("fresh_programs")
def test_only_the_latest_16_structures_outlive_their_games():
    def solved(size):
        """A structure's programs hold the domain of its first game."""
        domain = gnep.Box()
        gnep.solve(gnep.Game([gnep.Player(lambda x: 0.0, size, domain=domain)]), max_steps=0)
        return weakref.ref(domain)

    domains = [solved(size) for size in range(1, 20)]
    gc.collect()
    assert [ref() is not None for ref in domains] == [False] * 3 + [True] * 16
