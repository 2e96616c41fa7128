"""The hyperbolic augmented Lagrangian method. Numbers in parentheses are the paper's equations.

Algorithm 1:

1. Choose λ > 0 and ρ > 0.
2. Find an equilibrium of the game in which each player minimises, over its domain,
   f + Σ (λg + √((λg)² + 1/ρ²)).
3. λ ← λ h(ρλg), with h(t) = 1 + t / √(1 + t²) (24, 28).
4. If a player's measure (25) has not fallen by the factor σ, multiply its ρ by τ. Go to 2.

Each step is marked below. `classical.py` runs them in this order for `HALA.paper()`. `HALA()` keeps
steps 2 and 3, and takes λ and ρ from `adaptive.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from gnep_jax._common.namespaces import namespace_of
from gnep_jax._kkt.shapes import ByRow
from gnep_jax._kkt.system import System
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.paper import PaperParameters
from gnep_jax._solvers.methods.penalties import (
    Linearised,
    PenaltyForm,
    Row,
    either_namespace,
    with_form,
)


def radius(t: Array) -> Array:
    """√(1 + t²) without overflow, and at a fraction of the cost of `hypot`."""
    xp, is_large = namespace_of(t), abs(t) > 1e15
    return xp.where(is_large, abs(t), xp.sqrt(1 + xp.where(is_large, 0, t) ** 2))


def h(t: Array) -> Array:
    """(24), without the cancellation at very negative t."""
    r = radius(t)
    tail = 1 / (r * (r + abs(t)))
    return namespace_of(t).where(t < 0, tail, 2 - tail)


class _Hyperbolic(PenaltyForm):
    def linearise(self, system: System, row: Row) -> Linearised:
        """Step 2. The subproblem is stationary where ∇f + Σ y ∇g = 0, with y = λ h(ρλg).

        Multiplied by r = √(g² + 1/(ρλ)²), that reads r (y/λ - 1) = g. Newton's method follows
        this form well, however large ρ is.
        """
        g, y, _, estimate, penalty, _ = row
        t = penalty * estimate * g
        target, ratio = h(t), y / estimate
        bend = system.xp.maximum(ratio + target - ratio * target, system.eps)
        compliance = radius(t) / (penalty * estimate * estimate * bend)
        return Linearised(compliance * (estimate * target - y), compliance)

    def cap(self, system: System, estimate: ByRow) -> ByRow:
        return 2 * estimate


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True, repr=False)
class HALA(AbstractSolver):
    """The hyperbolic augmented Lagrangian method, stabilised so that it needs no tuning.

    This is the default solver. The multiplier λ of a constraint g ≤ 0 follows the update of Mallma
    Ramirez, Navarro Rojas and Ramos (2026): λ ← λ h(ρ λ g), where h(t) = 1 + t / √(1 + t²) and ρ is
    the penalty. Its settings are those of `AbstractSolver`.

    >>> game = gnep.problems.load("A.11").game
    >>> gnep.solve(game, solver=gnep.HALA(finish=False)).stats.answered_by
    'main'
    """

    @with_form(_Hyperbolic())
    def multiplier(self, value: Array, estimate: Array, penalty: Array) -> Array:
        """λ h(ρ λ g): the paper's equation (28), and step 3 of its Algorithm 1."""
        return estimate * h(penalty * estimate * value)

    @staticmethod
    def paper(**parameters: Any) -> HALA:
        """The outer loop of the paper's Algorithm 1, with the parameters of its section 8.

        Each subproblem is solved by Newton's method for x and the multipliers together, where the
        paper uses SciPy's `hybr` for x alone. So it solves more games than the paper reports.

        Args:
            initial_penalty: the first penalty ρ: 10.
            initial_multiplier: the first multiplier λ: 1.
            penalty_growth: τ, the factor by which ρ rises: 10 up to 100 variables and 2 beyond.
            progress_ratio: σ. ρ rises unless the violation has fallen to this fraction: 0.1 up to
                100 variables and 0.5 beyond.
            inner_tol: ε, the scaled residual to which subproblems are solved: 1e-10.
            max_inner_steps: the most Newton steps for one subproblem: 50.
            max_outer_steps: the most subproblems: 100.
            linear_solver: as for `HALA`.

        The first four take one number, or one for each player.

        >>> gnep.HALA.paper(penalty_growth=5)
        HALA.paper(penalty_growth=5.0)
        """
        return PaperHALA(**parameters)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True, repr=False)
class PaperHALA(PaperParameters, HALA):
    """Algorithm 1. Step 1 takes `initial_multiplier` and `initial_penalty` for λ and ρ."""

    @either_namespace
    def infeasibility(self, value: Array, multiplier: Array, penalty: Array) -> Array:
        """The measure (25) of step 4, rearranged so that nothing cancels."""
        t = penalty * multiplier * value
        r = radius(t)
        return abs(multiplier * value) * (1 + r * h(t)) / (1 + r)

    @either_namespace
    def update_penalty(self, penalty: Array, infeasibility: Array, previous: Array) -> Array:
        """Step 4: ρ ← τρ, unless the measure has fallen by the factor σ."""
        tau, sigma = self._growth_and_ratio(penalty)
        return namespace_of(penalty).where(
            infeasibility <= sigma * previous, penalty, tau * penalty
        )

    @property
    def _name(self) -> str:
        return "HALA.paper"
