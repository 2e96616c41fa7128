"""Named blocks of variables, and groups whose members differ in size."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnep_jax as gnep

SHAPES = {"free": (), "box": (2, 2), "mix": 3, "disc": 2}
DOMAINS = {"free": None, "box": gnep.Box(0, [1, 2]), "mix": gnep.Simplex(), "disc": gnep.Ball()}
TARGET = {"free": -3.0, "box": [[5, 5], [-1, 1]], "mix": [1, 0.5, -1], "disc": [3, 4]}
NEAREST = {"free": -3.0, "box": [[1, 2], [0, 1]], "mix": [0.75, 0.25, 0], "disc": [0.6, 0.8]}


def distance(i, x):
    return sum(jnp.sum((x["g"][k][i] - np.array(TARGET[k])) ** 2) / 2 for k in SHAPES)


MIXED = gnep.Game({"g": gnep.Group(2, distance, SHAPES, domain=DOMAINS)})


def test_each_block_has_its_own_domain():
    sol = gnep.solve(MIXED)
    assert sol.converged and list(sol.x["g"]) == list(SHAPES)
    for name, nearest in NEAREST.items():
        assert_allclose(sol.x["g"][name], [nearest] * 2, atol=1e-8)
        pull = np.subtract(TARGET[name], nearest)
        assert_allclose(sol.multipliers.domain["g"][name], [pull] * 2, atol=1e-7)
    assert {"g[0].free", "g[1].box[1, 0]"} <= set(sol.to_dataframe())

    # With three members it is too wide for a small batch to be compiled.
    game = gnep.Game({"g": gnep.Group(3, lambda i, x: 0.0, SHAPES, domain=DOMAINS)})
    starts = gnep.multistart(game, 5, max_steps=0).x["g"]
    assert_allclose(starts["mix"].sum(axis=-1), 1)
    assert (np.linalg.norm(starts["disc"], axis=-1) <= 1).all() and (starts["box"] >= 0).all()


@pytest.mark.slow
def test_checks_see_every_block():
    assert gnep.verify(MIXED, {"g": NEAREST}, starts=2)
    for name, other in {"free": 0, "box": 0, "mix": [0, 0, 1], "disc": [0.8, 0.6]}.items():
        check = gnep.verify(MIXED, {"g": NEAREST | {name: other}}, starts=2)
        assert check.improves.all() and "{free: -3, box: [" in check.message
        assert_allclose(check.better_move["g"][name][1], NEAREST[name], atol=1e-5)
    active = gnep.diagnose(MIXED, gnep.solve(MIXED)).active[1]
    assert {"lower.box[1, 0]", "upper.box[0, 1]", "lower.mix[2]", "boundary"} <= set(active)


@pytest.mark.parametrize("named", [True, False])
def test_points_by_name_round_trip(named):
    def digest(x):
        """A number that changes if any two variables change places."""
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
        return flat @ np.arange(len(flat))

    players = [
        gnep.Player(digest, {"b": (), "a": (2, 3)}),
        gnep.Group(3, lambda i, x: 0.0, {"p": (), "q": 2}, sizes=[2, 1, 3]),
        gnep.Group(2, lambda i, x: 0.0, {"z": 2}),
        gnep.Complementarity(lambda x: jnp.ones(2), 2),
    ]
    game = gnep.Game(dict(zip("stuv", players, strict=True)) if named else players)
    batch = np.random.default_rng(0).random((5, 7 + 18 + 4 + 2))
    options = {"solver": gnep.HALA(rescue=False), "max_steps": 0}
    sol = gnep.solve(game, game.unflatten(batch[0]), **options)
    assert_array_equal(sol.flat, batch[0])
    assert_allclose(sol.objectives["s" if named else 0], digest(game.unflatten(batch[0])))
    sols = gnep.multistart(game, game.unflatten(batch), **options)
    assert_array_equal(sols.flat, batch)
    sols = gnep.multistart(game, batch, tol=1e30, **options)  # a table blanks a failed solve
    variables = sols.to_dataframe().iloc[:, : game.size]
    assert_array_equal(variables, batch)
    assert not any(name.endswith("_") for name in variables)  # the mark of a clash


def test_labels_name_the_blocks():
    pair = gnep.Game([gnep.Player(lambda x: 0.0, {"a": (), "b": ()})])
    assert gnep.solve(pair, (pd.Series({"b": 2, "a": 1}),), max_steps=0).flat.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shape": {}}, "Name each block"),
        ({"shape": {"a": -1}}, "shape of block 'a' of group 'g'"),
        ({"shape": {"a": 1, "b": 1}, "domain": {"a": None}}, "None for a block that is free"),
        ({"domain": {"a": gnep.Box()}}, "has no named blocks"),
        ({"shape": {"a": 3}, "domain": gnep.Box([0] * 4)}, "bound of block 'a' of group 'g'"),
        ({"sizes": [1, 2, 3]}, "one for each of its 2 members"),
        ({"sizes": [1, 0]}, "`sizes` of group 'g' must be a whole number"),
        ({"sizes": [1, 2], "domain": gnep.Ball()}, "only a gnep.Box or a gnep.Simplex"),
    ],
)
def test_faulty_shapes_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gnep.Game({"g": gnep.Group(2, abs, **options)})


def test_faulty_starts_name_the_block():
    with pytest.raises(ValueError, match=r"keys \['free'\], but its blocks are"):
        gnep.solve(MIXED, {"g": {"free": 0}})
    with pytest.raises(ValueError, match=r"block 'mix' of group 'g' has shape \(2,\)"):
        gnep.solve(MIXED, {"g": NEAREST | {"mix": [1, 0]}})


def logit_market(sizes):
    rng, owner = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    quality, cost, traces = rng.normal(size=len(owner)), rng.uniform(1, 2, len(owner)), []

    def profit(i, x, alpha):
        traces.append(i)
        appeal = jnp.exp(quality - alpha * x["price"])
        return jnp.sum((x["price"] - cost) * appeal * (owner == i)) / (1 + appeal.sum())

    def prices(alpha):
        """Each firm has one markup, 1 / (alpha (1 - its share))."""
        price = cost
        for _ in range(500):
            appeal = np.exp(quality - alpha * price)
            price = cost + 1 / (
                alpha * (1 - np.bincount(owner, appeal)[owner] / (1 + appeal.sum()))
            )
        return price

    firms = gnep.Group(len(sizes), profit, sizes=sizes, maximize=True, domain=gnep.Box(cost))
    return gnep.Game({"price": firms}), prices, traces


def test_twenty_firms_of_1_to_35_products_are_one_group(tmp_path):
    sizes = np.array([1, 35, 2, 3, 8, 1, 5, 13, 4, 2, 21, 6, 1, 9, 3, 7, 12, 2, 10, 5])
    game, prices, traces = logit_market(sizes)
    sol = gnep.solve(game, args=1.5)
    assert sol.converged and game.size == sol.flat.size == 150 and len(traces) == 1
    assert_allclose(sol.x["price"], prices(1.5))
    assert sol.objectives["price"].shape == (20,)

    sol.save(tmp_path / "prices.npz")
    assert jax.tree.structure(gnep.load(tmp_path / "prices.npz")) == jax.tree.structure(sol)
    assert json.loads(np.load(tmp_path / "prices.npz")["header"].tobytes())["version"] == 2


@pytest.mark.slow
def test_every_function_takes_members_of_unequal_size():
    game, prices, _ = logit_market([1, 4, 2])
    sols = gnep.sweep(game, np.array([1.5, 2.0]), x0=2.0)
    assert_allclose(sols.flat, [prices(1.5), prices(2.0)])
    slope = jax.jacfwd(lambda alpha: gnep.solve(game, 2.0, args=alpha).flat)(1.5)
    assert_allclose(slope, (prices(1.50001) - prices(1.49999)) / 2e-5, rtol=1e-6)
    assert gnep.verify(game, sols[0], args=1.5)
    check = gnep.verify(game, sols.flat[0] + 0.5 * (np.arange(7) == 6), args=1.5)
    assert "member 2 of group 'price' gains" in check.message
    assert_allclose(check.better_move["price"][5:], prices(1.5)[5:], atol=1e-5)
    assert gnep.diagnose(game, sols[0], args=1.5).licq.all()


@pytest.mark.slow
def test_members_of_unequal_size_need_no_dense_matrix():
    game, prices, _ = logit_market([1, 4, 2])
    krylov = gnep.solve(game, 2.0, args=1.5, solver=gnep.HALA(linear_solver="krylov"))
    assert_allclose(krylov.flat, prices(1.5))


def test_members_of_unequal_size_with_blocks_simplices_and_constraints():
    owner, target = np.array([0, 0, 0, 1, 2, 2]), np.array([1, 0.5, -1, 7, 1, 2])

    def cost(i, x):
        return jnp.sum((owner == i) * ((x[0]["mix"] - target) ** 2 + (x[0]["q"] - 3) ** 2)) / 2

    domain = {"mix": gnep.Simplex([1, 2, 3]), "q": gnep.Box(0, [9, 2, 9])}
    group = gnep.Group(
        3,
        cost,
        {"mix": (), "q": ()},
        sizes=[3, 1, 2],
        domain=domain,
        ineq=lambda i, x: x[0]["q"] @ (owner == i) - 5,
    )
    game = gnep.Game([group])
    sol = gnep.solve(game)
    assert_allclose(sol.x[0]["mix"], [0.75, 0.25, 0, 2, 1, 2], atol=1e-8)
    assert_allclose(sol.x[0]["q"], [5 / 3] * 3 + [2, 2.5, 2.5])
    assert_allclose(sol.multipliers.ineq[0], [4 / 3, 0, 0.5], atol=1e-8)
    assert_allclose(sol.multipliers.domain[0]["mix"], target - sol.x[0]["mix"], atol=1e-8)
    # With four numbers in each `q` it is too wide for a small batch to be compiled.
    domain, shape = {"mix": domain["mix"], "q": None}, {"mix": (), "q": 4}
    wide = gnep.Game([gnep.Group(3, lambda i, x: 0.0, shape, sizes=[3, 1, 2], domain=domain)])
    for mix in gnep.multistart(wide, 2, max_steps=0).x[0]["mix"]:
        assert_allclose(np.bincount(owner, mix), [1, 2, 3])
        assert mix.min() > 0


def test_files_without_new_entries_keep_version_1(tmp_path):
    gnep.load(Path(__file__).parents[1] / "data" / "solutions-v1.npz").save(tmp_path / "again.npz")
    assert json.loads(np.load(tmp_path / "again.npz")["header"].tobytes())["version"] == 1


def test_an_aggregative_total_has_the_players_blocks():
    def profit(i, own, total):
        return own["a"] * (8 - total["a"]) + own["b"] @ (4 - total["b"])

    game = gnep.AggregativeGame([gnep.Group(3, profit, {"a": (), "b": 2}, maximize=True)])
    assert_allclose(gnep.solve(game).flat, [2, 1, 1] * 3)
