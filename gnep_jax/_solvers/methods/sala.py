"""The safeguarded augmented Lagrangian method.

Algorithm 2 of the paper:

1. Choose u ≥ 0 and ρ > 0.
2. Find an equilibrium of the game in which each player minimises, over its domain,
   f + (ρ/2) Σ max(0, g + u/ρ)².
3. λ ← max(0, u + ρg).
4. If a player's |min(-g, λ)| has not fallen by the factor σ, multiply its ρ by τ.
5. u ← λ, clipped to a bounded set. Go to 2.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
from jax import Array

from gnep_jax._common.namespaces import namespace_of
from gnep_jax._kkt.system import System
from gnep_jax._solvers.methods.paper import PaperParameters
from gnep_jax._solvers.methods.penalties import (
    Linearised,
    PenaltyForm,
    Row,
    barrier_equation,
    either_namespace,
    with_form,
)


class _Quadratic(PenaltyForm):
    has_slack = True

    def linearise(self, system: System, row: Row) -> Linearised:
        """Step 2: y = max(0, u + ρg), with its kink rounded by a slack and a fading barrier."""
        shifted = row.g - (row.y - row.estimate) / row.penalty
        gap, compliance = barrier_equation(shifted, row.y, row.slack, row.barrier)
        return Linearised(gap, compliance + 1 / row.penalty)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True, repr=False)
class SALA(PaperParameters):
    """The safeguarded augmented Lagrangian method: Algorithm 2 of the paper.

    Multipliers follow λ ← max(0, u + ρ g), where u is the last λ clipped to `max_multiplier`.
    The other parameters are those of `HALA.paper`.

    >>> print(gnep.solve(gnep.problems.load("A.11").game, solver=gnep.SALA()).flat.round(6))
    [0.75 0.25]
    """

    max_multiplier: float = 1e6

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("max_multiplier", 0)

    @with_form(_Quadratic())
    def multiplier(self, value: Array, estimate: Array, penalty: Array) -> Array:
        """max(0, u + ρ g): step 3 of the algorithm."""
        return namespace_of(value).maximum(0, estimate + penalty * value)

    @either_namespace
    def update_penalty(self, penalty: Array, infeasibility: Array, previous: Array) -> Array:
        """ρ ← τρ, unless |min(-g, λ)| has fallen by the factor σ: step 4 of the algorithm."""
        tau, sigma = self._growth_and_ratio(penalty)
        return namespace_of(penalty).where(
            infeasibility <= sigma * previous, penalty, tau * penalty
        )

    @either_namespace
    def update(self, multiplier: Array, estimate: Array) -> Array:
        """The multiplier, clipped to `max_multiplier`: step 5 of the algorithm."""
        return namespace_of(multiplier).clip(multiplier, -self.max_multiplier, self.max_multiplier)
