"""The enumeration of a linear complementarity problem, apart from any game.

`find_equilibria` cannot show these. It reports neither the half-lines nor the raw vertices, the
size of a problem alone picks the way of comparing rays, and where the enumeration gives up, a
search takes over and takes seconds to compile.
"""

import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax._equilibria.enumeration import cone, supports
from gnep_jax._equilibria.enumeration.lcp import LCP, solutions
from gnep_jax._equilibria.enumeration.limits import OutOfReachError
from tests.equilibria.test_enumeration import LARGE, vertices

EPS = np.finfo(float).eps


def test_sorting_and_splitting_find_what_comparing_all_pairs_does(monkeypatch):
    rng = np.random.default_rng(0)
    for payoffs in (rng.normal(size=(2, 9, 9)), rng.integers(12, size=(2, 9, 9)).astype(float)):
        results = []
        for few, block in ((10**9, 10**9), (0, 256)):
            monkeypatch.setattr(cone, "_FEW", few)
            monkeypatch.setattr(supports, "_BLOCK", block)
            results.append(gnep.find_equilibria(LARGE, args=tuple(payoffs)))
        assert results[0].complete and len(results[0]) > 1
        np.testing.assert_allclose(results[0].flat, results[1].flat, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_degenerate_complementarity_problems_in_any_units(seed):
    rng = np.random.default_rng(seed)
    for _ in range(12):
        matrix, offset = rng.integers(-2, 3, (4, 4)), rng.integers(-2, 3, 4)
        rows = np.block([[np.eye(4, 5)], [matrix, offset[:, None]]]).astype(int).tolist()
        expected = sorted(z for z, on in vertices(rows, []).items() if not (on[:4] & on[4:]).any())
        for rate, unit in (np.ones((2, 4)), 10 ** rng.uniform(-8, 8, (2, 4))):
            lcp = LCP(rate[:, None] * matrix * unit, rate * offset, np.zeros(4), np.full(4, np.inf))
            found = solutions(lcp, 4, EPS)
            z = (found.vertices * unit).round(9).tolist()
            np.testing.assert_allclose(sorted(z), np.array(expected, float), atol=1e-8)
            origin, direction = found.half_lines
            far = found.vertices[origin] * unit + direction * unit / np.abs(direction * unit).max(
                axis=1, keepdims=True
            )
            assert np.all(np.abs(np.minimum(far, far @ matrix.T + offset)) < 1e-9)


def test_a_game_within_rounding_of_a_degenerate_one_is_not_called_complete():
    factor = np.random.default_rng(0).normal(size=(4, 2))
    free = np.full(4, np.inf)
    with pytest.raises(OutOfReachError, match="within rounding"):
        solutions(LCP(factor @ factor.T, factor[:, 0], -free, free), 4, EPS)


def test_too_many_bounds_are_out_of_reach():
    with pytest.raises(OutOfReachError, match=r"32 bounds.*at most 31"):
        solutions(LCP(np.eye(16), np.ones(16), np.zeros(16), np.ones(16)), 16, EPS)
