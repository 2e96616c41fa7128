"""The classical schedule: the outer loop of the paper's Algorithms 1 and 2.

1. Choose the estimates λ and each player's penalty ρ.
2. Solve the subproblem fully.
3. Update λ from its multipliers.
4. Update ρ from each player's infeasibility.

A solver gets this schedule by defining `update_penalty`. Equalities take the quadratic penalty.
The barrier only keeps x in its box while a subproblem is solved: it falls with the residual.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByOwner, ByRow, ByVariable, Count, Flag, Scalar
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.penalties import Linearised, Row, barrier_equation, call
from gnep_jax._solvers.methods.schedule import Progress, Schedule, Subproblem, least_barrier
from gnep_jax._solvers.newton_step import Iterate
from gnep_jax._solvers.scaling import Scales

# A solved subproblem has a barrier of this part of `inner_tol`. Its root is the error that it
# leaves at a degenerate bound.
_BARRIER_BIAS = 1e-7
_LEAST_WARM_ESTIMATE = 1e-3  # of a cold one: (28) could never leave 0


class State(NamedTuple):
    estimate: ByRow  # λ in Algorithm 1, and u in Algorithm 2
    penalty: ByOwner  # ρ
    infeasibility: ByOwner  # after the last subproblem
    barrier: Scalar
    inner_steps: Count
    outer_steps: Count


class ClassicalSchedule(Schedule):
    def __init__(self, solver: AbstractSolver, constraints: Constraints) -> None:
        system = constraints.system
        super().__init__(solver._for_game(system.n, system.variable_layout.players), constraints)
        self._inner_tol = solver.inner_tol or max(1e-10, 30 * system.eps)
        self._least_multiplier = np.finfo(system.dtype).tiny ** 0.25

    def blank(self) -> State:
        xp, dtype, count = self.xp, self.system.dtype, np.int32(0)
        penalty = xp.asarray(self._by_owner("initial_penalty"))
        estimate = xp.ones(self.constraints.size, dtype)
        return State(estimate, penalty, xp.full_like(penalty, np.inf), dtype.type(1), count, count)

    def init(
        self, x: ByVariable, y: ByConstraint, g: ByRow, scales: Scales, distance: Scalar, warm: Flag
    ) -> tuple[Iterate, State]:
        """Step 1."""
        xp = self.xp
        constraints = self.constraints
        given = self.constraints.padded(y)
        cold = xp.where(
            constraints.is_equality, 0, self._by_row(self._by_owner("initial_multiplier"))
        )
        kept = xp.where(
            constraints.is_equality, given, xp.maximum(given, _LEAST_WARM_ESTIMATE * cold)
        )
        estimate = xp.select(warm, kept, cold)
        y = xp.where(constraints.is_bound, distance * scales.multiplier, estimate)
        slack = xp.where(constraints.is_bound, -g, xp.maximum(-g, scales.value))
        return Iterate(x, y, slack), self.blank()._replace(estimate=estimate, barrier=distance)

    def equations(self, at: Subproblem, outer: State) -> Linearised:
        """Step 2: y = φ(g, λ, ρ) for an inequality, and y = λ + ρg for an equality."""
        constraints, row = self.constraints, self._row(at, outer)
        compliance = self.xp.where(constraints.is_domain, 0, 1 / row.penalty)
        quadratic = Linearised(row.g - compliance * (row.y - row.estimate), compliance)
        bounds = barrier_equation(row.g, row.y, row.slack, row.barrier)
        equations = self.where(
            constraints.is_inequality, self.form.linearise(self.system, row), bounds
        )
        return self.where(constraints.is_equality, quadratic, equations)

    def step(self, at: Subproblem, outer: State, progress: Progress) -> tuple[State, ByRow, Flag]:
        xp, tol = self.xp, self._inner_tol
        has_no_bias = outer.barrier <= max(_BARRIER_BIAS * tol, 2 * least_barrier(self.constraints))
        is_due = (progress.residual <= tol) & has_no_bias
        is_due |= outer.inner_steps + 1 >= self.solver.max_inner_steps
        waiting = outer._replace(
            barrier=xp.minimum(outer.barrier, self._barrier_for(progress.residual)),
            inner_steps=outer.inner_steps + 1,
        )
        outer, y = xp.when(is_due, lambda: self._outer_step(at, outer), (waiting, at.iterate.y))
        return outer, y, is_due

    def open_subproblem(self, outer: State, residual: Scalar) -> State:
        return outer._replace(
            barrier=self.xp.minimum(self.solver.initial_barrier, self._barrier_for(residual))
        )

    def has_new_barrier(self, outer: State) -> Flag:
        return outer.inner_steps == 0

    def is_exhausted(self, outer: State, idle_steps: Scalar) -> Flag:
        is_too_stiff = outer.penalty.max() > self.system.eps**-1.5
        return (outer.outer_steps >= self.solver.max_outer_steps) | is_too_stiff

    def penalties(self, outer: State, scales: Scales) -> ByOwner:
        return outer.penalty

    def _outer_step(self, at: Subproblem, outer: State) -> tuple[State, ByRow]:
        xp = self.xp
        system = self.system
        solver = self.solver
        row = self._row(at, outer)

        # Step 3.
        y = self._multipliers(row, at.scales)
        estimate = call(system, solver, "update", y, outer.estimate)

        # Step 4. What a barrier or a floor leaves on a slack constraint must not raise ρ.
        each = call(system, solver, "infeasibility", row.g, y, row.penalty)
        negligible = self._inner_tol if self.form.has_slack else self._least_multiplier**0.8
        each = xp.where(
            self.constraints.is_equality, abs(row.g), xp.where(each > negligible, each, 0)
        )
        infeasibility = system.layout.constraints.max(each[: system.m])
        penalty = call(
            system, solver, "update_penalty", outer.penalty, infeasibility, outer.infeasibility
        )

        steps = np.int32(0), outer.outer_steps + 1
        return State(estimate, penalty, infeasibility, outer.barrier, *steps), y

    def _multipliers(self, row: Row, scales: Scales) -> ByRow:
        """The subproblem's own y equals φ(g). Where φ is steep in g, y has the fewer errors."""
        if self.form.has_slack:
            return row.y
        formula = call(self.system, self.solver, "multiplier", row.g, row.estimate, row.penalty)
        is_flat = (
            self.form.linearise(self.system, row).compliance * scales.multiplier > scales.value
        )
        chosen = self.constraints.is_inequality & is_flat
        return self.xp.where(chosen, self.xp.maximum(formula, self._least_multiplier), row.y)

    def _row(self, at: Subproblem, outer: State) -> Row:
        (_, y, slack), penalty = at.iterate, self._by_row(outer.penalty)
        return Row(at.g, y, slack, outer.estimate, penalty, outer.barrier * at.scales.cost)

    def _barrier_for(self, residual: Scalar) -> Scalar:
        # At a degenerate bound the error is the weight's root, which must not hold Newton back.
        weight = self.solver.barrier_shrink * residual * self.xp.minimum(1, residual)
        return self.xp.maximum(weight, least_barrier(self.constraints))

    def _by_owner(self, name: str) -> np.ndarray:
        return self.solver._by_owner(name, self.system.variable_layout.players).astype(
            self.system.dtype
        )

    def _by_row(self, by_owner: ByOwner) -> ByRow:
        return self.constraints.padded(self.system.layout.constraints.spread(by_owner), 1)
