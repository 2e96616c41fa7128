"""Name the failure of one attempt, and find what is to blame."""

from __future__ import annotations

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._kkt.properties import may_have_kinks
from gnep_jax._kkt.shapes import ByVariable, Count, Flag, VariableMask
from gnep_jax._linear.base import finite
from gnep_jax._solvers import scaling
from gnep_jax._solvers.point import Point
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.runaway import Growth
from gnep_jax._solvers.status import Status

_LEAST_GAIN = 0.1  # of an unbounded player's unit of cost, from growing by its own size
_NEARLY_FEASIBLE, _NEARLY_STATIONARY = 1e-3, 0.1  # scaled residuals
# A gradient is compared at this many lengths to each side of the point, and at a tenth of that. A
# smooth one changes a tenth as much there, and a jump about as much.
_KINK_REACH, _NARROWER = 1e-2, 0.1
_LEAST_JUMP = 1e-6  # in the gradient's unit, which is huge beside the kink of a norm
# A variable that has run off is moved back by this part of itself, and by a sixteenth of that.
_RETREAT, _RETREAT_RATIO = 1e-3, 16


class Blame(IntEnum):
    NOTHING = 0
    CONSTRAINT = 1
    PLAYER = 2
    KINK = 3  # in a player's functions
    EMPTY_DOMAIN = 4
    VARIABLE = 5  # whose derivative is not finite
    RAY = 6  # along which a complementarity's variables grew


class Culprit(NamedTuple):
    kind: Count = Blame.NOTHING
    index: Count = np.int32(0)  # of the constraint, the player or the variable


def classify(
    problem: Problem, point: Point, growth: Growth, is_concave: Flag
) -> tuple[Count, Culprit]:
    """The status of an attempt that failed at this point."""
    return problem.xp.cond(
        point.is_finite,
        partial(_finite_failure, problem, point, growth, is_concave),
        lambda: (Status.NON_FINITE, _non_finite_culprit(problem, point)),
    )


def _finite_failure(
    problem: Problem, point: Point, growth: Growth, is_concave: Flag
) -> tuple[Count, Culprit]:
    xp = problem.xp
    system = problem.system
    variables = problem.system.layout.variables
    is_feasible = xp.largest(growth.violation) <= _NEARLY_FEASIBLE

    # Players who merely chase each other outwards each sit near their own best response.
    objective = point.linear.values.gradient - point.linear.apply_transpose(point.y)
    gain = -variables.sum(objective * point.x) / scaling.players_costs(system, point.scales)
    has_left = variables.max(growth.is_remote.astype(system.dtype)) > 0
    # So far out that rounding swallows its gradient, a player can show no gain.
    is_lost = (
        variables.max((growth.is_remote & (growth.has_faded | point.is_flat)).astype(system.dtype))
        > 0
    )
    gain = xp.where(is_lost, 1, gain)
    # Steep walls beside the way out inflate the unit, but then the cost is concave along it.
    unbounded = has_left & ((gain > _LEAST_GAIN) | (is_concave & (gain > 0))) & is_feasible
    unbounded &= growth.has_gained | ~system.variable_layout.has_cost

    # Multipliers that grow as the violation vanishes mark a feasible limit.
    is_degenerate = growth.is_suspect & is_feasible & growth.nears_feasibility
    is_degenerate &= point.residuals[1] < _NEARLY_STATIONARY
    is_infeasible = growth.proves_infeasibility & ~is_concave

    status = xp.select(is_degenerate, Status.MULTIPLIERS_UNBOUNDED, Status.STALLED)
    status = xp.select(is_infeasible, Status.INFEASIBLE, status)
    by_constraint = growth.multipliers * xp.where(is_infeasible, growth.violation, 1)
    culprit = _most_blamed(problem, by_constraint * ~unbounded.any(), xp.where(unbounded, gain, 0))
    status = xp.select(unbounded.any(), Status.UNBOUNDED, status)
    if not (has_cost := system.variable_layout.has_cost).all():
        on_ray = has_left & ~has_cost
        is_ray = on_ray.any() & (status == Status.STALLED)
        ray = Status.UNBOUNDED, Culprit(Blame.RAY, on_ray.argmax())
        status, culprit = xp.select(is_ray, ray, (status, culprit))
    if system.traced_game.cached("kinks", partial(may_have_kinks, system.traced_game)):
        culprit = xp.when(status == Status.STALLED, partial(_kink, problem, point), culprit)
    return status, culprit


def lost_in_rounding(problem: Problem, point: Point, suspects: VariableMask) -> VariableMask:
    """Those `suspects` whose equations are 0 only because rounding has swallowed what is left.

    At a true root, of any order, the equation grows steadily as its variable moves back.
    """
    xp, system = problem.xp, problem.system
    parts = xp.asarray([_RETREAT / _RETREAT_RATIO, _RETREAT], system.dtype)
    uneven = np.random.default_rng(0).uniform(0.5, 1, system.n).astype(system.dtype)
    move = xp.where(suspects, -uneven * point.x, 0)
    near, far = abs(_gradients(problem, point, move, parts) - point.linear.values.gradient[None, :])
    return suspects & ~((near > 0) & (far > _RETREAT_RATIO / 4 * near))


def _gradients(problem: Problem, point: Point, move: ByVariable, parts: Any) -> Any:
    """A row for each of some `parts` of a move."""
    xp, system = problem.xp, problem.system

    def with_gradient(k: Count, table: Any) -> Any:
        x = system.domains.keep(point.x + parts[k] * move)
        return xp.with_row(table, k, problem.values(x, point.y).gradient)

    return xp.fori_loop(len(parts), with_gradient, xp.zeros((len(parts), system.n), system.dtype))


def _non_finite_culprit(problem: Problem, point: Point) -> Culprit:
    xp = problem.xp
    system = problem.system
    gradient, g, costs = point.linear.values

    def rank(values: Any, weight: int) -> Any:
        return xp.where(xp.isfinite(values), 0, weight).astype(system.dtype)

    # A bad value outranks a bad derivative, and a constraint's derivative spoils a gradient too.
    by_player = rank(costs, 3) + system.layout.variables.max(rank(gradient, 1))
    culprit = _most_blamed(problem, rank(g, 4) + rank(point.terms.slope, 2), by_player)
    # One NaN may spoil a player's whole gradient. Its source is most likely at 0 or on a bound.
    x, domains = point.x, system.domains
    is_own = (system.layout.variables.owner == culprit.index) & (culprit.kind == Blame.PLAYER)
    suspicion = (
        is_own * rank(gradient, 1) * (1 + ((x == 0) | (x == domains.lower) | (x == domains.upper)))
    )
    culprit = xp.select(suspicion.max() > 0, Culprit(Blame.VARIABLE, suspicion.argmax()), culprit)
    culprit = xp.select(xp.isfinite(x).all(), culprit, Culprit())
    empty = Culprit(Blame.EMPTY_DOMAIN, system.domains.is_empty.argmax())
    return xp.select(system.domains.is_valid, culprit, empty)


def _most_blamed(problem: Problem, by_constraint: Any, by_player: Any) -> Culprit:
    place = problem.xp.concatenate([by_constraint, by_player]).argmax()
    m = problem.system.m
    return problem.xp.select(
        place < m, Culprit(Blame.CONSTRAINT, place), Culprit(Blame.PLAYER, place - m)
    )


def _kink(problem: Problem, point: Point) -> Culprit:
    """The player whose gradient jumps most at this point, if any does."""
    xp, system, x, scales = problem.xp, problem.system, point.x, point.scales
    domains = system.domains
    parts = xp.asarray([1, _NARROWER, -1, -_NARROWER], system.dtype)
    room = xp.minimum(x - domains.lower, domains.upper - x) / 2
    uneven = np.random.default_rng(0).uniform(0.5, 1, system.n) * (-1) ** np.arange(system.n)
    move = xp.minimum(_KINK_REACH * scales.length, room) * uneven.astype(system.dtype)

    table = _gradients(problem, point, move, parts)
    wide, narrow = finite(abs(table[:2] - table[2:]) / scales.gradient[None, :])
    jumps = system.layout.variables.max(xp.where(narrow > wide / 2, narrow, 0))
    return xp.select(jumps.max() > _LEAST_JUMP, Culprit(Blame.KINK, jumps.argmax()), Culprit())
