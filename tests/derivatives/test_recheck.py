"""`regularity` and `diagnose` refuse `args` that a solution does not solve, and no others."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from tests.results.test_storage import CAPS, MARKET

pytestmark = pytest.mark.slow


def cost(x, p):
    """Its minimum is at (0, 3, 1): free, on a bound of the box, and on the constraint."""
    a, b, c = x[0] / p["length"]
    return p["money"] * (a**2 - p["tilt"] * a + (b - 5) ** 2 + (c - p["wish"]) ** 2)


GAME = gnep.Game(
    [gnep.Player(cost, 3, domain=gnep.Box(-np.inf, lambda p: p["top"] * p["length"]))],
    shared_ineq=lambda x, p: x[0][2] / p["length"] - p["cap"],
)
ARGS = {"tilt": 0.0, "top": 3.0, "wish": 2.0, "cap": 1.0, "money": 1.0, "length": 1.0}


@pytest.mark.parametrize("units", [{}, {"money": 1e9, "length": 1e4}, {"money": 1e-3}])
@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"wish": 2.05}, "the objective of player 0 has another value"),
        ({"cap": 0.9}, "the constraint shared_ineq is violated"),
        # The rest leave every objective and the point's feasibility as they were.
        ({"cap": 1.1}, "the KKT conditions of player 0"),
        ({"top": 3.3}, "the KKT conditions of player 0"),
        ({"tilt": 0.3}, "the KKT conditions of player 0"),
    ],
)
def test_other_args_are_refused(change, text, units):
    sol = gnep.solve(GAME, args=ARGS | units)
    assert sol.converged
    for check in (gnep.regularity, gnep.diagnose):
        check(GAME, sol, args=ARGS | units)
        with pytest.raises(ValueError, match=f"not solved with these `args`: at its point {text}"):
            check(GAME, sol, args=ARGS | units | change)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({}, {"tol": 1e-2}),
        ({}, {"max_steps": 0}),
        ({}, {"max_steps": 2}),
        ({}, {"solver": gnep.HALA.paper(), "tol": 1e-6}),
        ({"wish": 1.0, "top": 5.0}, {}),
        ({"wish": np.nan}, {}),
        ({"cap": np.nan}, {}),
        ({"top": np.nan}, {}),
        ({"top": np.inf}, {}),
        ({"money": 0.0}, {}),
    ],
)
def test_its_own_args_pass_however_the_solve_ended(change, options):
    sol = gnep.solve(GAME, args=ARGS | change, **options)
    assert gnep.regularity(GAME, sol, args=ARGS | change).converged == sol.converged
    gnep.diagnose(GAME, sol, args=ARGS | change)


def test_under_jit_other_args_are_not_converged():
    sol = gnep.solve(GAME, args=ARGS)

    @jax.jit
    @jax.vmap
    def report(cap):
        return gnep.regularity(GAME, sol, args=ARGS | {"cap": cap})

    found = report(jnp.array([1.0, 1.5]))
    assert found.converged.tolist() == found.differentiable.tolist() == [True, False]


def test_a_version_1_file_is_checked_case_by_case():
    sols = gnep.load(Path(__file__).parents[1] / "data" / "solutions-v1.npz")
    found = gnep.regularity(MARKET, sols, args=CAPS, in_axes=0)
    assert found.differentiable.tolist() == [True, True, False]
    with pytest.raises(ValueError, match=r"in solution \[1\]"):
        gnep.regularity(MARKET, sols, args=np.array([1.0, 2.5, np.nan]), in_axes=0)
