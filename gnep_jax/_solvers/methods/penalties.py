"""How a method's multiplier y = φ(g, λ, ρ) enters Newton's step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gnep_jax._kkt.shapes import ByRow
from gnep_jax._kkt.system import System

Function = TypeVar("Function", bound=Callable[..., Any])

# The search for the g at which φ = y, over ρλg = sinh(t) for |t| < 40, which covers ±1e17.
_BISECTIONS, _FIRST_STRIDE = 48, 20


class Linearised(NamedTuple):
    """The equation gap + G dx = compliance × dy of each row."""

    gap: ByRow
    compliance: ByRow


class Row(NamedTuple):
    """A constraint's value g, multiplier y and slack s, with the estimate λ and the penalty ρ."""

    g: ByRow
    y: ByRow
    slack: ByRow
    estimate: ByRow
    penalty: ByRow
    barrier: ByRow  # the weight μ in y s = μ, for rows that have a slack


def barrier_equation(g: ByRow, y: ByRow, slack: ByRow, weight: ByRow) -> Linearised:
    """g + s = 0 and y s = weight, with ds eliminated."""
    return Linearised(g + weight / y, slack / y)


class PenaltyForm(ABC):
    """What the solver must know of a `multiplier` function beyond its values."""

    has_slack = False  # whether its inequalities have slack variables

    @abstractmethod
    def linearise(self, system: System, row: Row) -> Linearised: ...

    def cap(self, system: System, estimate: ByRow) -> ByRow:
        """The largest multiplier that the penalty can give."""
        return system.xp.full_like(estimate, float("inf"))


def either_namespace(function: Function) -> Function:
    """Mark a method that takes NumPy arrays too. Any other is traced, as a user's JAX code."""
    function.takes_numpy = True  # type: ignore[attr-defined]
    return function


def with_form(form: PenaltyForm) -> Callable[[Function], Function]:
    """Give a `multiplier` its closed forms. A subclass that overrides it thereby loses them."""

    def attach(function: Function) -> Function:
        function.form = form  # type: ignore[attr-defined]
        return either_namespace(function)

    return attach


@dataclass(frozen=True)
class NumericalForm(PenaltyForm):
    """For any `multiplier`, by bisection and automatic differentiation."""

    solver: Any

    def linearise(self, system: System, row: Row) -> Linearised:
        return system.call(_Call(self, "_linearise"), row)

    def cap(self, system: System, estimate: ByRow) -> ByRow:
        return system.call(_Call(self, "_cap"), estimate)

    def _cap(self, estimate: Array) -> Array:
        huge = jnp.full_like(estimate, jnp.finfo(estimate.dtype).eps ** -1)
        return self.solver.multiplier(huge, estimate, 1 / estimate)

    def _linearise(self, row: Row) -> Linearised:
        """The tangent is taken where φ gives y, since at g it may be too steep to follow."""
        g, y, _, estimate, penalty, _ = row

        def multiplier(value: Array) -> Array:
            return self.solver.multiplier(value, estimate, penalty)

        def value_at(t: Array) -> Array:
            return jnp.sinh(t) / (penalty * estimate)

        def bisect(k: Array, t: Array) -> Array:
            stride = _FIRST_STRIDE * jnp.exp2(-k.astype(y.dtype))
            return t + jnp.where(multiplier(value_at(t)) < y, stride, -stride)

        touch = value_at(jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros_like(g)))
        reached, slope = jax.jvp(multiplier, (touch,), (jnp.ones_like(g),))
        compliance = 1 / jnp.maximum(slope, jnp.finfo(g.dtype).eps * penalty * estimate * y)
        return Linearised(g - touch + compliance * (reached - y), compliance)


@dataclass(frozen=True)
class _Call:
    """A method as a function of a system, which compares equal from one solve to the next."""

    owner: Any
    name: str

    def __call__(self, _: System, *inputs: Any) -> Any:
        return getattr(self.owner, self.name)(*inputs)


def form_of(solver: Any) -> PenaltyForm:
    return getattr(solver.multiplier, "form", None) or NumericalForm(solver)


def call(system: System, solver: Any, name: str, *inputs: Any) -> Any:
    """One of a solver's methods, in the system's namespace."""
    if hasattr(method := getattr(solver, name), "takes_numpy"):
        return method(*inputs)
    return system.call(_Call(solver, name), *inputs)
