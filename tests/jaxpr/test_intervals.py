"""Bounds on a traced function over a box, and the proofs of convexity that rest on them."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gnep_jax import Box, Game, Player
from gnep_jax._equilibria.convexity import _is_convex, proves_equilibrium
from gnep_jax._jaxpr.intervals import Interval, bounds
from gnep_jax._run.plan import prepare


class Points(SimpleNamespace):
    def __len__(self):
        return len(self.flat)


def is_proved(cost, lower=-2.0, upper=2.0, rival=0.5, y=(), **options):
    """Whether a KKT point of this player would be taken for its global minimum."""
    own = Player(lambda x: cost(*x[0], x[1]), 2, domain=Box(lower, upper), **options)
    job = prepare(Game([own, Player(lambda x: x[1] ** 2)]))
    flat = np.array([[1.0, 1.0, rival]])
    point = Points(flat=flat, _multipliers=np.array([y], float), residuals=np.zeros((3, 1)))
    return proves_equilibrium(job, point)[0]


def test_convex_costs_are_proved_so():
    def cost(a, b, c):
        return jnp.exp(c * a) + (b - c) ** 4 + a * a + a * b + b**2.0 + c * b**2

    assert is_proved(cost, -np.inf, np.inf)
    assert not is_proved(cost, rival=-0.8)
    assert is_proved(lambda a, b, c: -jnp.log1p(a) + b**3 + c / (1 + b), 0, np.inf)


@pytest.mark.parametrize(
    "cost",
    [
        lambda a, b, c: a**2 + b**3,
        lambda a, b, c: a**2 + 2.001 * a * b + b**2,
        lambda a, b, c: a**2 + b**2 - 9 * jnp.exp(-1e8 * (a - 1.7) ** 2),
        lambda a, b, c: a**2 + b**2 - jnp.where(a > 1.9, 9, 0),
        lambda a, b, c: a**2 + b**2 - jnp.abs(a),
        lambda a, b, c: a**2 + b**2 - jnp.sqrt(a**2),
        lambda a, b, c: a**-2 + b**2,
    ],
    ids=["cubic", "saddle", "narrow well", "jump", "kink", "hidden kink", "pole"],
)
def test_other_costs_are_left_to_verify(cost):
    assert not is_proved(cost)


def test_a_constraint_counts_by_its_multiplier():
    outside = {"ineq": lambda x: 2 - x[0] @ x[0]}
    assert is_proved(lambda a, b, c: a**2 + b**2, y=[0.9], **outside)
    assert not is_proved(lambda a, b, c: a**2 + b**2, y=[1.1], **outside)


def test_bounds_hold_at_every_sample():
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(2, 3, 3))

    def function(x):
        mixed = jnp.einsum("bij,j,bk->kib", stack, x, jnp.stack([x, x[::-1] ** 3]))
        slopes = jax.grad(lambda x: jnp.tanh(x).sum())(x) + jnp.log2(1 + x**2)
        return [
            slopes,
            mixed,
            (x[0] - x[1:]) ** 2 / (1 + jnp.exp(-x[2])),
            jnp.tanh(-2 * x).cumsum(),
        ]

    @jax.jit
    def holds(low, high, shares):
        values = jax.vmap(function)(low + shares * (high - low))
        pairs = zip(values, bounds(function, Interval(low, high)), strict=True)
        return jnp.array([jnp.all((a - 1e-9 <= v) & (v <= b + 1e-9)) for v, (a, b) in pairs])

    for width in np.geomspace(1e-6, 3, 20):
        low = rng.normal(size=3)
        assert holds(low, low + width, rng.random((200, 3)).round(1)).all()


def test_matrices_between_bounds_that_pass_are_semidefinite():
    rng = np.random.default_rng(0)
    middle, radius, share = (a + a.mT for a in rng.uniform(-0.5, 0.5, (3, 500, 3, 3)))
    middle, radius = middle + 1.3 * np.eye(3), 0.4 * np.abs(radius)
    unit = 10 ** rng.uniform(-8, 8, (500, 3, 1))
    passed = _is_convex((middle - radius) * unit * unit.mT, (middle + radius) * unit * unit.mT)
    least = np.linalg.eigvalsh(middle + np.sign(share) * radius)[:, 0]
    assert passed.sum() > 50 and (least < 0).sum() > 50 and (least[passed] >= 0).all()
