"""Derivatives where multipliers are not unique, against one-sided differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep

pytestmark = pytest.mark.slow

SIZE, ROWS, STEP = 4, 3, 1e-5


def _rows(z, t, a):
    """Every row is 0 at the planted point for t = 0. t shifts and tilts them."""
    d = z - a["point"]
    return (a["A"] + a["tilt"] @ t) @ d + a["bend"] @ d**2 - a["shift"] @ t


def _potential(z, t, a):
    d = z - a["point"]
    return d @ a["Q"] @ d / 2 + (a["c"] + a["push"] @ t) @ d


def _player(k):
    return gnep.Player(
        lambda x, p: _potential(jnp.concatenate(x), *p),
        2,
        domain=gnep.Box(lambda p: p[1]["lower"][2 * k : 2 * k + 2], np.inf),
    )


GAME = gnep.Game([_player(0), _player(1)], shared_ineq=lambda x, p: _rows(jnp.concatenate(x), *p))


def planted(seed):
    """A game whose first row coincides with a bound, and whose third may repeat the second."""
    rng = np.random.default_rng(seed)

    def sometimes(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < 0.5) * (rng.random() < 0.5)

    point, root = rng.integers(0, 3, SIZE).astype(float), rng.normal(size=(SIZE, SIZE))
    on_bound = np.array([True, rng.random() < 0.3, False, False])
    A = np.stack([-rng.uniform(0.5, 2) * np.eye(SIZE)[0], *rng.normal(size=(2, SIZE))])
    tilt, shift = np.zeros((ROWS, SIZE, 3)), np.zeros((ROWS, 3))
    shift[:, 0], tilt[:, :, 1] = sometimes(ROWS), sometimes(ROWS, SIZE)
    bend = np.abs(sometimes(ROWS, SIZE))
    if rng.random() < 0.6:
        A[2] = 2 * A[1] + rng.integers(2) * A[0]
        shift[1:, 2] = 1, 2  # the two move together
    y, normal = (rng.uniform(0.5, 2, k) * (rng.random(k) < 0.8) for k in (ROWS, SIZE))
    return {
        "point": point,
        "lower": np.where(on_bound, point, point - 5),
        "Q": root @ root.T + np.eye(SIZE),
        "c": normal * on_bound - y @ A,
        "push": rng.normal(size=(SIZE, 3)),
    } | {"A": A, "tilt": tilt, "bend": bend, "shift": shift}


def by_enumeration(t, a):
    """x(t) - x(0), by Newton's method on each active set, or None if none has a KKT point."""
    near = np.flatnonzero(a["lower"] == a["point"])
    linear = np.vstack([a["A"] + a["tilt"] @ t, -np.eye(SIZE)[near]])
    bend = np.vstack([a["bend"], np.zeros((len(near), SIZE))])
    limit = np.append(a["shift"] @ t, np.zeros(len(near)))
    for active in map(np.array, itertools.product([False, True], repeat=len(limit))):
        d, y = np.zeros(SIZE), np.zeros(active.sum())
        for _ in range(8):
            G, g = (linear + 2 * bend * d)[active], linear @ d + bend @ d**2 - limit
            residual = np.append(a["Q"] @ d + a["c"] + a["push"] @ t + y @ G, g[active])
            H = a["Q"] + np.diag(2 * y @ bend[active])
            matrix = np.block([[H, G.T], [G, np.zeros((len(y), len(y)))]])
            step = np.linalg.lstsq(matrix, residual, rcond=1e-12)[0]
            d, y = d - step[:SIZE], y - step[SIZE:]
        if np.abs(residual).max() < 1e-13 and g.max() < 1e-13 and (y > -1e-10).all():
            return d
    return None


def test_no_finite_derivative_is_wrong_and_regularity_agrees():
    def point(t, a):
        return gnep.solve(GAME, args=(t, a)).flat

    both = jax.jit(lambda *given: (jax.jacfwd(point)(*given), jax.jacrev(point)(*given)))
    zero, finite, undefined = np.zeros(3), 0, 0
    for seed in range(60):
        a = planted(seed)
        jacobians = np.array(both(zero, a))
        for k, sign in np.ndindex(3, 2):
            step, column = (-1) ** sign * STEP, jacobians[:, :, k]
            if np.isnan(column).all():
                continue
            if (move := by_enumeration(step * np.eye(3)[k], a)) is not None:
                error = np.abs(column - move / step)
                assert not (error > 0.01 * (1 + np.abs(move / step).max())).any(), (seed, k)
                finite += np.isfinite(column).sum()
        undefined += np.isnan(jacobians).sum()
        if np.isnan(jacobians).any():
            sol = gnep.solve(GAME, args=(zero, a))
            assert not gnep.regularity(GAME, sol, args=(zero, a)).differentiable, seed
    assert min(finite, undefined) > 200


def _firm(name, cost):
    def profit(x, p):
        return (p["demand"] - x["a"]["q"] - x["b"]["q"] - cost) * x[name]["q"] - x[name]["T"]

    return gnep.Player(
        profit,
        {"q": (), "T": ()},
        maximize=True,
        domain=gnep.Box(0, np.inf),
        eq=lambda x, p: x[name]["T"] - p["tax"] * x[name]["q"],
    )


TAXED = gnep.Game({"a": _firm("a", 2.0), "b": _firm("b", 4.0)})


def test_only_the_parameter_that_parts_the_constraints_loses_its_derivative():
    args = {"tax": 0.0, "demand": 20.0}
    slopes = jax.grad(lambda p: gnep.solve(TAXED, args=p).x["a"]["q"])(args)
    assert np.isnan(slopes["tax"]) and slopes["demand"] == pytest.approx(1 / 3)
    report = gnep.regularity(TAXED, gnep.solve(TAXED, args=args), args=args)
    assert report.isolated and not report.strictly_complementary and not report.differentiable


def test_design_leaves_a_bound_at_which_there_is_no_derivative():
    """The revenue is t (34 - 2 t) / 3."""
    best = gnep.design(
        TAXED,
        lambda sol, _: sol.x["a"]["T"] + sol.x["b"]["T"],
        0.0,
        to_args=lambda tax: {"tax": tax, "demand": 20.0},
        bounds=(0, 13),
        maximize=True,
    )
    assert best.converged and (best.params, best.loss) == pytest.approx((8.5, 289 / 6), rel=1e-5)


def test_equal_bounds_that_a_parameter_parts():
    """x = min(max(p[0], 0), p[1])."""
    box = gnep.Box(0, lambda p: p[1])
    game = gnep.Game([gnep.Player(lambda x, p: (x[0] - p[0]) ** 2, domain=box)])
    gradient = jax.grad(lambda p: gnep.solve(game, args=p).x[0])
    np.testing.assert_allclose(gradient(np.array([1.0, 0.0])), [0, 1], atol=1e-9)
    assert np.isnan(gradient(np.zeros(2))[1])
