"""Seeded small games with odd `args` and dead code, compiled from their first solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gnep_jax as gnep

SMALL = np.linspace(-1, 1, 3)
LARGE = np.linspace(0, 1, 1500)  # still compiled in, but too large to be a literal
CAPTURED = np.linspace(0, 1, 3000)  # passed at each call

# Each is a term of a cost, in the flat point `v`. Some are dead, and some only XLA finds dead.
TERMS = {
    "nothing": lambda v, p: 0.0,
    "dead": lambda v, p: (p["rate"] * v[0], 0.0)[1],
    "times zero": lambda v, p: v[0] * (0 * p["count"]),
    "cancelled": lambda v, p: v[0] * (p["count"] - p["count"]),
    "unselected": lambda v, p: jnp.where(False, p["rate"] * v[0], 0.0),
    "to the power 0": lambda v, p: v[0] * p["rate"] ** 0,
    "untaken": lambda v, p: lax.cond(True, lambda: v[0], lambda: p["rate"]),
    "no passes": lambda v, p: lax.fori_loop(0, 0, lambda _, a: a + p["rate"], v[0]),
    "sliced away": lambda v, p: jnp.concatenate([v, p["vector"]])[0],
    "empty": lambda v, p: jnp.sum(p["empty"] * v[0]) + p["vector"][:0].sum(),
    "shape alone": lambda v, p: v[0] * len(p["vector"]),
    "cost alone": lambda v, p: p["rate"],
    "repeated": lambda v, p: v[0] * (p["vector"] @ p["twin"]),
    "flag": lambda v, p: lax.cond(p["flag"], jnp.sin, jnp.cos, v[0]),
    "switch": lambda v, p: lax.switch(p["count"], [jnp.sin, lambda a: a, jnp.zeros_like], v[0]),
    "index": lambda v, p: v[0] * p["vector"][p["count"]],
    "scatter": lambda v, p: jnp.sin(p["vector"].at[np.array([0, 0])].add(v[0])).sum(),
    "scan": lambda v, p: lax.scan(lambda a, b: (jnp.sin(a + b), a), v[0], p["vector"])[1].sum(),
    "cumulative": lambda v, p: jnp.cumsum(jnp.sin(jnp.tile(v, 9)))[-1] / 9,
    "matrix": lambda v, p: jnp.tanh(p["matrix"] @ p["matrix"].T @ (SMALL * v[0])).sum(),
    "long product": lambda v, p: jnp.sin(jnp.outer(v, LARGE[:300]) @ LARGE[:300] / 300).sum(),
    "large": lambda v, p: jnp.sin(LARGE * v[0]).mean(),
    "large, on a device": lambda v, p: jnp.sin(p["device"]() * v[0]).mean(),
    "large and dead": lambda v, p: (jnp.sum(LARGE * v[0]), jnp.sum(CAPTURED * v[0]), 0.0)[2],
    "captured": lambda v, p: jnp.sin(CAPTURED * v[0]).mean(),
    "narrow": lambda v, p: v[0] * p["narrow"].astype(float),
    "special": lambda v, p: jax.scipy.special.erf(v[0]) + jax.nn.softplus(v[0]),
}
SPARES = [2025, 0.5, np.zeros((2, 0)), np.ones((40, 200)), np.int8(3), np.array([True]), "text"]


@pytest.mark.parametrize("seed", range(7))
@pytest.mark.usefixtures("compiled_solves")
def test_each_gradient_vanishes_at_the_answer(seed):
    """The seeds take the terms in turn, so that a few of them cover all."""
    rng = np.random.default_rng(seed)
    lap, place = divmod(seed, 7)
    order = np.random.default_rng(lap).permutation(len(TERMS))
    names = [list(TERMS)[k] for k in order[place::7]]
    players, bounded, history = int(rng.integers(1, 4)), rng.random() < 0.5, rng.random() < 0.2

    vector, on_device = rng.normal(size=3), jnp.asarray(LARGE)
    fixed = {
        "rate": 0.2,
        "count": 1,
        "flag": np.array(True),
        "narrow": np.float32(0.5),
        "vector": vector,
        "twin": vector,
        "matrix": rng.normal(size=(3, 4)) / 3,
        "empty": np.zeros(0),
        "device": lambda: on_device,
        "spare": [spare for spare in SPARES if rng.random() < 0.5],
    }

    def cost(i, v, p):
        return (v[i] - p["target"]) ** 2 + 0.1 * sum(TERMS[name](v, p) for name in names)

    game = gnep.Game(
        [
            gnep.Player(
                lambda x, p, i=i: cost(i, jnp.stack(x), p),
                domain=gnep.Box(-50, lambda p: 50 + 0 * p["count"]) if bounded else None,
            )
            for i in range(players)
        ],
        shared_ineq=[None, lambda x: -1.0, lambda x, p: p["empty"]][rng.integers(3)],
    )
    targets = np.array([1.0, 2.0])
    # The weights of a game without shared constraints are one more input that nothing needs.
    options = {"history": history, "weights": np.ones(players) if rng.random() < 0.3 else None}
    swept = {"target": targets, "year": np.array([2025, 2026])}
    if seed % 2:
        sols = gnep.sweep(game, fixed | swept, in_axes=dict.fromkeys(swept, 0), **options)
    else:
        sols = [gnep.solve(game, args=fixed | {"target": t}, **options) for t in targets]

    arrays = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, fixed)

    @jax.jit
    def gradients(v, target):
        return [jax.grad(cost, 1)(i, v, arrays | {"target": target})[i] for i in range(players)]

    for k, target in enumerate(targets):
        assert sols[k].converged, sols[k]
        np.testing.assert_allclose(gradients(sols[k].flat, target), 0, atol=1e-6)
