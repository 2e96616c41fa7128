"""Writing a game: every form of input, and an early, named error for each mistake."""

import collections
import math
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player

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
    np.testing.assert_array_equal(gnep.solve(NAMED, start, max_steps=0).flat, np.ones(5))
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
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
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
