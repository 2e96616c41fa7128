"""Input is read as it was meant, or refused with its cause."""

import dataclasses
import threading
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gnep_jax as gnep
from gnep_jax import Agent, Box, Game, Group, Player
from tests.batch import files


def stopped(game, args=None, x0=0, **options):
    """A solve that reads its input and accepts its start."""
    solver = gnep.HALA(rescue=False)
    return gnep.solve(game, x0, args=args, solver=solver, tol=1e30, max_steps=0, **options)


def cost_at_zero(game, args=None, **options):
    return float(stopped(game, args, **options).objectives[0])


@dataclasses.dataclass
class Market:
    demand: object


class Slotted:
    __slots__ = ("demand", "lock")

    def __init__(self, demand):
        self.demand, self.lock = demand, threading.Lock()


@pytest.mark.parametrize(
    "make",
    [
        Market,
        Slotted,
        lambda demand: types.SimpleNamespace(demand=demand, rule=lambda: None),
        lambda demand: type("Settings", (), {"demand": demand}),
    ],
)
def test_an_object_in_args_is_read_again_after_an_edit(make, compilations):
    game, market = Game([Player(lambda x, p: x[0] + np.sum(p["m"].demand))]), make(1.0)
    assert cost_at_zero(game, {"m": market}) == 1
    compilations.clear()
    assert cost_at_zero(game, {"m": market}) == 1 and not compilations
    market.demand = np.array([2.0, 3.0])
    assert cost_at_zero(game, {"m": market}) == 5
    market.demand[0] = 4
    assert cost_at_zero(game, {"m": market}) == 7


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("shape", [(), 2])
def test_no_trace_keeps_a_view_of_an_array(x64, shape):
    data = np.ones(shape)
    with jax.enable_x64(x64):
        game = Game([Player(lambda x, p: jnp.mean(x[0] + p.demand))])
        assert cost_at_zero(game, Market(data)) == 1
        data[...] = 5
        assert cost_at_zero(game, Market(data)) == 5
        jitted = Game([Player(jax.jit(lambda x: jnp.mean(x[0] + data)))])
        stopped(jitted)
        data[...] = 7
        assert cost_at_zero(jitted) == 5


def test_a_random_key_may_be_in_args():
    game, key = Game([Player(lambda x, key: x[0] + jax.random.uniform(key))]), jax.random.key(1)
    assert cost_at_zero(game, key) == jax.random.uniform(key)


def test_an_edit_that_no_function_reads_compiles_nothing(compilations):
    game, market = Game([Player(lambda x, p: x[0] + p.demand)]), Market(1.0)
    stopped(game, market)
    market.log = ["solved"]
    compilations.clear()
    assert cost_at_zero(game, market) == 1
    # The objective is read again, and nothing else.
    assert len(compilations) <= 2 and not any("backend" in event for event in compilations)


def test_arrays_are_copied_before_a_call_returns(tmp_path):
    game, data, weights = Game([Player(lambda x, p: p @ x[0], 2)]), np.ones(2), np.ones(1)
    start = np.ones(2)
    sol = stopped(game, data, start, weights=weights)
    data[:], weights[:], start[:] = 2, 2, 2
    assert sol.objectives[0] == 2 and sol.flat.tolist() == [1, 1]
    sol.save(tmp_path / "sol.npz")
    assert files.read(tmp_path / "sol.npz")[1]["weights"].tolist() == [1]


@pytest.mark.parametrize("size", [(), 1, 3000])
def test_closed_over_values_are_read_once(size):
    data = {"level": 1.0 if size == () else np.ones(size)}
    upper = np.array([3.0])
    game = Game(
        [Player(lambda x, p: x[0][0] + p + jnp.mean(2 * data["level"]), 1, domain=Box(0, upper))]
    )
    assert cost_at_zero(game, 0.0) == 2
    data["level"] *= 5
    upper[0] = 4
    for args, variational in [(0, True), (0.0, False)]:
        with pytest.warns(UserWarning, match="player 0.*keeps the first value"):
            assert cost_at_zero(game, args, variational=variational) == 2
        assert stopped(game, args, 9, variational=variational).flat == 3


def test_an_edit_that_cannot_be_undone_is_refused():
    power = [2]
    game = Game({"mill": Player(lambda x, p: (x["mill"] - p) ** power[0])})
    stopped(game, 1.0)
    stopped(game, 1.0, variational=False)
    power[0] = 4
    with pytest.raises(ValueError, match=r"'mill'.*changed since.*new Game"):
        stopped(game, 1)


def test_each_function_in_args_reads_its_own_closure():
    game = Game([Player(lambda x, f: x[0] + f())])
    assert [cost_at_zero(game, lambda: level) for level in (1.0, 2.0)] == [1, 2]  # noqa: B023


PLANTS = Game(
    {name: Player(lambda x, name=name: (x[name] - 5) ** 2) for name in ("hydro", "gas")},
    shared_ineq=lambda x, cap: x["hydro"] + x["gas"] - jnp.sum(cap),
)
BACKWARDS = pd.Series({"gas": 3.0, "hydro": 1.0})


def test_labels_that_name_the_players_are_followed():
    np.testing.assert_allclose(gnep.solve(PLANTS, args=6.0, weights=BACKWARDS).flat, [2, 4])
    assert gnep.solve(PLANTS, BACKWARDS, args=6.0, max_steps=0).flat.tolist() == [1, 3]
    # It is too wide for a small batch to be compiled.
    names, values = [f"plant {k}" for k in range(25)], np.arange(25.0)
    wide = Game(dict.fromkeys(names, Player(lambda x: 0.0)))
    backwards = pd.Series(values, names)[::-1]
    table = pd.DataFrame([backwards, 2 * backwards])
    for batch in (table, table.T, [backwards, 2 * backwards]):
        np.testing.assert_array_equal(gnep.multistart(wide, batch).flat, [values, 2 * values])
    game = Game({"a": Player(lambda x, p: p[0], 2), "b": Player(lambda x, p: p[1])})
    in_order = pd.Series({"a": 1.0, "b": 3.0})
    sol = stopped(game, in_order, pd.Series({"b": 3, "a[1]": 2, "a[0]": 1}))
    assert sol.flat.tolist() == [1, 2, 3] and sol.objectives == {"a": 1, "b": 3}
    assert stopped(game, in_order, pd.Series({"b": 3, "a": 1})).flat.tolist() == [1, 1, 3]


READS_CAP = Game([Player(lambda x, p: x[0] + p["cap"].sum())])
MASKED = np.ma.array([1.0, 2.0], mask=[False, True])
XY = pd.Series({"x": 1.0, "y": 2.0})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gnep.solve(PLANTS, args=BACKWARDS), "players' order.*to_dict"),
        (lambda: gnep.verify(PLANTS, 0, args=BACKWARDS), "players' order"),
        (lambda: gnep.solve(PLANTS, args=BACKWARDS.to_frame("cap")), "players' order"),
        (lambda: gnep.solve(PLANTS, pd.Series({"gas": 1, "coal": 1}), args=1), "`x0` is labelled"),
        (lambda: gnep.sweep(READS_CAP, {"cap": XY, "b": XY[::-1]}), "different orders"),
        (lambda: gnep.solve(READS_CAP, args=pd.Series({"cap": 1.0})), "to_dict"),
        (lambda: gnep.solve(PLANTS, args=MASKED), "`args` has masked.*filled"),
        (lambda: gnep.sweep(PLANTS, MASKED), "`args` has masked"),
        (lambda: gnep.solve(PLANTS, MASKED, args=1), "`x0` has masked"),
        (lambda: gnep.multistart(PLANTS, [MASKED], args=1), "masked"),
        (lambda: Game([Player(sum, 2, domain=Box(MASKED))]), "bound of player 0 has masked"),
        (
            lambda: gnep.sweep(READS_CAP, pd.DataFrame({"a": [1, 2], "cap": ["1,5", "2"]})),
            "(?s)player 0.*column 'cap'.*to_numeric",
        ),
        (
            lambda: gnep.QuadraticGame([1], [[[1]]], [[0]], shared_eq=([1], np.inf)),
            "b in `shared_eq`.*finite",
        ),
    ],
)
def test_what_would_be_misread_is_refused(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_table_with_labels_and_numbers_held_as_objects():
    table = pd.DataFrame({"name": ["a", "b"], "cap": np.array([1, 2.5], object)})
    assert cost_at_zero(READS_CAP, table) == 3.5
    assert gnep.sweep(READS_CAP, table, in_axes={"cap": 0}, max_steps=0).flat.shape == (2, 1)


@pytest.mark.parametrize(
    "large", [3 * 10**9, np.array([3 * 10**9]), pd.Series([3 * 10**9]), 10**20]
)
def test_a_large_integer_does_not_wrap_around(large):
    game = Game([Player(lambda x, p: x[0] + p.sum())])
    with jax.enable_x64(False), pytest.warns(UserWarning, match="`args` holds an integer too"):
        assert cost_at_zero(game, large) == pytest.approx(float(np.sum(large)))


def tracker(read, terminal=None):
    agent = Agent(
        lambda t, z, u: z + u,
        lambda t, z, u, data: u[0] @ u[0] + (z[0][0] - read(t, data)) ** 2,
        [0.0],
        control_size=1,
        terminal_cost=terminal,
    )
    return gnep.TrajectoryGame([agent], 4, time_varying=True)


@pytest.mark.parametrize(
    ("read", "needs"),
    [
        (lambda t, data: data[t], 4),
        (lambda t, data: data[t + 1], 5),
        (lambda t, data: data[t // 2], 2),
        (lambda t, data: data[t % 3], 3),
        (lambda t, data: data[jnp.minimum(t, 1)], 2),
        (lambda t, data: jnp.where(t < 3, data[t], 0), 3),
        (lambda t, data: (t < 2) * data[t], 2),
        (lambda t, data: jnp.stack([data, data])[1, t], 4),
        (lambda t, data: jax.lax.dynamic_slice(data, (t,), (2,)).sum(), 5),
    ],
)
def test_data_must_last_for_the_horizon(read, needs):
    game = tracker(read)
    stopped(game, np.ones(needs))
    with pytest.raises(ValueError, match=f"`stage_cost` of agent 0.*length {needs - 1} at time"):
        stopped(game, np.ones(needs - 1))


def test_data_must_last_for_the_terminal_cost_and_for_replanning():
    with pytest.raises(ValueError, match=r"`terminal_cost`.*at time 4"):
        stopped(tracker(lambda t, data: data[t], lambda t, z, data: data[t] * z[0][0]), np.ones(4))
    with pytest.raises(ValueError, match="at time 5, and time runs to 5"):
        tracker(lambda t, data: data[t]).receding_horizon(3, args=np.ones(5))


def test_an_infinite_limit_means_none():
    game = Game(
        [
            Group(
                2,
                lambda i, x, p: (x[0][i] - p["wish"]) ** 2,
                ineq=lambda i, x, p: x[0][i] - p["own"][i],
            )
        ],
        shared_ineq=lambda x, p: x[0].sum() - p["all"],
    )
    args = {"wish": 2.0, "own": np.array([1.0, np.inf]), "all": np.inf}
    sol = gnep.solve(game, args=args)
    assert sol.converged and gnep.verify(game, sol, args=args).is_equilibrium
    np.testing.assert_allclose(sol.flat, [1, 2], atol=1e-7)
    np.testing.assert_allclose(sol.multipliers.ineq[0], [2, 0], atol=1e-7)
    slopes = jax.grad(lambda p: gnep.solve(game, args=p).flat.sum())(args)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(slopes)), [0, 1, 0, 1], atol=1e-7)
    game = gnep.QuadraticGame([1], [[[2]]], [[-4]], shared_ineq=([[1], [1]], [np.inf, 1]))
    np.testing.assert_allclose(gnep.solve(game).flat, [1], atol=1e-7)


@jax.custom_vjp
def sinh(t):
    return jnp.sinh(t)


sinh.defvjp(lambda t: (sinh(t), t), lambda t, cotangent: (cotangent * jnp.cosh(t),))


def test_a_custom_vjp_function_is_solved_verified_and_differentiated():
    game = Game([Player(lambda x, level: (sinh(x[0]) - level) ** 2)])
    sol = gnep.solve(game, args=1.0)
    np.testing.assert_allclose(sol.flat, np.arcsinh(1))
    assert gnep.verify(game, sol, args=1.0).is_equilibrium
    slope = jax.grad(lambda level: gnep.solve(game, args=level).x[0])(1.0)
    np.testing.assert_allclose(slope, 0.5**0.5)


def test_a_custom_vjp_rule_that_cannot_be_differentiated_is_named():
    opaque = jax.custom_vjp(jnp.sinh)
    opaque.defvjp(lambda t: (opaque(t), t), lambda t, g: (jax.pure_callback(np.multiply, t, g, t),))
    with pytest.raises(ValueError, match=r"'mill'.*custom_jvp"):
        stopped(Game({"mill": Player(lambda x: opaque(x["mill"]))}))


def test_strict_promotion_is_no_obstacle_to_building_a_game():
    game = tracker(lambda t, data: data[t] * t)
    with jax.numpy_dtype_promotion("strict"), warnings.catch_warnings():
        warnings.simplefilter("error")
        stopped(game, np.arange(4))
        assert game.states(game.rollout(1))[0].ravel().tolist() == [0, 1, 2, 3, 4]
