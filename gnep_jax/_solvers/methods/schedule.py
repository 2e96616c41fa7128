"""The outer iteration of an augmented Lagrangian method, as the interior phase sees it.

While Newton's method works on a subproblem, the estimates λ and the penalty ρ stand still. A
schedule holds them, and says when and how they change.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByOwner, ByRow, ByVariable, Flag, RowMask, Scalar
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.penalties import Linearised, form_of
from gnep_jax._solvers.newton_step import Iterate
from gnep_jax._solvers.scaling import Scales

Outer = Any  # a schedule's own state, which has at least an `estimate` and a `barrier`

_SATURATED = 0.95  # of a multiplier's cap


class Subproblem(NamedTuple):
    """An iterate, evaluated."""

    iterate: Iterate
    g: ByRow
    scales: Scales
    is_penalised: RowMask  # the inequalities that follow the method's penalty, and have no slack


class Progress(NamedTuple):
    """What the last Newton step did for the subproblem."""

    residual: Scalar
    fraction: Scalar  # of the step that was taken
    is_cautious: Flag


class Schedule(ABC):
    def __init__(self, solver: AbstractSolver, constraints: Constraints) -> None:
        self.solver = solver
        self.constraints = constraints
        self.form = form_of(solver)
        self.system, self.xp = constraints.system, constraints.xp
        self.is_penalised: np.ndarray = constraints.is_inequality & (not self.form.has_slack)

    @abstractmethod
    def blank(self) -> Outer:
        """A state of the right shapes, for a traced loop to begin with."""

    @abstractmethod
    def init(
        self, x: ByVariable, y: ByConstraint, g: ByRow, scales: Scales, distance: Scalar, warm: Flag
    ) -> tuple[Iterate, Outer]:
        """The first multipliers and penalty: gentle ones at a small `distance` from an answer."""

    @abstractmethod
    def equations(self, at: Subproblem, outer: Outer) -> Linearised:
        """The subproblem's equation for each row."""

    @abstractmethod
    def step(self, at: Subproblem, outer: Outer, progress: Progress) -> tuple[Outer, ByRow, Flag]:
        """After a Newton step: the state, the multipliers, and whether an outer step was made."""

    @abstractmethod
    def open_subproblem(self, outer: Outer, residual: Scalar) -> Outer:
        """The state for a new subproblem that starts with this `residual`."""

    @abstractmethod
    def is_exhausted(self, outer: Outer, idle_steps: Scalar) -> Flag: ...

    @abstractmethod
    def penalties(self, outer: Outer, scales: Scales) -> ByOwner: ...

    def has_new_barrier(self, outer: Outer) -> Flag:
        """Whether the last step was the first of a subproblem, which reset the barrier."""
        return np.False_

    def penalised_rows(self, barrier_only: Flag) -> RowMask:
        return self.is_penalised

    def cap(self, at: Subproblem, outer: Outer) -> ByRow:
        return self.xp.where(at.is_penalised, self.form.cap(self.system, outer.estimate), np.inf)

    def is_saturated(self, at: Subproblem, outer: Outer) -> Flag:
        """Whether some multiplier is near its cap, which says that λ is still too small."""
        return (at.iterate.y > _SATURATED * self.cap(at, outer)).any()

    def where(self, rows: RowMask, inside: Linearised, outside: Linearised) -> Linearised:
        return Linearised(
            *(self.xp.where(rows, *pair) for pair in zip(inside, outside, strict=True))
        )


def least_barrier(constraints: Constraints) -> float:
    """Below ε, so that the barrier's bias is lost in rounding."""
    return constraints.eps / 128
