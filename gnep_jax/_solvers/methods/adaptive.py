"""The default schedule: one barrier weight μ drives every penalty, as 1/ρ = μ × the row's cost.

λ is updated after nearly every Newton step, and ρ rises only while no multiplier is near its cap.
Sizes are in the units of `scaling.py`, so none depends on the game.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import (
    ByConstraint,
    ByOwner,
    ByRow,
    ByVariable,
    Count,
    Flag,
    RowMask,
    Scalar,
)
from gnep_jax._solvers import scaling
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.methods.penalties import Linearised, Row, barrier_equation, call
from gnep_jax._solvers.methods.schedule import Progress, Schedule, Subproblem, least_barrier
from gnep_jax._solvers.newton_step import Iterate
from gnep_jax._solvers.scaling import Scales
from gnep_jax._solvers.trust_region import FULL_STEP

# The first multipliers and the least first slack. With μ = 0.25 they put ρλ|g| near 1.
_FIRST_MULTIPLIER, _FIRST_BOUND_MULTIPLIER, _FIRST_SLACK = 0.6, 0.3, 0.15
# A start with multipliers gets this μ, and y = max(given y, this × the y of a cold start).
_WARM_BARRIER = 0.01
# An equality's compliance is this times μ, so a step exists even where tangents conflict.
# Affine equalities conflict only if the game is infeasible, and soft ones would let it drift.
_EQUALITY_COMPLIANCE, _AFFINE_COMPLIANCE = 0.04, 1e-3
# μ ≥ this × residual². A residual that only swings up and down meets every goal, and would drive μ
# to nothing far from any solution.
_LAG = 0.003
_GOAL_IN_BARRIERS = 5  # solving a subproblem more finely than its own bias is wasted (IPOPT: 10)
_FASTEST_SHRINK = 0.01  # μ ← μ^1.5 after a full step, as in IPOPT, but by no smaller a factor
_CAUTIOUS_SHRINK = 0.25  # the factor after a step that was cut short, at least


class State(NamedTuple):
    estimate: ByRow  # λ
    barrier: Scalar  # μ
    goal: Scalar  # the subproblem's residual at which the next update is due
    inner_steps: Count


def first_multipliers(constraints: Constraints, scales: Scales) -> ByRow:
    share = np.where(constraints.is_bound, _FIRST_BOUND_MULTIPLIER, _FIRST_MULTIPLIER)
    return (share * ~constraints.is_equality).astype(constraints.dtype) * scales.multiplier


def first_slacks(constraints: Constraints, g: ByRow, scales: Scales) -> ByRow:
    xp = constraints.xp
    return xp.where(constraints.is_bound, -g, xp.maximum(-g, _FIRST_SLACK * scales.value))


class AdaptiveSchedule(Schedule):
    def blank(self) -> State:
        one = self.system.dtype.type(1)
        return State(self.xp.ones(self.constraints.size, self.system.dtype), one, one, np.int32(0))

    def init(
        self, x: ByVariable, y: ByConstraint, g: ByRow, scales: Scales, distance: Scalar, warm: Flag
    ) -> tuple[Iterate, State]:
        xp, constraints = self.xp, self.constraints
        cold = distance * first_multipliers(constraints, scales)
        given = constraints.padded(y)
        kept = xp.where(constraints.is_equality, given, xp.maximum(given, _WARM_BARRIER * cold))
        y = xp.where(warm & ~constraints.is_bound, kept, cold)
        barrier = xp.select(warm, _WARM_BARRIER, distance * self.solver.initial_barrier)
        state = self.blank()._replace(
            estimate=xp.where(constraints.is_inequality, y, 1), barrier=barrier
        )
        return Iterate(x, y, first_slacks(constraints, g, scales)), state

    def penalised_rows(self, barrier_only: Flag) -> RowMask:
        return self.is_penalised & ~barrier_only

    def equations(self, at: Subproblem, outer: State) -> Linearised:
        constraints = self.constraints
        (_, y, slack), g, scales, is_penalised = at
        weight = outer.barrier * scales.cost
        equations = barrier_equation(g, y, slack, weight)
        if self.is_penalised.any():
            row = Row(g, y, slack, outer.estimate, 1 / weight, weight)
            equations = self.where(is_penalised, self.form.linearise(self.system, row), equations)
        if constraints.is_equality.any():
            softness = _AFFINE_COMPLIANCE if constraints.are_affine else _EQUALITY_COMPLIANCE
            compliance = softness * outer.barrier * scales.value / scales.multiplier
            held = Linearised(g, ~constraints.is_domain * compliance)
            equations = self.where(constraints.is_equality, held, equations)
        return equations

    def step(self, at: Subproblem, outer: State, progress: Progress) -> tuple[State, ByRow, Flag]:
        xp, y = self.xp, at.iterate.y
        saturated = self.is_saturated(at, outer)
        solved = progress.residual <= outer.goal
        is_due = solved | saturated | (outer.inner_steps >= self.solver.max_inner_steps)

        # While λ is too small, raising ρ only adds stiffness.
        barrier = xp.select(
            solved & ~saturated, outer.barrier * self._shrink(outer, progress), outer.barrier
        )
        lagging = xp.minimum(outer.barrier, _LAG * progress.residual**2)
        barrier = xp.maximum(xp.maximum(barrier, lagging), least_barrier(self.constraints))

        estimate = call(self.system, self.solver, "update", y, outer.estimate)
        estimate = xp.where(at.is_penalised, estimate, 1)
        updated = (
            State(estimate, barrier, outer.goal, np.int32(0)),
            xp.where(at.is_penalised, estimate, y),
        )
        outer, y = xp.select(
            is_due, updated, (outer._replace(inner_steps=outer.inner_steps + 1), y)
        )
        return outer, y, is_due

    def open_subproblem(self, outer: State, residual: Scalar) -> State:
        goal = self.xp.maximum(
            self.solver.inner_reduction * residual, _GOAL_IN_BARRIERS * outer.barrier
        )
        return outer._replace(goal=goal)

    def is_exhausted(self, outer: State, idle_steps: Scalar) -> Flag:
        return idle_steps > self.solver.patience

    def penalties(self, outer: State, scales: Scales) -> ByOwner:
        costs = scaling.players_costs(self.system, scales)
        return 1 / (outer.barrier * scaling.with_common(self.system, costs))

    def _shrink(self, outer: State, progress: Progress) -> Scalar:
        """A barrier that falls faster than the steps can follow jams them against the bounds."""
        xp, slowest = self.xp, self.solver.barrier_shrink
        return xp.select(
            (progress.fraction > FULL_STEP) & ~progress.is_cautious,
            xp.clip(xp.sqrt(outer.barrier), _FASTEST_SHRINK, slowest),
            xp.maximum(max(_CAUTIOUS_SHRINK, slowest), 1 - 2 * progress.fraction),
        )
