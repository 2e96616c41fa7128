"""Writing a game: every form of input, and an early, named error for each mistake."""

import collections
import math
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player
from gnep_jax._kkt import memory
from gnep_jax._kkt.system import System
from gnep_jax._kkt.tracing import trace
from gnep_jax._linear.dense import Dense

Limits = collections.namedtuple("Limits", "low high")
NAMED = Game(
    {
        "zoe": Player(
            lambda x: jnp.sum((x["zoe"] - 2) ** 2),
            (1, 2),
            ineq=lambda x: {
                "top": x["zoe"] - jnp.array([[1.0, 3]]),
                "pair": Limits(-x["zoe"][0, 0], 0.0 - 1),
            },
        ),
        "adam": Group(
            3,
            lambda i, x: x["adam"][i] * (8 - x["adam"][i]),
            maximize=True,
            domain=Box(0, [1, 2, 9]),
        ),
    }
)


def square(x):
    return jnp.sum(x["b"] ** 2)


def with_b(b=None, **shared):
    return Game({"a": Player(lambda x: x["a"] ** 2), "b": b or Player(square, 2)}, **shared)


def test_results_come_by_name_in_the_order_written():
    sol = gnep.solve(NAMED)
    assert list(sol.x) == ["zoe", "adam"]
    np.testing.assert_allclose(sol.flat, [1, 2, 1, 2, 4], atol=1e-8)
    np.testing.assert_allclose(sol.objectives["adam"], [7, 12, 16])
    np.testing.assert_allclose(sol.multipliers.ineq["zoe"]["top"], [[2, 0]], atol=1e-7)
    np.testing.assert_allclose(sol.multipliers.domain["adam"], [6, 4, 0], atol=1e-7)
    assert sol.multipliers.ineq["zoe"]["pair"] == {"low": 0, "high": 0}
    assert sol.multipliers.ineq["adam"] is sol.multipliers.shared_eq is sol.history is None
    assert repr(sol).splitlines()[1:3] == ["  zoe = [1, 2] shape (1, 2)", "  adam = [1, 2, 4]"]
    assert repr(pickle.loads(pickle.dumps(sol))) == repr(sol)


@pytest.mark.parametrize(
    "start",
    [
        1,
        1.0,
        np.int8(1),
        [1] * 5,
        np.ones(5, int),
        jnp.ones(5, "float32"),
        {"adam": [1, 1, 1], "zoe": 1},
        ([[1, 1]], 1),
    ],
    ids=str,
)
def test_every_form_of_a_point_serves(start):
    np.testing.assert_array_equal(NAMED._variable_layout.flatten(start, "x"), np.ones(5))
    assert gnep.solve(NAMED, start).converged


def test_args_reach_only_required_parameters_and_may_hold_anything():
    game = Game(
        [
            Player(lambda x, v=3: (x[0] - v) ** 2),
            Player(lambda x, p: p["f"](x[1] - p["data"][p["k"]]) * len(p["s"])),
        ]
    )
    args = {"f": jnp.square, "data": np.array([5.0, 6.0]), "k": 1, "s": "text"}
    np.testing.assert_allclose(gnep.solve(game, args=args).flat, [3, 6])


BAD_GAMES = {
    "non-scalar": (
        lambda: with_b(Player(lambda x: x["b"], 2)),
        r"objective of player 'b'.*scalar.*\(2,\)",
    ),
    "no return": (lambda: with_b(Player(lambda x: None)), "objective of player 'b'.*None"),
    "no players": (lambda: Game([]), "no players"),
    "bare player": (lambda: Game(Player(square)), r"Game\(\[player\]\)"),
    "bare function": (lambda: Game([square]), "Player 0.*gnep.Player"),
    "empty box": (
        lambda: with_b(Player(square, 2, domain=Box([0, 3], 2))),
        "player 'b'.*lower bound 3.*2",
    ),
    "NaN bound": (
        lambda: with_b(Player(square, domain=Box(np.nan))),
        "lower bound of player 'b'.*NaN",
    ),
    "bound shape": (
        lambda: with_b(Player(square, 2, domain=Box([0, 0, 0]))),
        r"player 'b' has shape \(3,\)",
    ),
    "tuple domain": (
        lambda: with_b(Player(square, domain=(0, 1))),
        "domain of player 'b'.*gnep.Box",
    ),
    "radius": (
        lambda: with_b(Player(square, 2, domain=gnep.Ball(0, -1))),
        "radius of player 'b'.*positive",
    ),
    "shape": (lambda: with_b(Player(square, 0)), "shape of player 'b'"),
    "count": (lambda: with_b(Group(0, square)), "count of group 'b'"),
    "missing args": (
        lambda: with_b(Player(lambda x, p: p)),
        "objective of player 'b' takes `args`",
    ),
    "no index": (lambda: with_b(Group(2, square)), r"group 'b'.*f\(i, x\)"),
    "NumPy": (lambda: with_b(Player(lambda x: np.exp(x["b"]))), "player 'b'.*NumPy.*jax.numpy"),
    "math": (lambda: with_b(shared_eq=lambda x: math.exp(x["a"])), "`shared_eq`.*jax.numpy"),
    "if": (
        lambda: with_b(Player(square, ineq=lambda x: 1 if x["b"] > 0 else 0)),
        "`ineq` of player 'b'.*jnp.where",
    ),
    "comparison": (lambda: with_b(shared_ineq=lambda x: x["a"] <= 1), "`shared_ineq`.*`a - b`"),
    "wrong key": (lambda: with_b(Player(lambda x: x["c"])), "player 'b' raised KeyError"),
    "projection": (
        lambda: with_b(Player(square, 2, domain=gnep.Projection(jnp.sum))),
        "projection of player 'b'",
    ),
}


@pytest.mark.parametrize("name", BAD_GAMES)
def test_a_bad_game_fails_before_solving(name):
    build, words = BAD_GAMES[name]
    with pytest.raises((ValueError, TypeError), match=words):
        gnep.solve(build())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": np.zeros(4)}, r"`x0` has shape \(4,\).*3 values"),
        ({"x0": {"a": 0, "b": [1, 2, 3]}}, "`x0` of player 'b' has shape"),
        ({"x0": {"a": 0}}, "keys"),
        ({"x0": [0, 0, np.nan]}, "NaN.*player 'b'"),
        ({"x0": "zero"}, "`x0` must hold real numbers"),
        ({"weights": [1, 0]}, "positive.*player 'b'"),
        ({"weights": [1, 1, 1]}, "`weights` has shape"),
        ({"weights": [1, 1], "variational": False}, "Drop one"),
        ({"args": 1.0}, "no function of the game takes it"),
        ({"tol": 0}, "`tol`"),
        ({"max_steps": -1}, "`max_steps`"),
        ({"solver": gnep.HALA}, "parentheses"),
        ({"solver": gnep.HALA(linear_solver="banded")}, "TrajectoryGame"),
        ({"solver": gnep.SALA(initial_penalty=[1, 2, 3])}, "`initial_penalty` has 3 values"),
    ],
    ids=str,
)
def test_a_bad_argument_fails_before_solving(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gnep.solve(with_b(), **options)


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    assert gnep.__version__ == project["project"]["version"]


def test_solver_settings_are_checked_and_immutable():
    with pytest.raises(ValueError, match="`progress_ratio` must be above 0 and below 1"):
        gnep.HALA.paper(progress_ratio=1)
    with pytest.raises(AttributeError):
        gnep.HALA().finish = False


def test_importing_changes_no_setting_and_float32_is_mentioned_once():
    script = (
        "import jax; before = dict(jax.config.values); import gnep_jax as gnep\n"
        "assert dict(jax.config.values) == before\n"
        "game = gnep.Game([gnep.Player(lambda x: (x[0] - 1) ** 2)])\n"
        "assert gnep.solve(game).converged\nassert gnep.solve(game, 3).converged"
    )
    result = subprocess.run(
        [sys.executable, "-Walways", "-c", script], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("jax_enable_x64") == 1


RNG = np.random.default_rng(0)
SQUARE, WIDE, LINKS = (
    jnp.asarray(a)
    for a in (RNG.normal(size=(4, 4)), RNG.normal(size=(3, 3)), RNG.integers(4, size=(4, 3)))
)
MEMBER_COSTS = {
    "own row and sums": lambda i, z: z[i] @ z.sum(0) + jnp.sum(z**2) * z[i, 1],
    "other rows": lambda i, z: z[i - 1] @ z[(i + 1) % 4] * z[0, 0] * z[-1, 2] + z[i, 0] ** 3,
    "neighbours": lambda i, z: (
        jnp.sum(jnp.sin(z)[LINKS[i]] * z[i][None]) + z.take(i, axis=0)[0] ** 2
    ),
    "columns": lambda i, z: z[:, 0].mean() * z[:, 1:].sum(1)[i] + z[::2].sum() ** 2,
    "products": lambda i, z: SQUARE[i] @ z @ z[i] + (z @ WIDE)[i, 0] ** 2 + (SQUARE @ z)[i, 1] ** 2,
    "self products": lambda i, z: (
        (z.T @ z).sum() + (z @ z.T)[i].sum() + jnp.einsum("ij,ij->i", z, z)[i] ** 2
    ),
    "mixed contraction": lambda i, z: jnp.sum((z[:, 0] @ z) ** 2) + jnp.sum(z @ z[:3]),
    "reshapes": lambda i, z: (
        z.ravel()[3 * i] * z.T[1, i]
        + jnp.cumsum(z[:, :, None], 1)[i].prod()
        + jnp.cumsum(z, 0)[i, 0] ** 2
    ),
    "all pairs": lambda i, z: jnp.exp(-jnp.sum((z[:, None] - z[None]) ** 2, -1))[i].sum(),
    "shares": lambda i, z: (
        jax.nn.softmax(z, 0)[i, 0] + jax.nn.softplus(z - z.mean(0)[None])[i, 1] + z.max(0)[1] ** 2
    ),
    "updates": lambda i, z: (
        z.at[i].set(1).sum() * z[i, 0]
        + jnp.hstack([z, z**2])[i].sum() ** 2
        + jnp.roll(z, 1, 0)[i, 0] * z[i, 0]
    ),
    "curves": lambda i, z: (
        jnp.log2(5 + z).sum() * jnp.polyval(np.arange(3.0), z)[i, 0]
        + jax.scipy.special.ndtr(z).sum() * jnp.polyval(z[i], z).sum() / 100
    ),
    "masks": lambda i, z: (
        jnp.where(jnp.arange(4)[:, None] == i, 0, z).sum() * jnp.where(z > 0, z, -z)[i, 0]
    ),
}


@pytest.mark.parametrize("name", MEMBER_COSTS)
def test_a_groups_derivatives_are_those_of_plain_autodiff(name):
    cost, z = MEMBER_COSTS[name], np.random.default_rng(1).normal(size=12)
    traced_game, parameters = trace(Game([Group(4, lambda i, x: cost(i, x[0]), 3)]))

    def plain(z):
        return jax.vmap(lambda i: jax.grad(cost, 1)(i, z.reshape(4, 3))[i])(jnp.arange(4)).ravel()

    @jax.jit
    def both(z):
        linear = Dense(System(traced_game, parameters), z, jnp.zeros(0))
        return (linear.values.gradient, linear.curvature.T), (plain(z), jax.jacfwd(plain)(z))

    for ours, theirs in zip(*both(z), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


CURVES = {"log2": jnp.log2, "tanh": jnp.tanh}
if hasattr(jax.lax, "polynomial"):  # older JAX writes it as a loop
    CURVES["polyval"] = lambda z: jnp.polyval(np.ones(3), z)


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_a_sum_of_curves_costs_each_member_one_term(curve):
    count = 300
    system = System(*trace(Game([Group(count, lambda i, x: x[0][i] * curve(x[0]).sum())])))
    closed = jax.make_jaxpr(lambda x: system.evaluate(x, jnp.zeros(0)))(np.ones(count))
    assert memory.widest(closed.jaxpr) <= 2 * count


def test_a_groups_program_does_not_grow_and_its_arrays_stay_in_budget():
    def program(count, cost, linear_solver="auto"):
        game, solver = Game([Group(count, cost)]), gnep.HALA(linear_solver=linear_solver)
        return jax.make_jaxpr(lambda x: gnep.solve(game, x, solver=solver).flat)(np.ones(count))

    def cournot(i, x):
        return x[0][i] * (x[0].sum() - 1)

    def ranked(i, x):
        return x[0][i] * jnp.cumsum(x[0])[i]

    for way in ("dense", "sparse"):
        few, many = (len(str(program(count, cournot, way)).splitlines()) for count in (200, 2000))
        assert many <= few * 1.02
    assert memory.widest(program(2000, ranked).jaxpr) <= memory.BUDGET
