"""A group's function, rewritten so that each member pays for its own terms alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Game, Group
from gnep_jax._jaxpr import member, traced
from gnep_jax._jaxpr.walk import widest
from gnep_jax._kkt import memory
from gnep_jax._kkt.system import System
from gnep_jax._kkt.tracing import trace
from gnep_jax._linear.dense import Dense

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
    function = traced.trace(lambda x: system.evaluate(x, jnp.zeros(0)), np.ones(count))
    assert widest(function) <= 2 * count


def test_a_groups_program_does_not_grow_and_its_arrays_stay_in_budget():
    def solving(count, cost, linear_solver="auto"):
        game, solver = Game([Group(count, cost)]), gnep.HALA(linear_solver=linear_solver)
        return (lambda x: gnep.solve(game, x, solver=solver).flat), np.ones(count)

    def lines(function, x):
        return len(str(jax.make_jaxpr(function)(x)).splitlines())

    def cournot(i, x):
        return x[0][i] * (x[0].sum() - 1)

    def ranked(i, x):
        return x[0][i] * jnp.cumsum(x[0])[i]

    for way in ("dense", "sparse"):
        few, many = (lines(*solving(count, cournot, way)) for count in (200, 2000))
        assert many <= few * 1.02
    assert widest(traced.trace(*solving(2000, ranked))) <= memory.BUDGET


@pytest.mark.slow
def test_a_gain_that_the_plain_function_denies_is_a_failed_search(monkeypatch):
    monkeypatch.setattr(member._Member, "_others", lambda self, terms: 0 * terms[:1])
    game = gnep.Game([gnep.Group(2, lambda i, x: (x[0].sum() - 2) ** 2 + (x[0][i] - 1) ** 2)])
    check = gnep.verify(game, [1, 1], starts=0)
    assert check.failed.all() and not check.improves.any() and not check.is_equilibrium


WEIGHTS = np.array([[1.0, 2, 3, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
PEAKS = {
    "sum": lambda v: jnp.log(jnp.exp(10 * v).sum()),
    "product": lambda v: jnp.log(WEIGHTS @ jnp.exp(10 * v)).sum(),
    "table": lambda v: jnp.log(jnp.exp(10 * v[:, None] * np.array([1, 0.5])).T @ v).sum(),
    "square": lambda v: jnp.log(jnp.exp(5 * v) @ jnp.exp(5 * v)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PEAKS)
def test_a_members_sum_survives_the_loss_of_its_largest_term(name):
    peak, v = PEAKS[name], jnp.array([8.0, 1, 1.1, 9 * (name == "product")])
    function = traced.trace(peak, v)
    for i in range(4):
        inputs = [member.Patched(member.Departed(v), jnp.array([0.9]))]
        (found,) = member.evaluate(function, inputs, jnp.int32(i))
        np.testing.assert_allclose(found, peak(v.at[i].set(0.9)), rtol=1e-14)
