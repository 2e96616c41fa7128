"""JAX keeps its conversion of a NumPy array while any program holds it. No game may get that."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Agent, Box, Game, Group, Player
from gnep_jax._common.arithmetic import standard

pytestmark = pytest.mark.filterwarnings("error", "ignore:gnep_jax is working in float32")


def held(array, x64=False):
    """A program of the user's own, such as one for a plot, that reads `array`."""
    with jax.enable_x64(x64):
        return jax.make_jaxpr(lambda x: x * array)(1.0)


def with_own_rule(target):
    @jax.custom_jvp
    def cost(own):
        return jnp.sum((own - target) ** 2)

    cost.defjvp(lambda own, move: (cost(*own), 2 * (own[0] - target) @ move[0]))
    return Game([Player(lambda x: cost(x[0]), 2)])


def by_a_gradient(target):
    square = jax.grad(lambda z: z @ z)
    return Game([Player(lambda x: x[0] @ x[0] - square(target) @ x[0], 2)])


def in_a_loop(target):
    def cost(x):
        return jax.lax.scan(
            lambda total, _: (total + (x[0] - target) ** 2, None), 0 * x[0], None, 2
        )

    return Game([Player(lambda x: cost(x)[0].sum(), 2)])


# The equilibrium of each is `target`.
GAMES = {
    "operand": lambda target: Game([Player(lambda x: jnp.sum((x[0] - target) ** 2), 2)]),
    "indexed": lambda target: Game(
        [Group(2, lambda i, x: (x[0][i] - jnp.asarray(target)[i]) ** 2)]
    ),
    "constraint": lambda target: Game(
        [Player(lambda x: -x[0].sum(), 2)], shared_ineq=lambda x: x[0] - target
    ),
    "bound": lambda target: Game([Player(lambda x: x[0].sum(), 2, domain=Box(target))]),
    "rule": with_own_rule,
    "gradient": by_a_gradient,
    "loop": in_a_loop,
}


@pytest.mark.parametrize("build", GAMES.values(), ids=GAMES)
def test_a_new_game_reads_an_array_that_was_edited_in_place(build):
    target = np.array([1.0, 2.0])
    _program = held(target)
    target[:] = 5, 6
    with jax.enable_x64(False):
        sol = gnep.solve(build(target))
    assert sol.converged
    np.testing.assert_allclose(sol.flat, [5, 6], rtol=1e-4)


@pytest.mark.parametrize("build", GAMES.values(), ids=GAMES)
def test_float64_gets_every_digit_of_an_array_that_float32_has_read(build):
    target = np.array([1 / 3, 0.7])
    _program = held(target)
    sol = gnep.solve(build(target), tol=1e-12)
    assert sol.converged
    np.testing.assert_allclose(sol.flat, target, rtol=1e-11)


@pytest.mark.parametrize("held_in_x64", [False, True])
@pytest.mark.parametrize("first_in_x64", [False, True])
def test_a_change_of_precision_is_no_edit(first_in_x64, held_in_x64):
    target = np.array([1 / 3, 0.7])
    game = GAMES["indexed"](target)
    with jax.enable_x64(first_in_x64):
        gnep.solve(game, max_steps=0)
    _program = held(target, held_in_x64)
    with jax.enable_x64(not first_in_x64):
        sol = gnep.solve(game)
    np.testing.assert_allclose(sol.flat, target, rtol=1e-4 if first_in_x64 else 1e-8)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["direct", "jit"])
def test_arguments_are_read_as_they_are_now(transform, x64):
    game = Game(
        [Player(lambda x, aim, k=k: (x[k] - aim[k]) ** 2) for k in range(2)],
        shared_ineq=lambda x: x[0] + x[1] - 1,
    )
    aim, weights, start, aims = np.ones(2), np.ones(2), np.ones(2), np.ones((1, 2))
    _programs = [held(array) for array in (aim, weights, start, aims)]
    aim[:], weights[:], start[:], aims[:] = (3, 2), (1, 3), (1 / 3, 0.1), (3, 2)

    def answers():
        return (
            gnep.solve(game, args=aim).flat,
            gnep.sweep(game, aims).flat[0],
            gnep.solve(game, args=aim, weights=weights).flat,
            gnep.solve(game, start, args=aim, max_steps=0).flat,
        )

    with jax.enable_x64(x64):
        plain, swept, weighted, unmoved = transform(answers)()
        expected = gnep.solve(game, args=aim.copy(), weights=weights.copy()).flat
    np.testing.assert_allclose([plain, swept], [[1, 0]] * 2, atol=1e-4)
    np.testing.assert_allclose(weighted, expected, atol=1e-4)
    assert abs(np.asarray(weighted)[0] - 1) > 0.5
    np.testing.assert_allclose(unmoved, start, rtol=1e-15 if x64 else 1e-7)


def test_a_trajectory_follows_the_edited_dynamics():
    drift = np.array([0.0])
    _program = held(drift)
    drift[:] = 1 / 3
    agent = Agent(lambda z, u: z + u + drift, lambda z, u: u[0] @ u[0], [0.0], control_size=1)
    sol = gnep.solve(gnep.TrajectoryGame([agent], 3))
    np.testing.assert_allclose(np.asarray(sol.x[0])[:, 1], [1 / 3, 2 / 3, 1], rtol=1e-12)


@pytest.mark.parametrize("x64", [False, True])
def test_an_array_that_is_read_twice_is_one_constant(x64):
    data = np.ones(5)
    with jax.enable_x64(x64):
        assert len(standard(jax.make_jaxpr(lambda x: x * data + data))(1.0).consts) == 1


def test_temporary_arrays_are_not_mistaken_for_each_other():
    def total(x):
        return sum(x * np.full(2, float(k)) for k in range(50))

    with jax.enable_x64(False):
        assert jax.jit(standard(total))(1.0).tolist() == [1225, 1225]


def test_jax_is_left_as_it_was_found():
    original = jax._src.dtypes.canonicalize_value

    def read(k):
        data = np.zeros(2)
        _program = held(data)
        data[:] = k
        with jax.enable_x64(False):
            return standard(jax.make_jaxpr(lambda x: x * data))(1.0).consts[0][0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(read, range(100))) == list(range(100))
    with pytest.raises(ValueError, match="masked"):
        standard(jax.jit(lambda x: x * np.ma.array([1.0], mask=[True])))(1.0)
    assert jax._src.dtypes.canonicalize_value is original
    assert jax._src.api.canonicalize_value is original
