"""Tests of whether variables or multipliers are on their way to infinity.

Growth is measured against the sizes at the attempt's start. Each limit is a power of the machine
precision ε, and the comments give its value in float64.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByPlayer, ByVariable, Flag, Scalar, VariableMask
from gnep_jax._kkt.system import System
from gnep_jax._solvers import scaling
from gnep_jax._solvers.point import Point

_FAR = -0.2  # 1e3 lengths
_REMOTE = -0.385  # 1e6 lengths
_ESCAPED = -1.25  # 4e19 lengths
_SUSPECT = -0.16  # 3e2: a multiplier that the costs cannot explain
_LARGEST = -0.42  # 4e6: beyond it, at a feasible point, rounding makes up a KKT point
_OVERWHELMING = -0.7  # 9e10
_CERTIFIED_REACH = -0.25  # 8e3 lengths, within which a certificate must rule out every point
_FADED = 0.6  # 4e-10 of a gradient's first unit: its terms have all but vanished
_MOVED = 3  # lengths, and no power of ε: a variable within them has not run off
_PARABOLA_SAFETY = 30  # times the step to a parabola's bottom, since its curvature is an estimate


class Baseline(NamedTuple):
    """Sizes at the start of an attempt."""

    length: ByVariable
    gradient: ByVariable
    multiplier: ByConstraint  # the most that a multiplier should need
    value: ByConstraint
    costs: ByPlayer


def blank(system: System) -> Baseline:
    sizes = system.n, system.n, system.m, system.m, system.variable_layout.players
    return Baseline(*(system.xp.ones(size, system.dtype) for size in sizes))


def baseline_at(point: Point, scales: scaling.Scales, length: ByVariable) -> Baseline:
    system = point.linear.system
    xp, costs = system.xp, scaling.players_costs(system, scales)
    if system.traced_game.common:  # which can pass one player's costs on to the multipliers of all
        costs = xp.full_like(costs, costs.max())
    value = scales.value[: system.m]
    cost = xp.maximum(scaling.owners_costs(system, costs), scales.cost[: system.m])
    return Baseline(length, scales.gradient, cost / value, value, point.linear.values.costs)


class Growth:
    """A point beside its attempt's `Baseline`."""

    def __init__(self, point: Point, baseline: Baseline) -> None:
        self._point, self._baseline = point, baseline
        self._system = system = point.linear.system
        xp, self._eps = system.xp, system.eps
        steeper = xp.maximum(xp.largest(point.terms.objective / baseline.gradient), 1)
        # How far each multiplier has outgrown what the costs can explain.
        self.multipliers: ByConstraint = abs(point.y) / (baseline.multiplier * steeper)
        size = xp.maximum(point.scales.value[: system.m], baseline.value)
        self.violation: ByConstraint = (
            scaling.violation(system, point.linear.values.constraints) / size
        )
        self.largest: Scalar = xp.largest(self.multipliers)
        # This stays small if the multipliers grow only as the violation vanishes.
        self._pressure: Scalar = xp.largest(self.multipliers * self.violation)

    @property
    def is_far(self) -> Flag:
        return (abs(self._point.x) > self._eps**_FAR * self._baseline.length).any()

    @property
    def is_remote(self) -> VariableMask:
        return abs(self._point.x) > self._eps**_REMOTE * self._baseline.length

    @property
    def has_gained(self) -> ByPlayer:
        return self._point.linear.values.costs < self._baseline.costs

    @property
    def has_faded(self) -> VariableMask:
        """The free variables that went out to where their equations have all but vanished."""
        point, baseline = self._point, self._baseline
        size = point.terms.in_gradient
        is_faint = (size < self._eps**_FADED * baseline.gradient) & ~point.is_flat
        ties = self._system.layout.constraints_from("eq", "shared_eq")
        if ties.any():  # an equality holds a variable even where its multiplier is 0
            grip = point.linear.transpose_sums(ties / baseline.value) * abs(point.x)
            is_faint &= grip < self._eps**_FADED
        return is_faint & (abs(point.x) > _MOVED * baseline.length) & (point.errors.normal == 0)

    def hides_residual(self, tol: Scalar) -> Flag:
        """Whether some equation passes only because remote variables cancel each other in it."""
        point, is_remote = self._point, self.is_remote
        residual = abs(point.linear.values.gradient + point.errors.normal)
        near_terms = point.linear.row_sums(~is_remote * point.scales.length)[0] + point.terms.forces
        return (~is_remote & (residual > tol * (near_terms + self._baseline.gradient))).any()

    @property
    def escaped(self) -> VariableMask:
        limit = self._eps**_ESCAPED * self._system.xp.maximum(self._baseline.length, 1)
        return abs(self._point.x) > limit

    @property
    def is_suspect(self) -> Flag:
        return self.largest > self._eps**_SUSPECT

    @property
    def nears_feasibility(self) -> Flag:
        return self._pressure < self._eps ** (_SUSPECT / 2)

    @property
    def has_run_away(self) -> Flag:
        eps = self._eps
        limit = self._system.xp.select(self.nears_feasibility, eps**_LARGEST, eps**_OVERWHELMING)
        return self.escaped.any() | (self._pressure > eps**_LARGEST) | (self.largest > limit)

    @property
    def is_hopeless(self) -> Flag:
        """Whether more growth of the multipliers would tell a later attempt nothing new.

        Either the violation has vanished, or it stays with no certificate in the making, because a
        player's rivals leave it no room.
        """
        suspect = self._eps**_SUSPECT
        degenerate = (self._pressure < suspect**-0.5) & (self.largest > suspect**1.5)
        blocked = self._system.xp.when(
            self._pressure > suspect, lambda: ~self._is_certified(1), np.False_
        )
        return degenerate | blocked

    @property
    def proves_infeasibility(self) -> Flag:
        return self.is_suspect & self._is_certified(self._eps**_CERTIFIED_REACH)

    def _is_certified(self, reach: float) -> Flag:
        """Farkas: the sum y·g of the constraints exceeds what any move within `reach` takes off it.

        For convex constraints that proves that the domains hold no feasible point within reach.
        """
        point, system, eps = self._point, self._system, self._eps
        xp = system.xp
        domains = system.domains
        x = point.x
        y = point.y
        scales = point.scales
        slope = point.linear.apply_full_transpose(y)
        room = xp.where(slope > 0, x - domains.lower, domains.upper - x)
        # Where the constraints' own curvature dominates, the sum turns upwards again much sooner.
        curvature = point.terms.curvature
        to_bottom = xp.minimum(min(_PARABOLA_SAFETY, reach) * abs(slope) / curvature, reach)
        lengths = xp.where(curvature > eps**_SUSPECT * self._baseline.gradient, to_bottom, reach)
        relief = abs(slope) * xp.minimum(room, lengths * scales.length)
        if domains.has_projection:
            variables = system.layout.variables
            steepest = xp.maximum(variables.spread(variables.max(abs(slope))), eps**2)
            leap = reach * scales.length * slope / steepest
            relief = xp.where(domains.is_projected, slope * (x - domains.project(x - leap)), relief)
        rounding = eps**0.75 * abs(y) @ scales.value[: system.m]
        return y @ point.linear.values.constraints > 2 * relief.sum() + rounding
