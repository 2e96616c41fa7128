"""`find_equilibria`, on games whose equilibria are all known."""

import dataclasses
from functools import cache
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gnep_jax as gnep

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:More equilibria")]

A11 = gnep.problems.load("A.11").game
BIMATRIX = gnep.Game(
    [
        gnep.Player(
            lambda x, pay, k=k: x[0] @ pay[k] @ x[1], 3, domain=gnep.Simplex(), maximize=True
        )
        for k in range(2)
    ]
)


@pytest.fixture(params=["enumerated", "searched"])
def method(request):
    """Games that can be enumerated also test the search, since their answers are known."""
    return request.param


@cache
def written(game, method):
    """To be searched, a game gets a term that is 0 but is not quadratic as written."""
    if method == "enumerated":
        return game
    first, *others = game.players

    def plain(x):
        return first.objective(x) + 0 * jnp.tanh(x[0]).sum()

    def with_args(x, args):
        return first.objective(x, args) + 0 * jnp.tanh(x[0]).sum()

    disguised = dataclasses.replace(first, objective=with_args if game is BIMATRIX else plain)
    return gnep.Game([disguised, *others], shared_ineq=game.shared_ineq)


def reply(z, shape):
    """Chebyshev's T₃; or a line that meets z on [0, 1] and at 3; or 1."""
    return shape @ jnp.array([4 * z**3 - 3 * z, z + jnp.maximum(z - 1, 0) ** 2 * (3 - z), 1])


def cost(x, p):
    gap = x[0] - reply(x[1], p["reply"])
    return p["power"] @ jnp.array([gap**2, gap**4, -(gap**2)])


# One compiled game for several: the first player chases `reply`, and the second a quadratic.
CHASE = gnep.Game(
    [
        gnep.Player(cost, domain=gnep.Box(lambda p: p["lower"], 4)),
        gnep.Player(lambda x, p: (x[1] - jnp.polyval(p["quadratic"], x[0])) ** 2),
    ]
)


def chase(reply, power, quadratic=(0, 1, 0), lower=-4.0, **options):
    args = {"reply": reply, "power": power, "quadratic": quadratic, "lower": lower}
    args = {name: np.array(value, float) for name, value in args.items()}
    return gnep.find_equilibria(CHASE, args=args, **options)


def support_enumeration(a, b):
    def mixture(payoff, rows, columns):
        k = len(rows)
        system = np.block([[payoff[np.ix_(rows, columns)], -np.ones((k, 1))], [np.ones(k), 0]])
        if abs(np.linalg.det(system)) < 1e-12:
            return None
        *shares, value = np.linalg.solve(system, np.eye(k + 1)[-1])
        mix = np.zeros(len(payoff))
        mix[list(columns)] = shares
        return mix if mix.min() >= 0 and (payoff @ mix).max() <= value + 1e-9 else None

    supports = [list(combinations(range(len(a)), k + 1)) for k in range(len(a))]
    pairs = [(mixture(b.T, j, i), mixture(a, i, j)) for s in supports for i in s for j in s]
    return [np.concatenate(pair) for pair in pairs if all(mix is not None for mix in pair)]


def assert_exactly(found, expected, atol=1e-6):
    assert len(found) == len(expected), found
    apart = np.abs(found.flat[:, None] - np.array(expected)).max(axis=2)
    assert (apart.min(axis=0) < atol).all(), found
    assert found.isolated.all() and found.converged.all() and (found.hits > 0).all()


def widest_gap(values, low, high):
    assert low - 1e-6 <= values.min() and values.max() <= high + 1e-6
    return np.diff(np.sort([low, *values, high])).max() / (high - low)


def test_all_pure_and_mixed_equilibria_of_a_coordination_game(method):
    payoffs = np.diag([1.0, 2, 3]), np.diag([3.0, 2, 1])
    expected = support_enumeration(*payoffs)
    assert len(expected) == 7
    found = gnep.find_equilibria(written(BIMATRIX, method), args=payoffs)
    assert_exactly(found, expected)
    assert found.complete == (method == "enumerated") != ("not enumerated" in repr(found))


@settings(
    max_examples=10,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.differing_executors],
)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 1.0, 100.0]), st.sampled_from([0.0, 20.0]))
def test_all_equilibria_of_random_bimatrix_games(method, seed, scale, offset):
    a, b = np.random.default_rng(seed).normal(size=(2, 3, 3)) + np.eye(3)
    found = gnep.find_equilibria(written(BIMATRIX, method), args=(scale * (a + offset), b))
    assert_exactly(found, support_enumeration(a, b))


def test_all_seven_equilibria_of_a_polynomial_game():
    # With x = cos t the replies compose to cos 6t, which is cos t at these angles.
    angles = 2 * np.pi * np.array([0, 1 / 5, 2 / 5, 1 / 7, 2 / 7, 3 / 7])
    found = chase([1, 0, 0], [1, 0, 0], quadratic=[2, 0, -1])
    # In the seventh, the first player is held at its upper bound.
    assert_exactly(found, [*np.cos(angles[:, None] * [1, 2]), [4, 31]])
    assert (np.diff(found.x[0]) > 0).all()


def test_a_flat_minimum_is_one_isolated_equilibrium():
    assert_exactly(chase([0, 0, 1], [0, 1, 0]), [[1, 1]], atol=1e-3)


def _flat(x, p):
    """Powers of the distance from a root, and a fourth power whose terms cancel there."""
    z = x[0] / p["unit"][0]
    gap, expanded = z - p["root"], jnp.polyval(jnp.array([1.0, -4, 6, -4, 1]), z)
    return p["power"] @ jnp.array([gap**4, gap**6, gap**8, (gap * (z + 1)) ** 4, expanded])


FLAT = gnep.Game(
    [
        gnep.Player(_flat),
        gnep.Player(lambda x, p: (x[1] / p["unit"][1] - x[0] / p["unit"][0] - 1) ** 2),
    ]
)


@pytest.mark.parametrize("unit", [(1, 1), (1e-6, 1e-6), (1e6, 1e6), (1e-4, 1e4)], ids=str)
@pytest.mark.parametrize(("power", "root"), [(0, 0), (1, 0), (1, 1), (2, 1), (3, 1), (4, 1)])
def test_flat_minima_are_returned_once_in_any_units(power, root, unit):
    args = {"unit": np.array(unit, float), "power": np.eye(5)[power], "root": float(root)}
    found = gnep.find_equilibria(FLAT, 32, args=args, radius=3 * args["unit"])
    expected = [[-1, 0], [1, 2]] if power == 3 else [[root, root + 1]]
    assert len(found) == len(expected) and found.isolated.all(), found
    np.testing.assert_allclose(found.flat / args["unit"], expected, atol=1e-3)


def test_a_gradient_that_rounds_to_zero_does_not_split_a_flat_minimum():
    for unit in 10 ** np.arange(5, 7, 0.25):
        args = {"unit": np.full(2, unit), "power": np.eye(5)[4], "root": 1.0}
        found = gnep.find_equilibria(FLAT, 32, args=args, radius=3 * args["unit"])
        assert len(found) == 1 and found.isolated.all(), found


def test_an_equilibrium_at_which_a_cost_vanishes_is_returned_once():
    game = gnep.Game(
        [
            gnep.Player(
                lambda x: (x[0] - 2) ** 2 * (x[1] - 4) ** 4, ineq=lambda x: x[0] + x[1] - 1
            ),
            gnep.Player(lambda x: (x[1] - 3) ** 2 * x[0] ** 4, ineq=lambda x: 2 * x[0] + x[1] - 2),
        ]
    )
    assert_exactly(gnep.find_equilibria(game), [[-2, 3], [0, 1], [1, 0], [2, -2]], atol=1e-3)


def test_a_flat_valley_is_a_continuum():
    found = chase([0, 1, 0], [0, 1, 0], lower=0.0, starts=32)
    np.testing.assert_allclose(found[found.isolated].flat, [[3, 3]], atol=1e-3)
    assert widest_gap(found[~found.isolated].x[0], 0, 1 + 1e-2) < 0.05


def _logit_profit(i, x, unit):
    prices = x[0] / unit
    shares = jax.nn.softmax(jnp.append(np.array([[3.8, 3.3], [2.4, 0.8]]) - 3 * prices, 0))
    return unit * shares[:-1].reshape(2, 2)[i] @ (prices[i] - 0.7)


LOGIT = gnep.Game([gnep.Group(2, _logit_profit, 2, maximize=True, domain=gnep.Box(0, jnp.inf))])


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_logit_market_has_one_equilibrium_and_no_plateau(unit):
    prices = np.ones((2, 2))
    for _ in range(200):
        weights = np.exp(np.array([[3.8, 3.3], [2.4, 0.8]]) - 3 * prices)
        profits = (weights * (prices - 0.7)).sum(axis=1) / (1 + weights.sum())
        prices = 0.7 + 1 / 3 + np.repeat(profits[:, None], 2, axis=1)
    found = gnep.find_equilibria(LOGIT, 64, args=unit, radius=20 * unit)
    assert_exactly(found, [unit * prices.ravel()], atol=1e-6 * unit)


def test_equilibria_that_were_hit_once_bring_a_warning():
    game = gnep.Game([gnep.Player(lambda x: jnp.cos(2 * jnp.pi * x[0]), domain=gnep.Box(0, 20))])
    with pytest.warns(UserWarning, match="More equilibria are probably left"):
        assert len(gnep.find_equilibria(game, 8)) < 20
    assert_exactly(gnep.find_equilibria(game), np.arange(20)[:, None] + 0.5)


def test_an_isolated_point_is_told_from_a_continuum():
    found = chase([0, 1, 0], [1, 0, 0], lower=0.0)
    np.testing.assert_allclose(found[found.isolated].flat, [[3, 3]], atol=1e-6)
    # The curve leaves the diagonal to second order, so the segment's end is known to √tol.
    assert widest_gap(found[~found.isolated].x[0], 0, 1 + 1e-3) < 0.05


def test_kkt_points_that_are_no_equilibria_are_dropped():
    # The first player flees from 1. That point and the near bound, 4, meet its KKT conditions too.
    assert_exactly(chase([0, 0, 1], [0, 0, 1], starts=32), [[-4, -4]])


@pytest.mark.parametrize("key", [None, 1, 2])
def test_the_segment_of_a11_is_covered(key, method):
    found = gnep.find_equilibria(written(A11, method), key=key)
    np.testing.assert_allclose(found.flat.sum(axis=1), 1, atol=1e-7)
    assert widest_gap(found.x[0], 0.5, 1) < 0.05
    assert not found.isolated.any() and found.complete == (method == "enumerated")
    multipliers = 2 * ([1, 0.5] - found.flat)
    np.testing.assert_allclose(found.multipliers.shared_ineq, multipliers, atol=1e-6)


@pytest.mark.parametrize("key", [None, 1, 2])
def test_the_segment_of_a8_is_covered(key, method):
    found = gnep.find_equilibria(written(gnep.problems.load("A.8").game, method), key=key)
    alpha = found.x[0]
    np.testing.assert_allclose(found.flat, np.stack([alpha, 1 - alpha, 1.5 * alpha], 1), atol=1e-6)
    assert widest_gap(alpha, 1 / 2, 2 / 3) < 0.05
    assert not found.isolated.any() and found.complete == (method == "enumerated")


def test_gaps_are_filled_from_a_few_starts(method):
    found = gnep.find_equilibria(written(A11, method), [[0, 0], [3, 1], [-2, 5]])
    assert widest_gap(found.x[0], 0.5, 1) < 0.05
    assert found.hits.max() <= 3 and (found.hits == 0).any()


def test_the_variational_equilibrium_is_isolated_among_its_kind(method):
    found = gnep.find_equilibria(written(A11, method), 40, variational=True)
    assert_exactly(found, [[0.75, 0.25]])
    assert found.hits.tolist() == [40]
    assert repr(found).startswith("1 equilibrium: 1 isolated, 0 not\n  [0] [0.75, 0.25]  hits 40\n")


def test_finding_nothing_gives_an_empty_batch(tmp_path):
    found = chase([0, 0, 1], [np.nan, 0, 0], starts=8)
    assert len(found) == 0 and not found and list(found) == []
    assert found.flat.shape == (0, 2) and "No equilibria found" in repr(found)
    found.save(tmp_path / "none.npz")
    assert gnep.load(tmp_path / "none.npz").to_dataframe().empty


def test_the_result_is_a_solution_that_is_stored_whole(tmp_path, method):
    found = gnep.find_equilibria(
        written(A11, method), 16, checkpoint=tmp_path / "run", chunk_size=5
    )
    found.save(tmp_path / "found.npz")
    resumed = gnep.find_equilibria(written(A11, method), 16, checkpoint=tmp_path / "run")
    for other in (gnep.load(tmp_path / "found.npz"), resumed, jax.jit(lambda same: same)(found)):
        jax.tree.map(np.testing.assert_array_equal, other, found)
    assert isinstance(found, gnep.Solution) and found[2].hits == found.hits[2]
    assert found.to_dataframe()["hits"].tolist() == found.hits.tolist()
    again = gnep.multistart(A11, found, variational=False)
    np.testing.assert_allclose(again.flat, found.flat, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: gnep.find_equilibria(A11, []), ValueError, "empty"),
        (lambda: gnep.find_equilibria(A11, 10**12), MemoryError, "fewer `starts`"),
        (lambda: gnep.find_equilibria(A11, distance=0), ValueError, "`distance`"),
        (lambda: gnep.find_equilibria("A.11"), TypeError, "`game`"),
        (jax.jit(lambda: gnep.find_equilibria(A11)), TypeError, "under jit"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()
