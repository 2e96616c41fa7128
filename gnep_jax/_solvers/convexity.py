"""The second-order test: is each player's own problem convex along the moves open to it?"""

from __future__ import annotations

from gnep_jax._kkt.shapes import ByVariable
from gnep_jax._linear.base import Terms
from gnep_jax._solvers.point import Point
from gnep_jax._solvers.problem import Problem


def missing_curvature(problem: Problem, point: Point, terms: Terms) -> ByVariable:
    """A diagonal that would make each player's block of the step's matrix positive definite.

    Only a cost has curvature, and what its player takes as given adds none.
    """
    xp, system, linear = problem.xp, problem.system, point.linear
    has_cost = system.variable_layout.has_cost
    if not has_cost.any():
        return xp.zeros_like(point.x)
    if system.has_takers:
        linear = problem.linear_solver._linearizer(system.as_players_see_it())(point.x, point.y)
    shift = linear.convexifier(terms)
    return shift if has_cost.all() else xp.where(has_cost[system.layout.variables.owner], shift, 0)
