"""A user's method is told when it breaks its contract, and when the rescue answers for it."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep

GAME = gnep.Game(
    [gnep.Player(lambda x: (x[0] - 1) ** 2), gnep.Player(lambda x: (x[1] - 0.5) ** 2)],
    shared_ineq=lambda x, cap: x[0] + x[1] - cap,
)


def method(factor, **settings):
    class Mine(gnep.AbstractSolver):
        def multiplier(self, value, estimate, penalty):
            return estimate * factor(penalty * estimate * value)

    return Mine(**settings)


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (lambda t: 1 / (1 - t), "falls from .* Polyak"),
        (lambda t: (1 - t) ** -0.5, "is NaN at g"),
        (lambda t: 2 * jnp.exp(t), "is 2 at g = 0"),
        (lambda t: 1 + t, "must not be negative"),
        (jnp.ones_like, "does not follow the constraint"),
    ],
)
def test_a_broken_contract_is_named(factor, words):
    with pytest.warns(UserWarning, match=f"`multiplier` of Mine .*{words}"):
        gnep.solve(GAME, args=1.0, solver=method(factor), max_steps=0)


def test_polyaks_barrier_continued_along_its_tangent_works_in_silence():
    solver = method(lambda t: jnp.where(t < 0.5, 1 / (1 - jnp.minimum(t, 0.5)), 4 * t))
    with warnings.catch_warnings(action="error"):
        sol = gnep.solve(GAME, args=1.0, solver=solver)
    np.testing.assert_allclose(sol.flat, [0.75, 0.25])


@pytest.mark.slow
def test_the_rescue_takes_its_own_credit():
    class Forgetful(gnep.HALA):
        def update(self, multiplier, estimate):
            return jnp.nan * estimate

    with pytest.warns(UserWarning, match="rescue solved this game.* Forgetful"):
        sol = gnep.solve(GAME, args=1.0, solver=Forgetful())
    assert sol.converged and sol.stats.answered_by == "rescue"
    with pytest.warns(UserWarning, match="rescue solved 2 of 2 cases"):
        gnep.sweep(GAME, np.array([1.0, 1.1]), solver=Forgetful())
