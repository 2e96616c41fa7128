"""What `verify` forgives when a player's cost is a narrow valley."""

import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep

pytestmark = pytest.mark.slow


def _valley(x, a):
    return jnp.sum((a["root"] @ (x[0] - a["best"] - a["reaction"] * (x[1] - 2))) ** 2) + 5


GAME = gnep.Game([gnep.Player(_valley, 4), gnep.Player(lambda x: (x[1] - 2) ** 2)])


@pytest.mark.parametrize("condition", [1, 1e4, 1e8, 1e12])
def test_an_error_within_tol_passes_and_one_along_the_valley_does_not(condition):
    rng = np.random.default_rng(int(np.log10(condition)))
    for _ in range(4):
        axes = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        root = np.sqrt([1, *condition ** rng.random(2), condition])[:, None] * axes
        a = {"root": root, "best": rng.uniform(1, 3, 4), "reaction": rng.normal(size=4)}
        x, distances = np.append(a["best"], 2), np.array([0.1, 1e-3, 1e-4])
        close = x * (1 + np.array([[0], [1e-8], [9e-7]]) * rng.uniform(-1, 1, (3, 5)))
        assert gnep.verify(GAME, close, args=a).is_equilibrium.all()
        checks = gnep.verify(GAME, x + distances[:, None] * np.append(axes[0], 0), args=a)
        assert checks.improves[:, 0].all()
        np.testing.assert_allclose(checks.regret[:, 0], distances**2, rtol=0.01)
