"""Users' own solvers and linear solvers. The examples of docs/extending.md run with the manual."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import gnep_jax as gnep
from tests.solvers.test_solvers import follow

GAME = gnep.Game(
    [gnep.Player(lambda x: (x[0] - 1) ** 2), gnep.Player(lambda x: (x[1] - 0.5) ** 2)],
    shared_ineq=lambda x, cap: x[0] + x[1] - cap,
)


class Quadratic(gnep.AbstractSolver):
    def multiplier(self, value, estimate, penalty):
        return estimate * jnp.maximum(1 + penalty * estimate * value, 0)


@pytest.mark.parametrize("cap", [1.0, 5.0])
def test_a_penalty_with_a_kink_works_and_is_stored(cap, tmp_path):
    sol = gnep.solve(GAME, args=cap, solver=Quadratic(finish=False, rescue=False))
    sol.save(tmp_path / "sol.npz")
    expected = [0.75, 0.25] if cap == 1 else [1, 0.5]
    assert sol.converged
    np.testing.assert_allclose(gnep.load(tmp_path / "sol.npz").flat, expected, atol=1e-7)


@pytest.mark.parametrize("base", [gnep.HALA, gnep.SALA, gnep.Newton])
def test_a_subclass_of_a_built_in_solver_uses_its_own_penalty(base):
    class Broken(base):
        def multiplier(self, value, estimate, penalty):
            return jnp.nan * value

    solver = Broken(**{"rescue": False} if base is gnep.HALA else {})
    assert not gnep.solve(GAME, args=1.0, solver=solver).converged


def test_settings_outside_the_fields_are_refused():
    class Loose(Quadratic):
        def __init__(self, rate):
            super().__init__()
            self.rate = rate

    with pytest.raises(TypeError, match=r"\['rate'\].*dataclass"):
        gnep.solve(GAME, args=1.0, solver=Loose(2))
    with pytest.raises(TypeError, match="multiplier"):
        type("Empty", (gnep.AbstractSolver,), {})()
    with pytest.raises(ValueError, match="`barrier_shrink` must be above 0 and below 1"):
        gnep.HALA(barrier_shrink=2)


@dataclass(frozen=True)
class Nothing(gnep.DenseSolver):
    def solve(self, matvec, rhs):
        return 0 * rhs


def test_a_linear_solver_is_really_used():
    solver = gnep.Newton(linear_solver=Nothing())
    assert not gnep.solve(GAME, args=1.0, solver=solver).converged


@pytest.mark.parametrize(
    "linear_solver", [lineax.QR(), gnep.KrylovSolver(restart=5)], ids=["lineax", "krylov"]
)
def test_linear_solvers_give_answers_and_derivatives(linear_solver):
    def first(cap):
        return gnep.solve(GAME, args=cap, solver=gnep.Newton(linear_solver=linear_solver)).x[0]

    assert jax.value_and_grad(first)(1.0) == pytest.approx((0.75, 0.5))


@dataclass(frozen=True, kw_only=True)
class OutsideSALA(gnep.AbstractSolver):
    finish: bool = False
    rescue: bool = False
    max_inner_steps: int = 50

    def multiplier(self, value, estimate, penalty):
        return jnp.maximum(0, estimate + penalty * value)

    def update(self, multiplier, estimate):
        return jnp.clip(multiplier, -1e6, 1e6)

    def update_penalty(self, penalty, infeasibility, previous):
        return jnp.where(infeasibility <= 0.1 * previous, penalty, 10 * penalty)


def test_sala_can_be_written_from_outside():
    follow(
        OutsideSALA(),
        lambda g, u, rho: np.maximum(u + rho * g, 0),
        lambda g, lam, rho: np.abs(np.minimum(-g, lam)),
        4,
    )


@pytest.mark.parametrize("name", ["A.11", "A.13", "A.15", "A.16a"])
def test_it_finds_the_published_answers(name):
    problem = gnep.problems.load(name)
    sol = gnep.solve(problem.game, problem.starts[0], solver=OutsideSALA())
    assert sol.converged
    np.testing.assert_allclose(problem.quantity(sol.x), problem.reference, atol=3e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_a_rule_for_the_penalty_is_followed_from_its_first_value(wrap):
    class Tripled(gnep.SALA):
        def update_penalty(self, penalty, infeasibility, previous):
            return penalty.at[-1].multiply(3)

    solver = Tripled(initial_penalty=2)
    sol = wrap(lambda cap: gnep.solve(GAME, args=cap, solver=solver, history=True))(1.0)
    np.testing.assert_allclose(sol.flat, [0.75, 0.25], atol=1e-7)
    np.testing.assert_allclose(sol.history.penalties[1:4], [[2, 2, 2], [2, 2, 6], [2, 2, 18]])


def test_a_bad_first_penalty_is_named():
    class Negative(OutsideSALA):
        initial_penalty = -1.0

    with pytest.raises(ValueError, match="`initial_penalty` must be above 0"):
        Negative()
