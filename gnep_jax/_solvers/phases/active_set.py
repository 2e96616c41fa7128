"""The finish: semismooth Newton steps on a guess of the active set. Only it declares convergence.

The stopping test is relative, so a value that should be 0 passes only when it is exactly 0. The
steps put variables on their bounds and round what vanishes. A solver with no finish gets only the
rounding, and the test.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import (
    ByConstraint,
    ByRow,
    ByVariable,
    Count,
    Flag,
    RowMask,
    Scalar,
    VariableMask,
)
from gnep_jax._solvers import convexity, scaling, singular_bounds, termination, trust_region
from gnep_jax._solvers.newton_step import (
    FINISH_DAMPING,
    Direction,
    NewtonSystem,
    Residual,
    guess_active_set,
)
from gnep_jax._solvers.phases.move import Move, Outcome, first_that_holds
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.runaway import Baseline, Growth

NEAR = 0.1  # a start with scaled residuals below this, and no longer steps, is a good one

# The first try is at this barrier weight and scaled residual. Each further one waits until the
# weight has fallen by the third number.
_FIRST_BARRIER, _FIRST_RESIDUAL, _BARRIER_BETWEEN_TRIES = 0.015, 0.3, 0.07
# A step should bring the residual below this part of the record. That allows for a minimum as flat
# as that of x⁸, where Newton's method gains (6/7)⁷, and within `tol` for nearly dependent rows.
_CONTRACTION, _CONTRACTION_WITHIN_TOL = 0.9, 0.99
# A wrong guess of the active set often rights itself, so this many steps may fail to contract.
_STRIKES, _STRIKES_WITHIN_TOL = 3, 8
_PROXIMAL = 3e-5  # damping, times the residual
_LONGEST_MULTIPLIER_STEP = 1e4  # beyond it, the rows that are held active conflict
# Steps that are stuck within `tol` go on in smaller lengths: by this factor, so many times.
_ZOOM, _MOST_ZOOMS = 1e-3, 3
_CREEP = 0.25  # a power of ε, 1e-4 lengths: more than rounding moves a point along a continuum
_LONGEST_WARM_STEP = 100  # lengths: a solution's small variables say little about theirs


class State(NamedTuple):
    # Through the whole attempt:
    next_barrier: Scalar  # the weight at which the next try is due
    passed_error: Scalar  # of the last point that passed the stopping test, or infinity
    has_drifted: Flag  # Newton's step was long from such a point, here or in an earlier attempt
    is_singular: VariableMask  # the game is not finite with this variable on its bound
    # Through one try:
    record: Scalar
    strikes: Count
    zooms: Count
    steps: Count
    is_handed_over: Flag  # the point is the main phase's own, and not yet rounded
    is_from_start: Flag  # the main phase has not begun, so the units are still rough
    has_multipliers: Flag

    @property
    def is_at_noise(self) -> Flag:
        """Only a point within `tol` in the solver's own units gets so many strikes."""
        return self.strikes >= _STRIKES


def blank(problem: Problem) -> State:
    number, count, no = problem.system.dtype.type, np.int32(0), np.False_
    return State(
        next_barrier=number(_FIRST_BARRIER),
        passed_error=number(np.inf),
        has_drifted=no,
        is_singular=problem.xp.zeros(problem.system.n, bool),
        record=number(np.inf),
        strikes=count,
        zooms=count,
        steps=count,
        is_handed_over=no,
        is_from_start=no,
        has_multipliers=no,
    )


def is_due(
    problem: Problem,
    state: State,
    point: Point,
    baseline: Baseline,
    barrier: Scalar,
    at_outer_step: Flag,
) -> Flag:
    """Whether the main phase, at this barrier weight, should hand `point` over."""
    if problem.solver.finish:
        return point.passes | ((barrier <= state.next_barrier) & (point.residual < _FIRST_RESIDUAL))
    is_far = Growth(point, baseline).is_far | state.has_drifted
    return (at_outer_step & (point.residual <= problem.request.tol)) | (point.passes & is_far)


def init(problem: Problem, state: State, barrier: Scalar) -> State:
    """A try from the main phase's point."""
    next_barrier = problem.xp.minimum(barrier, state.next_barrier) * _BARRIER_BETWEEN_TRIES
    return _new_try(problem, state)._replace(next_barrier=next_barrier, is_handed_over=np.True_)


def init_from_start(problem: Problem, state: State, has_multipliers: Flag) -> State:
    """A try from the user's start, or from where the predictor-corrector steps led."""
    return _new_try(problem, state)._replace(
        is_from_start=np.True_, has_multipliers=has_multipliers
    )


def step(
    problem: Problem,
    baseline: Baseline,
    state: State,
    point: Point,
    may_step: Flag,
    must_descend: Flag,
) -> tuple[State, Move]:
    """If it `must_descend`, it gives up rather than lead a player to the top of a concave cost."""
    xp, system, tol = problem.xp, problem.system, problem.request.tol
    growth = Growth(point, baseline)
    error = point.errors.worst
    is_own = ~state.is_handed_over
    is_far = growth.is_far | state.has_drifted
    # A point that is exact to rounding needs no further proof.
    is_exact = is_own & point.passes & ~is_far & (error <= termination.rounding_level(system))
    strikes = _strikes(problem, state, point)
    if problem.solver.finish:
        is_sound = point.is_finite & (state.is_from_start | ~growth.has_run_away)
        allowed = xp.select(point.residual <= tol, _STRIKES_WITHIN_TOL, _STRIKES)
        wants_step = state.is_handed_over | (is_sound & ~is_exact & (strikes < allowed))
        # Steps that contracted for long, as the multipliers ran away, have found where those lead.
        is_steady = (state.steps - state.strikes > 2 * _STRIKES) & ~state.is_from_start
        is_degenerate = (
            is_steady & growth.is_suspect & point.is_finite & ~point.passes & ~wants_step
        )
    else:
        # The paper's own test is absolute, so its methods go on while that is within reach.
        meets_papers_test = _absolute_residual(problem, point) <= tol
        is_exact = is_exact & meets_papers_test
        wants_step = np.False_
        is_degenerate = np.False_
    steps = wants_step & may_step

    # Any other point that passes is accepted only if Newton's step from it is short.
    is_tested = point.passes & ~is_exact & (is_own | problem.solver.finish)
    active, compliance = _active_rows(problem, state, point)
    nothing = Direction(xp.zeros_like(point.x), xp.zeros_like(point.g))
    direction = xp.when(
        steps | is_tested, lambda: _direction(problem, state, point, compliance), nothing
    )
    x, y, x_change, change = _after_step(problem, state, point, direction, active)
    zooms = (strikes > 0) & (point.residual <= tol) & ~point.passes & (state.zooms < _MOST_ZOOMS)
    length = xp.when(zooms, partial(_zoomed_lengths, problem, point, x), point.scales.length)
    if problem.solver.finish and problem.constraints.sides:
        inputs = problem, point, state.is_singular, direction.dx, active, x
        x, length, x_change, change = xp.unless_idle(
            state.is_singular,
            partial(singular_bounds.step, *inputs, x_change, change),
            (x, length, x_change, change),
        )
    # Very far out the damping keeps even a drift short, but its steps then fail to contract.
    creeps = is_far & (x_change > system.eps**_CREEP)
    is_settled = is_tested & is_own & termination.is_settled(system, x_change, tol) & ~creeps
    drifts = is_tested & ((x_change > NEAR) | (creeps & (strikes >= _STRIKES)))

    if problem.solver.finish:
        can_polish = xp.isinf(state.passed_error) & (
            error > termination.polished_tolerance(system, tol)
        )
        # Multipliers that still move mark nearly dependent rows, whose residuals can hide an error.
        can_improve = steps & (can_polish | (change > system.eps**0.25))
        goes_on = steps & _is_credible(problem, state, x_change, change)
        if problem.corrects_curvature:
            is_due = goes_on & must_descend & ~point.passes
            climbs = partial(_climbs, problem, point, direction, active, compliance)
            goes_on &= ~xp.when(is_due, climbs, np.False_)
    else:
        can_improve = ~state.is_from_start & (error < state.passed_error) & ~meets_papers_test
        (x, y), goes_on = _round(problem, point, active), state.is_handed_over

    converged = is_exact | (is_settled & ~can_improve)
    outcome = first_that_holds(
        problem,
        (converged, Outcome.CONVERGED),
        (is_degenerate | (drifts & is_far), Outcome.FAILED),
        (wants_step & ~may_step, Outcome.OUT_OF_STEPS),
        (~goes_on, Outcome.GAVE_UP),
    )
    after = state._replace(
        passed_error=xp.select(is_settled, error, state.passed_error),
        has_drifted=state.has_drifted | drifts,
        is_singular=state.is_singular | singular_bounds.found_at(problem, point),
        record=xp.select(zooms, np.inf, xp.minimum(point.residual, state.record)),
        strikes=xp.select(zooms, np.int32(0), strikes),
        zooms=state.zooms + zooms,
        steps=state.steps + 1,
        is_handed_over=np.False_,
    )
    trial = Trial(x, y, length, point.scales.gradient)
    return after, Move(outcome, trial, compliance, steps & ~converged, system.dtype.type(1))


def _new_try(problem: Problem, state: State) -> State:
    return blank(problem)._replace(
        next_barrier=state.next_barrier,
        passed_error=state.passed_error,
        has_drifted=state.has_drifted,
        is_singular=state.is_singular,
    )


def _strikes(problem: Problem, state: State, point: Point) -> Count:
    is_within_tol = point.residual <= problem.request.tol
    contraction = problem.xp.select(is_within_tol, _CONTRACTION_WITHIN_TOL, _CONTRACTION)
    return state.strikes + (point.residual >= contraction * state.record)


def _active_rows(problem: Problem, state: State, point: Point) -> tuple[RowMask, ByRow]:
    """The rows to hold as equalities, and the compliance that says so."""
    xp, constraints, scales = problem.xp, problem.constraints, point.scales
    # A start without multipliers must show its active constraints by being near them.
    guesses = state.is_from_start & (state.steps == 0) & ~state.has_multipliers
    margin = xp.where(guesses & ~constraints.is_bound, NEAR, 0.0)
    active, y = guess_active_set(
        constraints, point.g, point.trial.y, point.linear.values.gradient, scales, margin
    )
    active = xp.unless_idle(
        state.is_singular,
        partial(singular_bounds.active_rows, problem, point, state.is_singular, active),
        active,
    )
    return active, xp.where(active, xp.zeros_like(y), np.inf)


def _direction(problem: Problem, state: State, point: Point, compliance: ByRow) -> Direction:
    """Newton's step, without the equations that are solved to rounding already.

    Their noise would otherwise swamp equations whose terms are all far smaller.
    """
    xp, constraints, errors = problem.xp, problem.constraints, point.errors
    enough = problem.request.tol / 3
    noise = termination.rounding_level(problem.system) / 10
    level = xp.select(
        point.passes, 0.0, xp.select(state.strikes > 0, enough, xp.minimum(noise, enough))
    )
    gradient = xp.where((errors.gradient < level) & (errors.normal == 0), 0, point.gradient)
    gap = xp.where(constraints.padded(errors.value < level, False), 0, point.g)
    damping = xp.maximum(_PROXIMAL * xp.minimum(point.residual, 1), constraints.eps**FINISH_DAMPING)
    matrix = NewtonSystem(point.linear, constraints, compliance, point.scales, point.projection)
    solve = matrix.solver(problem.linear_solver, damping)
    return solve(Residual(gradient, gap, constraints.signed(point.y, -gradient), point.y))


def _after_step(
    problem: Problem, state: State, point: Point, direction: Direction, active: RowMask
) -> tuple[ByVariable, ByConstraint, Scalar, Scalar]:
    """The next x and y, and the scaled size of the step in x alone and in both."""
    xp, system, scales = problem.xp, problem.system, point.scales
    x = problem.constraints.onto_bounds(point.x + direction.dx, active)
    x = xp.clip(x, system.domains.lower, system.domains.upper)
    y = xp.where(active[: system.m], point.y + direction.dy[: system.m], 0)
    y_unit = scales.multiplier[: system.m]
    x_change = xp.largest(xp.where(state.is_singular, 0, x - point.x) / scales.length)
    change = xp.maximum(x_change, xp.largest((y - point.y) / y_unit))

    # A small value is rounded to 0 if it is still falling, or if it is the noise of this step.
    # A new, tiny value may be right, so every other step takes only its own error for noise.
    small = system.eps**0.375
    noise = xp.minimum(
        change * xp.select(state.steps & 1 == 1, system.eps**0.25, system.eps**0.5), small
    )

    def rounded(old: ByVariable, new: ByVariable, unit: ByVariable) -> ByVariable:
        size = abs(new)
        vanishes = (size < 0.9 * abs(old)) & (size <= small * unit)
        is_noise = (abs(new - old) > 0.1 * size) & (size <= noise * unit)
        return xp.where(vanishes | is_noise, 0, new)

    return rounded(point.x, x, scales.length), rounded(point.y, y, y_unit), x_change, change


def _zoomed_lengths(problem: Problem, point: Point, x: ByVariable) -> ByVariable:
    """Lengths nearer to |x|. In the old ones, the rows of tiny variables were held too softly."""
    xp, domains, length = problem.xp, problem.system.domains, point.scales.length
    noise = scaling.NEGLIGIBLE * problem.system.eps * xp.largest(x)
    shrinks = (abs(x) > noise) | (x == domains.lower) | (x == domains.upper)
    return xp.where(shrinks, xp.maximum(abs(x), _ZOOM * length), length)


def _climbs(
    problem: Problem, point: Point, direction: Direction, active: RowMask, compliance: ByRow
) -> Flag:
    """Whether a player's step goes uphill, for want of curvature, which the barrier hid."""
    xp, constraints = problem.xp, problem.constraints
    is_free = constraints.bound_sum(active.astype(point.x.dtype), signed=False) == 0
    slopes = problem.system.layout.variables.sum(is_free * point.gradient * direction.dx)

    def is_concave() -> Flag:
        matrix = NewtonSystem(point.linear, constraints, compliance, point.scales, point.projection)
        return convexity.missing_curvature(problem, point, matrix.terms).max() > 0

    return xp.when(slopes.max() > 0, is_concave, np.False_)


def _is_credible(problem: Problem, state: State, x_change: Scalar, change: Scalar) -> Flag:
    """A long step comes from a wrong guess of the active set, or from a poor start."""
    xp = problem.xp
    from_start = xp.select(state.has_multipliers, float(_LONGEST_WARM_STEP), 2 * NEAR)
    longest = xp.select(state.is_from_start, from_start, trust_region.RADIUS)
    return (x_change <= longest) & (change <= _LONGEST_MULTIPLIER_STEP)


def _round(problem: Problem, point: Point, active: RowMask) -> tuple[ByVariable, ByConstraint]:
    """The point on its active set, with no step: what is below residual^¾ becomes 0."""
    xp, m, scales = problem.xp, problem.system.m, point.scales
    noise = xp.maximum(point.residual, problem.system.eps) ** 0.75
    x = xp.where(abs(point.x) <= noise * scales.length, 0, point.x)
    y = xp.where(active[:m] & (abs(point.y) > noise * scales.multiplier[:m]), point.y, 0)
    return problem.constraints.onto_bounds(x, active), y


def _absolute_residual(problem: Problem, point: Point) -> Scalar:
    """The KKT residual of a rounded point, in the user's units."""
    xp = problem.xp
    system = problem.system
    gradient, g, _ = point.linear.values
    free = system.domains.unless_fixed(gradient + point.errors.normal)
    return xp.largest(xp.concatenate([free, scaling.violation(system, g), point.y * g]))
