"""The main method: damped Newton steps on its subproblem, strictly inside the bounds.

Each step judges the trial point, lets the schedule update λ and ρ if that is due, and then moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByRow, ByVariable, Flag, Scalar
from gnep_jax._solvers import descent, general_position, runaway, scaling, trust_region
from gnep_jax._solvers.general_position import FULL_SPREAD
from gnep_jax._solvers.methods.penalties import Linearised
from gnep_jax._solvers.methods.schedule import Outer, Progress, Subproblem, least_barrier
from gnep_jax._solvers.newton_step import FINISH_DAMPING, Direction, Iterate, NewtonSystem, Residual
from gnep_jax._solvers.phases.move import Move, Outcome, Report, first_that_holds
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.runaway import Baseline, Growth
from gnep_jax._solvers.scaling import Scales
from gnep_jax._solvers.strategy import Strategy
from gnep_jax._solvers.trust_region import Region

# The first multipliers and barrier are in proportion to the start's residual, between these two.
_NEAREST, _FARTHEST = 3e-4, 0.3
_PROXIMAL = 3e-4  # damping, times the residual: it keeps steps short on a continuum of equilibria
_EXACT_HESSIAN_BELOW = 1e-3  # the barrier weight at which Gauss–Newton gives way to Newton

# The fraction-to-the-boundary rule: a step leaves the part μ of each slack, kept within these.
_LEAST_MARGIN, _MOST_MARGIN = 1e-4, 0.02
_LEAST_FRACTION = 1e-3  # one jammed slack must not stop all variables
_PENALISED_MARGIN = 3  # times that part, for a multiplier that may only double its way back

# Full steps leave this part of each slack, and start as if the residual were the second number.
_FULL_STEP_MARGIN, _FULL_STEP_DISTANCE = 0.1, 1e-9

_PROGRESS = 0.9  # a step makes progress if it brings max(residual, μ) below this part of the record
_WALL = 1.8  # a residual that is halved, but whose unit falls by this factor, is on a steep wall
# Steps with no progress count only by these parts against the patience, if they are on their way:
_DOWN_A_WALL = 0.05
_OUTWARDS = 0.25  # with a multiplier at its cap, or a variable beyond the next number of lengths
_GROWING = 1.5


class State(NamedTuple):
    iterate: Iterate  # the trial point, with its slacks and the bounds' multipliers
    outer: Outer
    region: Region
    is_first: Flag  # the trial point is the start
    is_resumed: Flag  # it is the centre again, since the active-set phase has failed from there
    record: Scalar
    idle_steps: Scalar
    descent: descent.State
    weight_spread: Scalar  # the logarithm of the ratio between the rows' uneven barrier weights


def blank(problem: Problem) -> State:
    xp, system = problem.xp, problem.system
    x, y = (xp.ones(size, system.dtype) for size in (system.n, problem.constraints.size))
    return _opened(
        problem, Iterate(x, y, y), problem.schedule.blank(), Scales(x, x, y, y, y, y), 0.0
    )


def init(
    problem: Problem, strategy: Strategy, length: ByVariable, point: Point
) -> tuple[State, Baseline]:
    xp = problem.xp
    spread = problem.xp.select(strategy.uneven_weights, FULL_SPREAD, 0.0)
    scales = _with_uneven_weights(problem, strategy, point.scales, spread)
    distance = xp.clip(point.residual, _NEAREST, _FARTHEST) / _FARTHEST
    distance = xp.select(strategy.keeps_gain, _NEAREST / _FARTHEST, distance)
    distance = xp.select(strategy.full_steps, _FULL_STEP_DISTANCE, distance)
    # With a finish, the multipliers of a warm start have been tried already.
    warm = problem.request.warm & (not problem.solver.finish)
    iterate, outer = problem.schedule.init(point.x, point.y, point.g, scales, distance, warm)
    return _opened(problem, iterate, outer, scales, spread), runaway.baseline_at(
        point, scales, length
    )


def step(
    problem: Problem,
    strategy: Strategy,
    baseline: Baseline,
    state: State,
    point: Point,
    may_step: Flag,
    is_near: Callable[[Scalar, Flag], Flag],
) -> tuple[State, Move, Report]:
    """`is_near(barrier, after_outer_step)` says whether to hand over to the active-set phase."""
    xp, growth = problem.xp, Growth(point, baseline)
    subproblem = _Subproblem(problem, strategy, baseline, state, point)
    before = Report(point.y, problem.schedule.penalties(state.outer, point.scales))

    def reject() -> tuple[State, Move, Report]:
        shorter, region = trust_region.backtrack(
            xp, state.region, state.iterate._replace(x=point.x)
        )
        outcome = first_that_holds(problem, (trust_region.is_trapped(state.region), Outcome.FAILED))
        after = state._replace(iterate=shorter, region=region)
        return (
            after,
            Move(outcome, _trial(problem, strategy, baseline, after), subproblem.aimed.compliance),
            before,
        )

    def accept() -> tuple[State, Move, Report]:
        now, equations, residual, updated = subproblem.advance(growth)
        ran_away = growth.has_run_away
        if not problem.solver.finish:  # only the end of a subproblem shows where multipliers lead
            ran_away &= updated | growth.escaped.any()
        is_exhausted = problem.schedule.is_exhausted(now.outer, now.idle_steps)
        failed = is_exhausted | ran_away
        if problem.restarts:
            failed |= (strategy.number > 0) & growth.is_hopeless
            # Far from feasibility, the multipliers of full steps mean nothing.
            failed = xp.select(strategy.full_steps, is_exhausted | growth.escaped.any(), failed)
        # Where a player's cost curves downwards, Newton's method would lead it uphill.
        is_escaping = now.descent.hessian_shift.max() > 0
        hands_over = is_near(xp.select(is_escaping, np.inf, now.outer.barrier), updated)
        outcome = first_that_holds(
            problem,
            (failed & ~state.is_first, Outcome.FAILED),
            (hands_over & ~state.is_first & ~state.is_resumed, Outcome.NEAR),
            (~may_step, Outcome.OUT_OF_STEPS),
        )
        goes_on = outcome == Outcome.CONTINUE
        region = now.region._replace(centre=now.iterate, scales=subproblem.at.scales)
        waiting = (
            now._replace(region=region, is_resumed=np.True_),
            problem.system.dtype.type(np.nan),
        )
        after, fraction = xp.when(
            goes_on, lambda: subproblem.newton_step(now, equations, residual), waiting
        )
        move = Move(
            outcome,
            _trial(problem, strategy, baseline, after),
            equations.compliance,
            goes_on,
            fraction,
        )
        y = now.iterate.y[: problem.system.m]
        return after, move, Report(y, before.penalties, np.True_, updated, updated | state.is_first)

    return xp.cond(subproblem.is_accepted, accept, reject)


class _Subproblem:
    """The trial point, as the subproblem sees it."""

    def __init__(
        self, problem: Problem, strategy: Strategy, baseline: Baseline, state: State, point: Point
    ) -> None:
        self.problem = problem
        self.strategy = strategy
        self.baseline = baseline
        self.state = state
        self.point = point
        xp = problem.xp
        constraints = problem.constraints
        schedule = problem.schedule

        # A barrier that grew with the room that it makes would push on for ever.
        cost = constraints.unsigned(
            baseline.multiplier * baseline.value, baseline.gradient * baseline.length
        )
        cost = xp.select(state.is_first, point.scales.cost, xp.minimum(point.scales.cost, cost))
        scales = _with_uneven_weights(
            problem, strategy, point.scales._replace(cost=cost), state.weight_spread
        )

        y = state.iterate.y
        gaps = xp.maximum(-point.g, constraints.eps**2 * scales.value)
        iterate = Iterate(point.x, y, xp.where(constraints.is_bound, gaps, state.iterate.slack))
        # A penalty's multiplier has a cap, which cannot hold a cost that falls ever more steeply.
        is_penalised = schedule.penalised_rows(strategy.barrier_only | state.descent.was_concave)
        self.at = Subproblem(iterate, point.g, scales, is_penalised)
        gradient = point.gradient + point.linear.apply_transpose(y[: constraints.m] - point.y)
        gradient += constraints.bound_sum(y, signed=True)
        self._gradient = problem.system.domains.unless_fixed(gradient)

        # The step aimed at the last point's subproblem, so it is judged in that point's units.
        self.aimed = schedule.equations(self.at._replace(scales=state.region.scales), state.outer)
        self._reached = self._residual(self.aimed, state.region.scales)
        passes = self._reached <= state.region.limit
        # The limit knows nothing of a barrier that was reset since.
        passes |= schedule.has_new_barrier(state.outer) & trust_region.is_cut_short(state.region)
        if problem.corrects_curvature:
            passes = xp.when(state.descent.was_concave, lambda: self._judged(passes), passes)
        passes |= strategy.full_steps
        self.is_accepted = point.is_finite & (passes | state.is_first | state.is_resumed)

    def advance(self, growth: Growth) -> tuple[State, Linearised, Scalar, Flag]:
        """Make the outer step if it is due, and keep count of the progress.

        Returns the state, the equations and their residual after that, and whether it was made.
        """
        problem, state, at = self.problem, self.state, self.at
        xp, schedule, last = problem.xp, problem.schedule, state.region
        has_moved = ~state.is_first & ~state.is_resumed
        remaining = self._residual(self.aimed, at.scales)
        descends = (self._reached < 0.5 * last.residual) & (remaining > _WALL * self._reached)
        progress = Progress(remaining, last.fraction, self.strategy.after_saddle)
        outer, y, updated = xp.select(
            has_moved,
            schedule.step(at, state.outer, progress),
            (state.outer, at.iterate.y, np.False_),
        )
        iterate = at.iterate._replace(y=y)
        equations = schedule.equations(at._replace(iterate=iterate), outer)
        residual = self._residual(equations, at.scales)
        outer = xp.select(
            updated | state.is_first, schedule.open_subproblem(outer, residual), outer
        )

        level = xp.maximum(residual, outer.barrier)
        improved = (level < _PROGRESS * state.record) & (
            outer.barrier > least_barrier(problem.constraints)
        )
        players = state.descent
        if problem.corrects_curvature:
            players, is_cheapest = descent.at_accepted_point(
                problem, players, self.point, self.baseline
            )
            descends |= is_cheapest
            is_stuck = has_moved & ~improved
            players = players._replace(
                tests_curvature=players.tests_curvature | self.strategy.after_saddle | is_stuck
            )
        idle = xp.select(has_moved, state.idle_steps + self._idleness(descends), state.idle_steps)
        # Weights turn uneven only as multipliers grow, so that symmetric games keep their symmetry.
        spread = xp.select(
            has_moved, xp.fmax(xp.log(growth.largest), state.weight_spread), state.weight_spread
        )
        now = state._replace(
            iterate=iterate,
            outer=outer,
            is_first=np.False_,
            is_resumed=np.False_,
            record=xp.select(improved, level, state.record),
            idle_steps=xp.select(improved, 0.0, idle),
            descent=players,
            weight_spread=spread,
        )
        return now, equations, residual, updated

    def newton_step(
        self, state: State, equations: Linearised, residual: Scalar
    ) -> tuple[State, Scalar]:
        """The state at the next trial point, and the part of Newton's step that leads there."""
        problem, point, scales = self.problem, self.point, self.at.scales
        xp, constraints = problem.xp, problem.constraints
        compliance = constraints.masked(equations.compliance, np.inf)
        matrix = NewtonSystem(point.linear, constraints, compliance, scales, point.projection)
        damping = _PROXIMAL * xp.minimum(residual, 1) + trust_region.next_damping(xp, state.region)
        damping = problem.without_free_equations(damping)
        if problem.restarts:
            # With less, a full step could leap to where the finish no longer sees a point drift.
            damping = xp.where(self.strategy.full_steps, constraints.eps**FINISH_DAMPING, damping)
        players = state.descent
        if problem.corrects_curvature:
            update = partial(
                descent.update_hessian_shift,
                problem,
                players,
                point,
                matrix,
                self.strategy.after_saddle,
            )
            players = xp.when(players.tests_curvature, update, players)
            damping = damping + problem.system.layout.variables.spread(players.hessian_shift)
        solve = matrix.solver(problem.linear_solver, damping)
        direction = solve(Residual(point.gradient, equations.gap, state.iterate.y, point.y))

        ahead, fraction = self._stay_inside(state, direction)
        if problem.corrects_curvature:
            inputs = problem, players, point, ahead, state.outer.barrier * scales.cost
            players = xp.when(players.was_concave, partial(descent.with_step, *inputs), players)
        is_concave = players.hessian_shift.max() > 0
        region = trust_region.after_step(
            xp, state.region, state.iterate, scales, residual, fraction, is_concave
        )
        return state._replace(iterate=ahead, region=region, descent=players), fraction

    def _judged(self, passes: Flag) -> Flag:
        """A player's own cost overrules the residual, unless the step was cut several times."""
        state, region = self.state, self.state.region
        is_downhill, is_uphill = descent.judge(
            self.problem,
            state.descent,
            self.point,
            region.centre,
            region.scales,
            state.outer.barrier,
        )
        return is_downhill | (passes & (~is_uphill | trust_region.is_cut_short(region)))

    def _residual(self, equations: Linearised, scales: Scales) -> Scalar:
        """The gradient, and how far each (g, y) is from its curve, in the units of g and y."""
        xp = self.problem.xp
        unit = xp.maximum(scales.value, equations.compliance * scales.multiplier)
        by_row = self.problem.constraints.masked(equations.gap / unit, 0)
        return xp.largest(xp.concatenate([self._gradient / scales.gradient, by_row]))

    def _idleness(self, descends: Flag) -> Scalar:
        """What a step with no progress counts against the solver's `patience`."""
        problem, at, last = self.problem, self.at, self.state.region
        xp, size = problem.xp, problem.system.n + problem.system.m
        is_growing = (abs(at.iterate.x) > _GROWING * last.scales.length).any()
        outwards = problem.schedule.is_saturated(at, self.state.outer) | is_growing
        count = xp.select(descends, _DOWN_A_WALL, xp.select(outwards, _OUTWARDS, 1.0))
        # The largest of many residuals is slow to fall. A barrier gets there, so it is given
        # longer, but a penalty may cycle.
        return count / xp.select(at.is_penalised.any(), 1.0, max(1.0, math.log10(size)))

    def _stay_inside(self, state: State, direction: Direction) -> tuple[Iterate, Scalar]:
        """Go as far as the trust region and the slacks allow, with each multiplier in (0, cap)."""
        problem = self.problem
        at = self.at
        x, y, slack = state.iterate
        dx, dy = direction
        xp = problem.xp
        constraints = problem.constraints
        barrier = state.outer.barrier
        margin = xp.clip(barrier, _LEAST_MARGIN, _MOST_MARGIN)
        is_full = self.strategy.full_steps
        margin = xp.select(is_full, _FULL_STEP_MARGIN, margin)
        radius = xp.select(is_full, np.inf, trust_region.next_radius(xp, state.region))
        reach = xp.minimum(1, radius / xp.largest(dx / at.scales.length))

        has_slack = constraints.is_one_sided & ~at.is_penalised
        general = ((barrier * at.scales.cost - slack * (y + dy)) / y)[: constraints.m]
        ds = constraints.signed(general, -dx)
        fall = xp.largest(xp.where(has_slack, xp.maximum(-ds / slack, 0), 0))
        fraction = xp.minimum(reach, xp.maximum((1 - margin) / fall, _LEAST_FRACTION))
        fraction = xp.select(is_full, 1.0, fraction)
        slack = xp.where(has_slack, xp.maximum(slack + fraction * ds, margin * slack), slack)
        if problem.corrects_curvature:  # a penalised row may need a slack at the next step
            centred = xp.maximum(-at.g, barrier * at.scales.cost / y)
            slack = xp.where(at.is_penalised, centred, slack)

        least = xp.where(at.is_penalised, _PENALISED_MARGIN * margin, margin) * y
        most = problem.schedule.cap(at, state.outer) * (1 - margin) + margin * y
        inside = constraints.masked(xp.clip(y + reach * dy, least, most), y)
        y = xp.where(constraints.is_equality, y + fraction * dy, inside)

        ahead = x + fraction * dx
        for side in constraints.sides:
            edge = side.limit + margin * (x - side.limit)
            ahead = xp.where(side.present & (side.sign * (ahead - edge) > 0), edge, ahead)
        return Iterate(ahead, y, slack), fraction


def _opened(
    problem: Problem, iterate: Iterate, outer: Outer, scales: Scales, spread: Scalar
) -> State:
    dtype = problem.system.dtype
    return State(
        iterate=iterate,
        outer=outer,
        region=trust_region.init(iterate, scales, dtype),
        is_first=np.True_,
        is_resumed=np.False_,
        record=dtype.type(np.inf),
        idle_steps=dtype.type(0),
        descent=descent.init(problem),
        weight_spread=dtype.type(0) + spread,
    )


def _with_uneven_weights(
    problem: Problem, strategy: Strategy, scales: Scales, spread: Scalar
) -> Scales:
    xp, system = problem.xp, problem.system

    def uneven() -> ByRow:
        # If the multipliers go on growing under one set of weights, another is drawn.
        draw = strategy.number + xp.floor(xp.maximum(spread / FULL_SPREAD - 0.5, 0))
        factors = general_position.uneven(system, draw, xp.minimum(spread, FULL_SPREAD), system.m)
        return scales.cost * problem.constraints.padded(factors, 1)

    return scales._replace(cost=xp.when(spread > 0, uneven, scales.cost))


def _trial(problem: Problem, strategy: Strategy, baseline: Baseline, state: State) -> Trial:
    scales, (x, y, _) = state.region.scales, state.iterate
    length = scaling.decay_lengths(problem.system, scales.length, baseline.length)
    gauss_newton = strategy.gauss_newton & (state.outer.barrier > _EXACT_HESSIAN_BELOW)
    gauss_newton |= strategy.full_steps
    return Trial(x, y[: problem.system.m], length, scales.gradient, gauss_newton)
