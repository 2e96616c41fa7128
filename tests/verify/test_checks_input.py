"""`verify`, `diagnose` and `find_equilibria` on one game with every less usual kind of input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep

pytestmark = pytest.mark.slow


class SecondOrderCone(gnep.AbstractDomain):
    def project(self, own):
        height, rest = own[0], own[1:]
        norm = jnp.sqrt(jnp.maximum(rest @ rest, 1e-300))
        on_side = jnp.maximum(height + norm, 0) / 2 * jnp.append(1.0, rest / norm)
        return jnp.where(norm <= height, own, on_side)


@jax.custom_vjp
def square(z):
    return z**2


square.defvjp(lambda z: (z**2, z), lambda z, cotangent: (2 * z * cotangent,))

# The first player projects a target onto the cone, and the second follows its height up to a cap.
GAME = gnep.Game(
    [
        gnep.Player(
            lambda x, p: jnp.sum(square(x[0] - p["target"])),
            3,
            domain=SecondOrderCone(),
            ineq=lambda x, p: x[0][0] - p["limits"][0],
        ),
        gnep.Group(
            2,
            lambda i, x: square(x[1][i] - x[0][0]),
            ineq=lambda i, x, p: x[1][i] - p["limits"][1 + i],
        ),
    ],
    shared_ineq=lambda x: x[1].sum() - jnp.inf,
)
ARGS = {"target": np.array([1.0, 3, 4]), "limits": np.array([np.inf, np.inf, 2])}
ANSWER = np.array([3, 1.8, 2.4, 3, 2])


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def test_verify():
    points = [ANSWER, [0, 0, 0, 0, 0], [3, 2.4, 1.8, 3, 2], [3, 1.8, 2.4, 2.5, 2], [3, 3, 4, 3, 2]]
    checks = gnep.verify(GAME, points, args=ARGS)
    assert checks.is_equilibrium.tolist() == [True, False, False, False, False]
    assert checks.feasible.tolist() == [True, True, True, True, False]
    np.testing.assert_allclose(checks.gap[1:4], [18, 1.2, 0.25], rtol=1e-6)
    np.testing.assert_allclose(checks.better_move[0][1], ANSWER[:3], rtol=1e-5)


def test_diagnose():
    report = gnep.diagnose(GAME, gnep.solve(GAME, args=ARGS, history=True), args=ARGS)
    assert report.active == (("boundary",), (), ("ineq",)) and report.licq.all()
    assert all(report.run.supports.values())
    # With a height of at most 0, only the apex is left.
    args = ARGS | {"limits": np.array([0, np.inf, 2]), "target": np.array([-6.0, 3, 4])}
    report = gnep.diagnose(GAME, gnep.solve(GAME, args=args, history=True), args=args)
    assert report.feasible and report.mfcq.tolist() == [False, True, True]


def test_find_equilibria():
    found = gnep.find_equilibria(GAME, 16, args=ARGS, variational=True)
    np.testing.assert_allclose(found.flat, [ANSWER], atol=1e-6)
    assert found.isolated.all()
