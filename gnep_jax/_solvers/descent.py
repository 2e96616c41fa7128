"""Keep a player whose cost is not convex going downhill.

Newton's method seeks any stationary point, and the KKT residual cannot tell a minimum from a
maximum. So where a player's own block of the matrix is indefinite, a shift δ is added to it. From
then on steps are also judged by the change of that player's Lagrangian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByPlayer, ByRow, Flag, Scalar
from gnep_jax._solvers import convexity, scaling
from gnep_jax._solvers.newton_step import Iterate, NewtonSystem
from gnep_jax._solvers.point import Point
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.runaway import Baseline
from gnep_jax._solvers.scaling import Scales

# After a saddle, rivals' moves may add to a player's negative curvature. So δ is then halved only
# if this part of it would be enough, and dropped only below the second number.
_SHIFT_MARGIN, _LEAST_SHIFT = 1 / 6, 1e-4
_RIVALS_SHARE = 1e-2  # of a player's step: if its rivals move less, its cost is its own doing
_NEARLY_FEASIBLE = 1e-3  # a scaled violation
_RESTORING = 0.9  # a step that cuts the violation to this part may raise the cost


class State(NamedTuple):
    hessian_shift: ByPlayer  # δ
    tests_curvature: Flag  # at the next step
    was_concave: Flag  # at any step of this attempt
    least_cost: Scalar  # the players' total, at the nearly feasible points so far
    # At the last accepted point:
    costs: ByPlayer
    g: ByRow
    y: ByConstraint  # the multipliers that the step from there aimed at
    slopes: ByPlayer  # of each Lagrangian along that step


class Judgement(NamedTuple):
    """Of a step that one player has all but made alone. Of any other, both are False."""

    is_downhill: Flag
    is_uphill: Flag


def init(problem: Problem) -> State:
    xp, system = problem.xp, problem.system
    by_player = xp.zeros(system.variable_layout.players, system.dtype)
    g = xp.ones(problem.constraints.size, system.dtype)
    least = system.dtype.type(np.inf)
    return State(by_player, np.True_, np.False_, least, by_player, g, g[: system.m], by_player)


def update_hessian_shift(
    problem: Problem, state: State, point: Point, matrix: NewtonSystem, after_saddle: Flag
) -> State:
    """Inertia correction. Scaled curvature is at most 1, so no larger δ is ever needed."""
    xp, variables = problem.xp, problem.system.layout.variables
    last = xp.select(after_saddle, state.hessian_shift, 0 * state.hessian_shift)
    terms = matrix.with_diagonal(variables.spread(_SHIFT_MARGIN * last))
    missing = variables.max(convexity.missing_curvature(problem, point, terms))
    raised = xp.minimum(xp.where(last > 0, 2 * last, missing), 1)
    shift = xp.where(missing > 0, raised, xp.where(last > _LEAST_SHIFT, last / 2, 0))
    was_concave = state.was_concave | (shift.max() > 0)
    return state._replace(hessian_shift=shift, tests_curvature=was_concave, was_concave=was_concave)


def at_accepted_point(
    problem: Problem, state: State, point: Point, baseline: Baseline
) -> tuple[State, Flag]:
    """The state there, and whether the players' total cost is the lowest so far."""
    xp, system, costs = problem.xp, problem.system, point.linear.values.costs
    units = system.layout.variables.max(baseline.gradient * baseline.length)
    total = xp.select(point.residuals[0] < _NEARLY_FEASIBLE, (costs / units).sum(), np.inf)
    is_record = total + system.eps**0.5 * abs(total) < state.least_cost
    least = xp.fmin(total, state.least_cost)
    return state._replace(least_cost=least, costs=costs, g=point.g), is_record


def with_step(problem: Problem, state: State, point: Point, ahead: Iterate, weight: ByRow) -> State:
    """The state for the step from `point` to `ahead`, where the barrier has this `weight`."""
    system, constraints = problem.system, problem.constraints
    y = ahead.y[: system.m]
    gradient = point.gradient + point.linear.apply_transpose(y - point.y)
    gradient += constraints.bound_sum(weight / -point.g, signed=True)
    return state._replace(y=y, slopes=system.layout.variables.sum(gradient * (ahead.x - point.x)))


def judge(
    problem: Problem,
    state: State,
    point: Point,
    centre: Iterate,
    scales: Scales,
    barrier: Scalar,
) -> Judgement:
    """The step from `centre` to `point`, by the change of f + y·g - μ Σ log(gaps to the bounds).

    `scales` are those at `centre`. A game has no function that all players lower at once.
    """
    xp, system, constraints = problem.xp, problem.system, problem.constraints
    moves = system.layout.variables.max(abs(point.x - centre.x) / scales.length)
    player = moves.argmax()
    is_alone = (moves > _RIVALS_SHARE * moves.max()).sum() == 1

    m, gaps = system.m, xp.where(constraints.is_bound, point.g / state.g, 1)
    is_paid = system.layout.constraints.spread(xp.append(xp.arange(len(moves)) == player, np.True_))
    costs = point.linear.values.costs
    change = (
        (costs - state.costs)[player]
        + xp.where(is_paid, state.y * (point.g - state.g)[:m], 0).sum()
        - barrier * scales.cost @ xp.log(gaps)
    )
    rounding = system.eps**0.75 * abs(costs[player])

    before, after = (
        xp.largest(scaling.violation(system, g[:m]) / scales.value[:m]) for g in (state.g, point.g)
    )
    restores = (before > _NEARLY_FEASIBLE) & (after < _RESTORING * before)
    strays = after > xp.maximum(before, _NEARLY_FEASIBLE)
    # A shorter step helps only if this one set out downhill.
    is_uphill = (change > rounding) & (state.slopes[player] < 0) & ~restores
    return Judgement(is_alone & (change < -rounding) & ~strays, is_alone & is_uphill)
