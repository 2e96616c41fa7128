"""Whether each player is at a local minimum, at a point that meets the KKT conditions.

Curvature decides, unless it is 0 along some move, or a constraint binds with no multiplier. An
inflection, a cubic saddle and a plateau behind an equality all look like that, and so does the
minimum of x⁴. There the player's cost itself is compared at a few points nearby. So it is where a
`where` may guard against 0/0, since derivatives do not see a jump.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.properties import has_higher_order_terms, may_have_kinks
from gnep_jax._kkt.shapes import ByPlayer, ByVariable, Count, Flag, RowMask, Scalar
from gnep_jax._linear import curvature
from gnep_jax._linear.base import stiffness
from gnep_jax._solvers import convexity, scaling
from gnep_jax._solvers.newton_step import NewtonSystem, Residual, guess_active_set
from gnep_jax._solvers.point import Point
from gnep_jax._solvers.problem import Problem

_WEAK = 1e-6  # a scaled multiplier or slack this small counts as 0
_SINGULAR = 3  # times the rounding error of scaled curvature: less counts as 0
_STALE = 1e4  # times a gradient's terms: the most that its unit may be
_LINEAR_CONVERGENCE = 8  # finishing steps: Newton's method needs more only at a singular point
# Singular points of larger games are nearly always continua, where probing would double the work.
_MOST_VARIABLES = 200
_MOST_PROBES = 32  # players
# A probe goes so many lengths, to both sides of each of its directions. A cubic term then stands
# clear of rounding. The shorter ones fit inside constraints that are near, but do not bind.
_REACHES = (0.03, 0.03, 3e-3, 3e-4)
_REACH_FOR_JUMPS = 1e-6  # here only a jump stands clear
_DIRECTIONS = len(_REACHES)
_INVERSE_ITERATIONS = 3  # they turn a random direction towards the least curvature
_CORRECTIONS = 3  # chord steps back onto the constraints that bind


class Doubts(NamedTuple):
    """By player."""

    shift: ByPlayer  # positive where the curvature is not, along the moves that may be open
    is_singular: ByPlayer
    may_jump: ByPlayer

    @property
    def any(self) -> Flag:
        return ((self.shift > 0) | self.is_singular | self.may_jump).any()


class Finding(NamedTuple):
    is_saddle: Flag
    player: Count
    better: ByVariable  # a point that this player prefers, or else the point itself


def in_current_units(problem: Problem, point: Point) -> Point:
    """A gradient's unit decays slowly, and one left over from far away would hide all curvature."""
    xp, terms = problem.xp, point.terms
    size = terms.in_gradient
    is_stale = (size > 0) & (point.scales.gradient > _STALE * size)

    def renewed() -> scaling.Scales:
        inputs = point.linear, problem.constraints, point.g, point.scales.length, terms
        last = xp.where(is_stale, _STALE * size, point.trial.gradient_unit)
        return scaling.scales_from(*inputs, last)

    return point._replace(scales=xp.when(is_stale.any(), renewed, point.scales))


def doubts(problem: Problem, point: Point, finish_steps: Count) -> Doubts:
    xp, system, variables = problem.xp, problem.system, problem.system.layout.variables
    game, has_cost = system.traced_game, system.variable_layout.has_cost
    can_probe = has_cost & (not system.has_takers)  # a taker's cost does not judge its move
    is_curved = can_probe & (system.n <= _MOST_VARIABLES)
    if is_curved.any():
        is_curved = is_curved & game.cached("higher order", partial(has_higher_order_terms, game))

    least = _SINGULAR * curvature.tolerance(system.dtype) * is_curved[variables.owner]
    terms = _matrix(problem, point, _binding(problem, point)).with_diagonal(
        -least.astype(system.dtype)
    )
    shift = variables.max(convexity.missing_curvature(problem, point, terms))
    is_singular = is_curved & (finish_steps > _LINEAR_CONVERGENCE)

    # Guards sit at 0, which is the default start too.
    may_jump = xp.zeros_like(shift) > 0
    if can_probe.any() and game.cached("kinks", partial(may_have_kinks, game)):
        is_zero = point.x == 0
        may_jump = can_probe & (is_zero.all() | (is_zero.any() & (point.x == problem.start).all()))
    return Doubts(shift, xp.asarray(is_singular), may_jump)


def examine(problem: Problem, point: Point, doubts: Doubts) -> Finding:
    """It is a saddle if a probe gains, or a cost curves downwards along all near constraints."""
    xp, system, constraints = problem.xp, problem.system, problem.constraints
    is_near = constraints.is_one_sided & (point.g > -_WEAK * point.scales.slope)
    terms = _matrix(problem, point, _binding(problem, point) | is_near).terms
    shift = system.layout.variables.max(convexity.missing_curvature(problem, point, terms))
    is_concave = shift.max() > curvature.tolerance(system.dtype)
    found = Finding(np.False_, np.int32(0), point.x)
    if not system.has_takers:
        found = _first_gain(problem, point, doubts)
    return xp.select(
        is_concave & ~found.is_saddle, Finding(np.True_, shift.argmax(), point.x), found
    )


def _binding(problem: Problem, point: Point) -> RowMask:
    """The equalities, and the rows whose multipliers keep a player from leaving them."""
    constraints, gradient = problem.constraints, point.linear.values.gradient
    active, y = guess_active_set(constraints, point.g, point.y, gradient, point.scales)
    return constraints.is_equality | (active & (y >= _WEAK * point.scales.multiplier))


def _matrix(problem: Problem, point: Point, held: RowMask) -> NewtonSystem:
    compliance = problem.xp.where(held, problem.xp.zeros_like(point.g), np.inf)
    return NewtonSystem(
        point.linear, problem.constraints, compliance, point.scales, point.projection
    )


def _first_gain(problem: Problem, point: Point, doubts: Doubts) -> Finding:
    """Probe each doubted player in turn, first for a jump, until one gains."""
    xp, players = problem.xp, problem.system.variable_layout.players
    tasks = xp.concatenate([doubts.may_jump, (doubts.shift > 0) | doubts.is_singular])
    order = xp.cumsum(tasks)

    def probe_next(carry: tuple[Count, Finding]) -> tuple[Count, Finding]:
        task = (order > carry[0]).argmax()
        player = xp.select(task < players, task, task - players)
        probe = _Probe(problem, point, player, doubts.shift[player], task < players)
        return carry[0] + 1, probe.run()

    def goes_on(carry: tuple[Count, Finding]) -> Flag:
        return (carry[0] < xp.minimum(order[-1], _MOST_PROBES)) & ~carry[1].is_saddle

    nothing = Finding(np.False_, np.int32(0), point.x)
    return xp.while_loop(goes_on, probe_next, (np.int32(0), nothing))[1]


class _Probe:
    """One player's moves along the constraints that bind it, while its rivals stand still."""

    def __init__(
        self, problem: Problem, point: Point, player: Count, shift: Scalar, for_jump: Flag
    ) -> None:
        self.problem, self.point, self.player = problem, point, player
        xp, system, constraints = problem.xp, problem.system, problem.constraints
        self.reaches = xp.where(for_jump, _REACH_FOR_JUMPS, xp.asarray(_REACHES, system.dtype))
        self.is_own = system.layout.variables.owner == player
        owner = xp.asarray(system.layout.constraints.owner)
        self.applies = (owner == player) | (owner == system.variable_layout.players)
        self.held = _binding(problem, point) & ~(for_jump & constraints.is_bound)
        damping = xp.select(for_jump, 1.0, shift + curvature.tolerance(system.dtype))
        diagonal = xp.where(self.is_own, damping, stiffness(system.dtype) ** 3).astype(system.dtype)
        matrix = _matrix(problem, point, self.held)
        self.solve = matrix.solver(problem.linear_solver, diagonal, reused=True)

    def run(self) -> Finding:
        xp, point = self.problem.xp, self.point

        def try_side(k: Count, best: tuple[Scalar, ByVariable]) -> tuple[Scalar, ByVariable]:
            reach = self.reaches[k // 2]
            side = xp.select(k & 1 == 0, reach, -reach)
            gain, x = self._gain(point.x + side * self._direction(k // 2), reach)
            return xp.select(gain > best[0], (gain, x), best)

        nothing = self.problem.system.dtype.type(0), point.x
        gain, x = xp.fori_loop(np.int32(2 * _DIRECTIONS), try_side, nothing)
        return Finding(gain > 0, self.player, x)

    def _direction(self, draw: Count) -> ByVariable:
        """One length long. It begins as a random push, away from any bound that is touched."""
        xp, system, point = self.problem.xp, self.problem.system, self.point
        length, domains = point.scales.length, system.domains
        table = np.random.default_rng(0).normal(size=(_DIRECTIONS, system.n))
        push = xp.asarray(table, system.dtype)[draw]
        push = xp.where(point.x - domains.lower < _WEAK * length, abs(push), push)
        push = xp.where(domains.upper - point.x < _WEAK * length, -abs(push), push)

        def iterate(_: Count, move: ByVariable) -> ByVariable:
            move = self._step(-move * point.scales.gradient, xp.zeros_like(point.g)) / length
            return move / xp.largest(move)

        return length * xp.fori_loop(np.int32(_INVERSE_ITERATIONS), iterate, push)

    def _step(self, gradient: ByVariable, gap: ByVariable) -> ByVariable:
        xp, zero = self.problem.xp, self.problem.xp.zeros_like(gap)
        residual = Residual(xp.where(self.is_own, gradient, 0), gap, zero, None)
        return xp.where(self.is_own, self.solve(residual).dx, 0)

    def _gain(self, x: ByVariable, reach: Scalar) -> tuple[Scalar, ByVariable]:
        """What the player saves near `x`, beyond what any error explains, and the point itself."""
        problem, point = self.problem, self.point
        xp, system, scales = problem.xp, problem.system, point.scales
        _, g_before, costs_before = point.linear.values
        held = self.held[: system.m] & self.applies

        def correct(_: Count, carry: tuple[ByVariable, ...]) -> tuple[ByVariable, ...]:
            x = system.domains.keep(xp.where(self.is_own, carry[0], point.x))
            _, g, costs = problem.values(x, point.y)
            gap = problem.constraints.padded(xp.where(held, g - g_before, 0))
            return x + self._step(xp.zeros_like(x), gap), x, g, costs

        passes = np.int32(1 + _CORRECTIONS * (system.m > 0))
        _, x, g, costs = xp.fori_loop(passes, correct, (x, x, g_before, costs_before))

        # The multipliers price what is left of the gaps, to first order.
        gaps = xp.where(held, g - g_before, 0)
        gain = (costs_before - costs)[self.player] - point.y @ gaps
        excess = xp.where(held, abs(gaps), xp.maximum(g - xp.maximum(g_before, 0), 0))
        violation = xp.largest(xp.where(self.applies, excess, 0) / scales.value[: system.m])
        unit = scaling.players_costs(system, scales)[self.player]
        error = reach * (problem.request.tol + violation) * unit
        error += system.eps**0.75 * (abs(costs_before[self.player]) + unit)
        return xp.select(violation < _WEAK * reach, gain - error, 0.0), x
