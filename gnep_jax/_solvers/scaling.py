"""A unit for each variable, gradient, constraint and multiplier, read off the game itself.

Every phase measures and damps its steps in these units, so the user's own do not matter. They
steer the iteration only: the stopping test in `termination.py` does not use them.

H is the Jacobian of the players' gradients, G that of the constraints, and E is Gᵀ with each
column cut to the variables of the players who pay its multiplier.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByPlayer, ByRow, ByVariable, Count, Flag, Scalar
from gnep_jax._kkt.system import System
from gnep_jax._linear.base import Linearisation, finite
from gnep_jax._solvers.constraints import Constraints

# Each sweep passes lengths on to the variables that share an equation with one that has a length.
SWEEPS = 4
NEGLIGIBLE = 30  # times ε and the largest variable: one that small may be what rounding left of 0
# Each sweep of the equilibration halves the logarithm of an imbalance. Many more would drive the
# units apart where a matrix has no exact equilibration, as that of a linear program.
_EQUILIBRATION_SWEEPS = 5
# A unit falls at most to this part of itself in a step, since a value may pass through 0.
_LENGTH_DECAY = 0.5
_GRADIENT_DECAY = 0.2
# Opposed multipliers count by this part of |E| |y|: in full they feed the barrier that raises them,
# and `Newton()` loses a start of A.8.
_OPPOSED_SHARE = 0.4


class Scales(NamedTuple):
    length: ByVariable
    gradient: ByVariable  # the unit of each entry of the Lagrangian's gradient
    slope: ByRow  # |G| length: how far a constraint moves if each variable moves by its length
    value: ByRow  # the unit of each constraint: max(slope, |g|)
    multiplier: ByRow
    cost: ByRow  # multiplier × value: the unit of a constraint's barrier weight


class TermSizes(NamedTuple):
    """The sizes of the terms in each equation, for variables of the sizes d."""

    curvature: ByVariable  # |H| d
    slope: ByConstraint  # |G| d
    objective: ByVariable  # |∇f|
    net_force: ByVariable  # |E y|
    forces: ByVariable  # |E| |y|

    @property
    def in_gradient(self) -> ByVariable:
        """All the terms of each entry of the Lagrangian's gradient: |H| d + |∇f| + |E| |y|."""
        return self.curvature + self.objective + self.forces


def term_sizes(linear: Linearisation, y: ByConstraint, sizes: ByVariable) -> TermSizes:
    net_force, forces = linear.apply_transpose(y), linear.transpose_sums(y)
    objective, system = abs(linear.values.gradient - net_force), linear.system
    # Where there is no cost, the subtraction leaves only rounding errors.
    objective = system.xp.where(objective > system.eps**0.75 * forces, objective, 0)
    return TermSizes(*linear.row_sums(sizes), objective, abs(net_force), forces)


def violation(system: System, g: ByConstraint) -> ByConstraint:
    return system.xp.where(system.layout.is_equality, abs(g), system.xp.maximum(g, 0))


def lengths_from_neighbours(
    linear: Linearisation,
    x: ByVariable,
    known: ByVariable,
    terms: TermSizes,
    is_first: Flag,
    stretches: Flag,
) -> ByVariable:
    """How far each variable must move to matter in its equations, or 0 if none of them tells.

    That is 1 / Σᵢ (|Jᵢⱼ| / size of equation i), with `terms` for the `known` lengths. A violated
    constraint `stretches` the lengths of its variables until a move of one length can meet it.
    """
    system, (gradient, g, _) = linear.system, linear.values
    xp, domains, eps = system.xp, system.domains, system.eps

    def inverse(size: ByVariable) -> ByVariable:
        return finite(1 / size)

    def residual(values: ByVariable) -> ByVariable:
        return xp.where(abs(values) > eps**3, abs(values), 0)  # less is a guard against 0 / 0

    # A flat cost far from its minimum asks for a huge step, so trust a start that has a size.
    unsized = (x == 0) | (x == domains.lower) | (x == domains.upper)
    by_gradient = terms.curvature + terms.forces + xp.where(unsized, residual(gradient), 0)
    by_constraint = inverse(terms.slope + residual(g))
    shortfall = finite(violation(system, g) / terms.slope)
    short = by_constraint * (shortfall > 1)
    curved, (sloped, weight, stretched) = linear.column_sums(
        domains.unless_fixed(inverse(by_gradient)),
        xp.stack([by_constraint, short, short * shortfall]),
    )
    # A constraint that the start all but touches must not make its variables' lengths vanish.
    found = xp.maximum(inverse(curved + sloped), eps**0.25 * xp.minimum(inverse(curved), 1))
    found = xp.where(found > NEGLIGIBLE * eps * xp.largest(known), found, 0)
    found = xp.where(found > 0, found, finite(domains.upper - domains.lower))
    stretch = xp.select(stretches, xp.maximum(finite(stretched / weight), 1), xp.ones_like(x))
    return xp.maximum(known * stretch, xp.where(is_first | (known == 0), found, 0))


def complete_lengths(system: System, x: ByVariable, length: ByVariable) -> ByVariable:
    """`length`, at least |x| and at most the box. One that is 0 becomes its block's, or 1."""
    xp, domains = system.xp, system.domains
    length = xp.maximum(length, abs(x))
    # A projection mixes its variables, so they share one unit.
    borrows = (length == 0) | domains.is_projected

    def pooled() -> ByVariable:
        found = xp.where(borrows, domains.pooled(length), length)
        return xp.where(found == 0, 1, found)

    length = xp.unless_idle(borrows, pooled, length)
    width = domains.unless_fixed(domains.upper - domains.lower, np.inf)
    least = np.finfo(system.dtype).tiny ** 0.3  # so that a cost, length² × H, does not underflow
    return xp.minimum(xp.maximum(length, least), width)


def decay_lengths(system: System, length: ByVariable, first: ByVariable) -> ByVariable:
    """A length that has grown shrinks again, as far as the `first` of its attempt."""
    return system.xp.minimum(system.xp.maximum(_LENGTH_DECAY * length, first), length)


def scales_from(
    linear: Linearisation,
    constraints: Constraints,
    g: ByRow,
    length: ByVariable,
    terms: TermSizes,
    last_gradient: ByVariable,
) -> Scales:
    """The units at a point. `terms` are those for `length`."""
    system, xp = linear.system, linear.system.xp
    gradient, costs = _gradient_units(system, length, terms, last_gradient)
    cost = constraints.unsigned(
        _constraint_costs(linear, length, gradient, costs, terms), gradient * length
    )
    if system.traced_game.stages is not None:
        # Each stage repeats every inequality, and its push carries on through the dynamics.
        cost = xp.where(constraints.is_equality, cost, cost / len(system.traced_game.stages) ** 2)
    slope = constraints.unsigned(terms.slope, length)
    value = xp.maximum(slope, constraints.masked(abs(g), 0))
    value = xp.where(value > 0, value, 1)
    return Scales(length, gradient, xp.where(slope > 0, slope, value), value, cost / value, cost)


def at_point(
    linear: Linearisation, constraints: Constraints, x: ByVariable, y: ByConstraint
) -> Scales:
    """The units that one point gives by itself."""
    system, xp = linear.system, linear.system.xp

    def sweep(k: Count, known: ByVariable) -> ByVariable:
        terms = term_sizes(linear, y, known)
        return lengths_from_neighbours(linear, x, known, terms, k == 0, np.True_)

    length = complete_lengths(system, x, xp.fori_loop(SWEEPS, sweep, abs(x)))
    g = constraints.values(linear.values.constraints, x)
    terms = term_sizes(linear, y, length)
    return scales_from(linear, constraints, g, length, terms, xp.zeros_like(x))


def equilibrated(linear: Linearisation, constraints: Constraints, length: ByVariable) -> Scales:
    """Units in which every row and column of the KKT matrix has about the same sum (Knight, Ruiz
    and Uçar, 2014), and in which the lengths are typically those given.

    They give all rows one cost, as a central path needs. With the costs of `scales_from`,
    predictor-corrector steps fail on large grids.
    """
    system, xp = linear.system, linear.system.xp

    def sweep(_: Count, units: tuple[ByVariable, ByConstraint]) -> tuple[ByVariable, ByConstraint]:
        of_x, of_y = units
        curvature, slope = linear.row_sums(of_x)
        sums = of_x * (curvature + linear.transpose_sums(of_y)), of_y * slope
        of_x, of_y = (
            unit / xp.sqrt(xp.where(s > 0, s, 1)) for unit, s in zip(units, sums, strict=True)
        )
        return of_x, of_y

    ones = xp.ones(system.n, system.dtype), xp.ones(system.m, system.dtype)
    of_x, of_y = xp.fori_loop(_EQUILIBRATION_SWEEPS, sweep, ones)
    size = xp.nanmedian(system.domains.unless_fixed(length / of_x, np.nan))
    # From a start that is many lengths off its equalities, the steps would creep along the bounds.
    # So the lengths go half of the way to those gaps, on a logarithmic scale.
    gaps = xp.where(system.layout.is_equality, linear.values.constraints * of_y, 0)
    gap = xp.sqrt((gaps * gaps).sum() / max(int(system.layout.is_equality.sum()), 1))
    size = xp.sqrt(size * xp.maximum(size, gap))
    value = size * constraints.unsigned(1 / of_y, of_x)
    multiplier = size * constraints.unsigned(of_y, 1 / of_x)
    return Scales(size * of_x, size / of_x, value, value, multiplier, value * multiplier)


def with_costs_times(scales: Scales, factor: Scalar) -> Scales:
    """The units for costs that are larger by `factor`."""
    gradient, multiplier, cost = (
        factor * unit for unit in (scales.gradient, scales.multiplier, scales.cost)
    )
    return scales._replace(gradient=gradient, multiplier=multiplier, cost=cost)


def players_costs(system: System, scales: Scales) -> ByPlayer:
    """The unit of each player's cost."""
    return system.layout.variables.max(scales.gradient * scales.length)


def with_common(system: System, costs: ByPlayer) -> ByPlayer:
    """`costs` by owner of constraints: the common ones get the largest."""
    return system.xp.concatenate([costs, costs.max(keepdims=True)])


def owners_costs(system: System, costs: ByPlayer) -> ByConstraint:
    return system.layout.constraints.spread(with_common(system, costs))


def _gradient_units(
    system: System, length: ByVariable, terms: TermSizes, last: ByVariable
) -> tuple[ByVariable, ByPlayer]:
    """Each gradient's largest term, and each player's largest gradient × length."""
    xp, variables, domains = system.xp, system.layout.variables, system.domains
    force = xp.maximum(terms.net_force, _OPPOSED_SHARE * terms.forces)
    gradient = xp.maximum(xp.maximum(terms.objective, force), terms.curvature)
    # With no cost of its own, a variable's unit would vanish along with its multipliers.
    gradient = xp.maximum(gradient, xp.where(terms.objective == 0, last, _GRADIENT_DECAY * last))
    gradient = domains.unless_fixed(gradient)

    # Variables with no terms borrow the size of their player's costs, or of any player's.
    costs = variables.max(gradient * length)
    costs = xp.where(costs > 0, costs, xp.select(costs.max() > 0, costs.max(), 1.0))
    borrows = (gradient * length < np.finfo(system.dtype).tiny ** 0.75) | domains.is_projected
    borrowed = system.discounted(variables.spread(costs))
    return xp.where(borrows, borrowed / length, gradient), costs


def _constraint_costs(
    linear: Linearisation,
    length: ByVariable,
    gradient: ByVariable,
    costs: ByPlayer,
    terms: TermSizes,
) -> ByConstraint:
    """The cost of moving a constraint by its slope: slope² / (G D⁻¹ Gᵀ), D = gradient / length."""
    system, xp = linear.system, linear.system.xp
    root = system.domains.unless_fixed(xp.sqrt(length / gradient))
    owners, compliance = owners_costs(system, costs), xp.zeros_like(terms.slope)
    first_common = system.layout.common.start
    if first_common < system.m:
        compliance = linear.squared_norms(root * system.share**0.5)
    if first_common > 0:
        # Rivals' money has no bearing on a private constraint, so theirs counts as the owner's.
        private = (
            linear.squared_norms(root * system.layout.variables.spread(xp.sqrt(costs))) / owners
        )
        compliance = xp.where(np.arange(system.m) >= first_common, compliance, private)
    cost = (terms.slope / xp.sqrt(compliance)) ** 2
    return xp.where((cost > 0) & (cost < np.inf), cost, owners)
