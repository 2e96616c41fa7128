"""Look along some variables, on a logarithmic scale, for a point that their players prefer.

Derivatives say nothing on a plateau, and do not exist outside a function's domain. A scan takes
no Newton step: each probe is one evaluation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByPlayer, ByVariable, Count, Flag, VariableMask
from gnep_jax._solvers.point import Point, Trial
from gnep_jax._solvers.problem import Problem

# A probe keeps a part of the way from 0 to the point, and adds some lengths: first halvings, as far
# as the range of float32, then leaps up and then down.
_HALVINGS = 2.0 ** -np.arange(1, 129)
_ENOUGH_HALVINGS = 24  # if every variable has left its plateau by then
_LEAPS = 8.0 ** np.arange(-3, 5)
_KEPT = np.concatenate([_HALVINGS, np.ones(2 * len(_LEAPS))])
_ADDED = np.concatenate([np.zeros(len(_HALVINGS)), _LEAPS, -_LEAPS])


class State(NamedTuple):
    origin: ByVariable
    origin_passed: Flag  # the stopping test, so the scan is to confirm it
    moves: VariableMask
    allowed: ByConstraint  # the largest value that each constraint may take
    best: ByVariable  # each player's best point so far
    costs: ByPlayer  # there
    first_slope: ByVariable  # each variable's first gradient that is not 0, on the way in
    steepest: ByVariable
    probes: Count

    @property
    def is_over(self) -> Flag:
        return self.probes >= len(_KEPT)

    @property
    def has_moved(self) -> Flag:
        return (self.best != self.origin).any()


def blank(problem: Problem) -> State:
    system = problem.system
    sizes = system.n, system.m, system.variable_layout.players
    x, g, costs = (problem.xp.zeros(size, system.dtype) for size in sizes)
    return State(x, np.False_, x > 0, g, x, costs, x, x, np.int32(0))


def init(
    problem: Problem, point: Point, moves: VariableMask, origin_passed: Flag
) -> tuple[State, Trial]:
    xp, system, (_, g, costs) = problem.xp, problem.system, point.linear.values
    allowed = xp.maximum(g, 0) + system.eps**0.5 * point.scales.value[: system.m]
    allowed = xp.where(point.is_finite & ~system.layout.is_equality, allowed, np.inf)
    costs = xp.where(point.is_finite, costs - system.eps**0.75 * abs(costs), np.inf)
    zero = xp.zeros_like(point.x)
    state = State(point.x, origin_passed, moves, allowed, point.x, costs, zero, zero, np.int32(0))
    return state, _probe(problem, state, point.scales.length)


def step(problem: Problem, state: State, point: Point) -> tuple[State, Trial]:
    """Keep the probe for each player who gains by it."""
    xp = problem.xp
    layout = problem.system.layout
    gradient, g, costs = point.linear.values
    violates = layout.constraints.max((g > state.allowed).astype(g.dtype)) > 0
    # A player whose gradient is still 0 owes its gain to its rivals' moves.
    feels_it = layout.variables.max(xp.where(state.moves, abs(gradient), 0)) > 0
    gains = (costs < state.costs) & (feels_it | xp.isinf(state.costs)) & point.is_finite
    gains &= ~violates[:-1] & ~violates[-1]

    slope = xp.where(
        state.moves & (state.probes < len(_HALVINGS)) & point.is_finite, abs(gradient), 0
    )
    first_slope = xp.where(state.first_slope > 0, state.first_slope, slope)
    on_plateau = state.moves & (first_slope == 0) & (point.x != state.origin)
    skips = (state.probes == _ENOUGH_HALVINGS) & ~on_plateau.any()
    after = state._replace(
        best=xp.where(layout.variables.spread(gains), point.x, state.best),
        costs=xp.where(gains, costs, state.costs),
        first_slope=first_slope,
        steepest=xp.maximum(state.steepest, slope),
        probes=xp.select(skips, np.int32(len(_HALVINGS)), state.probes + 1),
    )
    return after, _probe(problem, after, point.trial.length)


def has_faded(problem: Problem, state: State) -> Flag:
    """Whether some gradient only died away into rounding, like that of exp(-x), and never ended."""
    return (state.first_slope < problem.system.eps**0.4 * state.steepest).any()


def _probe(problem: Problem, state: State, length: ByVariable) -> Trial:
    xp, system = problem.xp, problem.system
    place = xp.minimum(state.probes, len(_KEPT) - 1)
    kept, added = (xp.asarray(table, system.dtype)[place] for table in (_KEPT, _ADDED))
    centre = xp.clip(xp.zeros_like(length), system.domains.lower, system.domains.upper)
    # Uneven leaps break the ties of a symmetric point.
    uneven = np.random.default_rng(0).uniform(0.5, 1.5, system.n).astype(system.dtype)
    moved = centre + kept * (state.origin - centre) + added * uneven * length
    x = xp.where(state.moves, moved, state.origin)
    return Trial(x, xp.zeros(system.m, system.dtype), length, xp.zeros_like(x))
