"""All that stays the same through one solve."""

from __future__ import annotations

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByVariable, Flag, Scalar
from gnep_jax._kkt.system import System, Values
from gnep_jax._linear.choice import chosen, is_narrow_aggregative
from gnep_jax._linear.direct import SMALL
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.adaptive import AdaptiveSchedule
from gnep_jax._solvers.methods.classical import ClassicalSchedule
from gnep_jax._solvers.methods.schedule import Schedule
from gnep_jax._solvers.state import Request


class Problem:
    """A `lean` solve makes only the first attempt, and does not work out why that failed.

    It is far less to compile. Its caller solves again in full if it ends as stalled.
    """

    def __init__(
        self,
        system: System,
        solver: AbstractSolver,
        request: Request,
        *,
        lean: bool,
        records: int,
        verbose: bool,
        is_brief: Flag = np.False_,
    ) -> None:
        """`records` is the room for the history, or 0.

        A solve that `is_brief` ends with its first attempt, and takes any KKT point as converged.
        """
        self.is_brief = is_brief
        self.system, self.solver, self.lean = system, solver, lean
        self.records = records
        self.verbose = verbose
        self.keeps_record = bool(records or verbose)
        self.xp, self.constraints = system.xp, Constraints(system)
        self.linear_solver = chosen(system, solver.linear_solver)
        self.linearize = self.linear_solver._linearizer(system)
        kind = ClassicalSchedule if solver._has_penalty_rule else AdaptiveSchedule
        self.schedule: Schedule = kind(solver, self.constraints)
        self.restarts = solver.rescue and not lean
        self.corrects_curvature = solver.rescue and bool(system.variable_layout.has_cost.any())
        self.has_stages = system.traced_game.stages is not None
        # Predictor-corrector steps pay where many inequalities would each cut a step short.
        is_sparse = self.linear_solver._keeps_multipliers and not is_narrow_aggregative(system)
        self.predicts = (
            solver._may_be_predicted and (self.has_stages or is_sparse) and system.n > SMALL
        )

        # A start this small is what rounding left of 0, and says nothing about lengths.
        xp, eps = self.xp, system.eps
        given = xp.where(~request.warm & (abs(request.x) < eps**1.5), 0, request.x)
        self.request = request._replace(x=given)
        self.start = system.starting_point(given)
        if system.domains.has_projection:
            # So is what a projection, guarded against a root of 0, makes of 0.
            self.start = xp.where((given == 0) & (abs(self.start) < eps**0.75), 0, self.start)

    def without_free_equations(self, damping: Scalar) -> ByVariable | Scalar:
        """No damping for a free variable's equation. It could be written with either sign, and a
        positive diagonal suits only an equation that rises in its own variable."""
        system, xp = self.system, self.xp
        is_condition = ~system.variable_layout.has_cost[system.layout.variables.owner]
        if not is_condition.any():
            return damping
        domains = system.domains
        is_free = xp.isinf(domains.lower) & xp.isinf(domains.upper) & ~domains.is_projected
        return xp.where(is_condition & is_free, 0, damping)

    def values(self, x: ByVariable, y: ByConstraint) -> Values:
        """On the host the derivatives come too, which spares it the tracing of a second program."""
        return self.linearize(x, y).values if self.xp.is_host else self.system.evaluate(x, y)
