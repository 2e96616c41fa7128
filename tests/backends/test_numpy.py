"""First calls run in NumPy. They must compute what compiled code does."""

import jax
import numpy as np
import pytest
from jax import lax

import gnep_jax as gnep
from gnep_jax._backends.compiled import Compiled
from gnep_jax._backends.numpy import operations
from gnep_jax._backends.numpy.program import NotWorthItError, Program
from gnep_jax._jaxpr.traced import trace
from gnep_jax._run.tiers import NATIVE_SOLVES
from tests.backends.sample_programs import (
    arithmetic,
    assert_as_xla,
    control,
    curves,
    factors,
    indexing,
    matrices,
    orders,
    rarities,
    shapes,
)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "function", [arithmetic, curves, shapes, indexing, control, orders, rarities, matrices, factors]
)
def test_numpy_computes_what_xla_does(function, dtype):
    assert_as_xla(Program, function, dtype)


def test_an_operation_with_an_unknown_setting_is_left_to_jax(monkeypatch):
    monkeypatch.setitem(operations.RULES, "integer_pow", lambda kinds: np.negative)
    assert Program(trace(lambda x: x**3, 2.0))(np.float64(2)) == [8]


def test_a_long_run_gives_way_to_compiled_code():
    def count(stop):
        return lax.while_loop(lambda k: k < stop, lambda k: k + 1, 0)

    with pytest.raises(NotWorthItError):
        Program(trace(count, 1))(np.int64(10**9))
    assert Compiled(count)(10**6) == 10**6


def test_printing_in_a_function_is_not_lost(capsys):
    Compiled(lambda x: jax.debug.print("x is {}", x))(2.0)
    jax.effects_barrier()
    assert "x is 2.0" in capsys.readouterr().out


@pytest.mark.usefixtures("fresh_programs")
@pytest.mark.parametrize("name", ["A.3", "A.14", "A.16a"])
def test_a_game_is_compiled_once_it_is_solved_often_and_its_answer_stays(name, compilations):
    problem = gnep.problems.load(name)
    sols = [gnep.solve(problem.game, problem.starts[0]) for _ in range(NATIVE_SOLVES)]
    assert not any("backend" in event for event in compilations)
    last = gnep.solve(problem.game, problem.starts[0])
    assert any("backend" in event for event in compilations)
    assert last.converged
    for first, later in zip(*map(jax.tree.leaves, (sols[0], last)), strict=True):
        assert type(first) is type(later)
        np.testing.assert_allclose(first, later, 1e-7, 1e-9, strict=True)
