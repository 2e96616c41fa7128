"""The two ordinary games that a game with leaders is made of, for today's `args`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arrays import wave
from gnep_jax._kkt.host import HostSystem
from gnep_jax._kkt.properties import is_quadratic_program
from gnep_jax._kkt.shapes import (
    ByConstraint,
    ByLeader,
    ByPair,
    ByVariable,
    Count,
    Flag,
    PairMask,
    Response,
    Scalar,
)
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._leaders.followers import followers_game, followers_parameters
from gnep_jax._leaders.single_level import Choice, Prices, single_level
from gnep_jax._linear.base import finite
from gnep_jax._linear.choice import chosen
from gnep_jax._solvers import general_position, loop, scaling
from gnep_jax._solvers.constraints import Constraints
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.newton_step import NewtonSystem, Residual
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.state import Request

_NEAR = 1e-2  # lengths: a gradient from so far away shows the curvature of a cost at its minimum

# In `dependent_pairs`: a row's compliance, and the least move of a multiplier that is not unique.
_SOFTNESS, _LOOSE = 0.5, -0.3  # powers of ε
_DAMPING = 2.0  # scaled curvature is at most 1, so only dependent rows leave the matrix singular


class Units(NamedTuple):
    length: ByVariable
    response: Response


class Subproblem(NamedTuple):
    """One solve of the single-level game."""

    start: Choice
    branch: ByPair
    prices: Prices
    is_moving: ByLeader
    radius: Scalar  # how many lengths each variable of x may move
    is_brief: Flag = np.False_  # one attempt is enough, and so is any KKT point


class Subproblems:
    """`system` is that of the game as it was written, in NumPy or in JAX."""

    def __init__(
        self,
        system: System,
        solver: AbstractSolver,
        tol: Scalar,
        lean: bool = False,
        verbose: bool = False,
    ) -> None:
        self.system, self.xp, self.solver, self.tol = system, system.xp, solver, tol
        self.lean, self._verbose = lean, verbose
        self.single_level = single_level(system.traced_game, system.parameters)
        self.response, self.leaders = self.single_level.response, self.single_level.leaders
        self.led = system.variable_layout.led
        self.limits = self.response.limits(self.xp, system.domains)

    def x_of(self, choice: Choice, leader: Count) -> ByVariable:
        """The point as one leader's copy of the response has it."""
        return self.xp.concatenate([choice.own, choice.responses[leader][self.response.f]])

    def with_response(self, own: ByVariable, w: Response) -> Choice:
        return Choice(own, self.xp.broadcast_to(w, (self.leaders, len(w))))

    def point_of(self, own: ByVariable, w: Response) -> tuple[ByVariable, ByConstraint]:
        """A warm start for the game as it was written."""
        leaders = np.zeros(self.response.first_constraint, w.dtype)
        return self.xp.concatenate([own, w[self.response.f]]), self.xp.concatenate(
            [leaders, w[self.response.y]]
        )

    def restated(
        self, choice: Choice, duals: ByConstraint, normal: ByVariable, leader: Count
    ) -> tuple[ByVariable, ByConstraint, ByVariable]:
        """x, and the multipliers of the constraints and of the bounds, in the game as written."""
        xp, w = self.xp, choice.responses[leader]
        y = xp.concatenate([duals[self.single_level.own_constraints], w[self.response.y]])
        return self.x_of(choice, leader), y, xp.concatenate([normal, self.response.normal(xp, w)])

    def exact(self, start: Choice, branch: ByPair) -> Subproblem:
        """All leaders on one branch, with no penalty and no limit on their moves."""
        radius = self.system.dtype.type(np.inf)
        return Subproblem(
            start, branch, self.single_level.no_prices, np.ones(self.leaders, bool), radius
        )

    def measure(self, x: ByVariable, y: ByConstraint) -> Surroundings:
        """`y` holds the followers' multipliers."""
        return Surroundings(self, self._followers(x), x, y)

    def scaled_members(self, w: Response, units: Units) -> tuple[ByPair, ByPair]:
        """Each pair's gap and multiplier, in their units."""
        gaps, multipliers = self.response.members(self.xp, self.limits, w)
        gap_unit, multiplier_unit = self.response.pair_units(units.response)
        return gaps / gap_unit, abs(multipliers) / multiplier_unit

    def gains(
        self, x: ByVariable, moved: ByVariable, length: ByVariable, beside: float = _NEAR
    ) -> tuple[ByLeader, ByLeader]:
        """What each leader saves if `x` becomes `moved`, and the size of its cost's terms.

        That is |∇cost| · `length`, with the gradient taken so many lengths `beside` the point.
        """
        return self.system.call(_leaders_gains, x, moved, length, self.system.dtype.type(beside))

    def respond(
        self,
        x: ByVariable,
        y: ByConstraint,
        warm: Flag,
        max_steps: Count,
        is_brief: Flag = np.False_,
    ) -> loop.Result:
        """The followers' equilibrium for the leaders' part of `x`, from the rest of it."""
        return self._solve(self._followers(x), Request(x, y, warm, self.tol, max_steps), is_brief)

    def lead(
        self, task: Subproblem, units: Units, duals: ByConstraint, warm: Flag, max_steps: Count
    ) -> loop.Result:
        """`duals` are the single-level game's multipliers."""
        system = self.system_of(self.single_level.game, self.parameters_of(task, units))
        start = self.single_level.flat(self.xp, task.start)
        return self._solve(system, Request(start, duals, warm, self.tol, max_steps), task.is_brief)

    def parameters_of(self, task: Subproblem, units: Units) -> Parameters:
        xp, domains, led = self.xp, self.system.domains, self.led
        least, most = self.response.bounds(xp, self.limits, task.branch)
        is_own_moving = task.is_moving[self.system.layout.variables.owner[:led]]

        def box(centre: Any, lower: Any, upper: Any, reach: Any, moves: Any) -> tuple[Any, Any]:
            centre, reach = xp.clip(centre, lower, upper), xp.where(moves, reach, 0)
            if not xp.is_host:  # the centre is a start, and only the game's own bounds can move
                centre = jax.lax.stop_gradient(centre)
            return xp.maximum(lower, centre - reach), xp.minimum(upper, centre + reach)

        reach = task.radius * units.length
        # A point is near if its x is, whatever the followers' multipliers.
        rest = np.full(self.response.size - self.response.f.stop, np.inf, self.system.dtype)
        own = box(
            task.start.own, domains.lower[:led], domains.upper[:led], reach[:led], is_own_moving
        )
        reach = xp.concatenate([reach[led:], rest])[None]
        responses = box(
            task.start.responses, least[None], most[None], reach, task.is_moving[:, None]
        )
        bounds = Choice(own[0], responses[0]), Choice(own[1], responses[1])
        return self.single_level.parameters(
            xp, self.system.parameters, bounds, task.prices, task.is_moving
        )

    def _followers(self, x: ByVariable) -> System:
        game = self.system.traced_game
        return self.system_of(
            followers_game(game), followers_parameters(game, self.system.parameters, x)
        )

    def system_of(self, game: TracedGame, parameters: Parameters) -> System:
        return (
            HostSystem(game, parameters)
            if self.xp.is_host
            else System(game, parameters, xp=self.xp)
        )

    def _solve(self, system: System, request: Request, is_brief: Flag = np.False_) -> loop.Result:
        options: dict[str, Any] = {"lean": self.lean, "records": 0, "verbose": self._verbose}
        result = loop.solve(Problem(system, self.solver, request, is_brief=is_brief, **options))
        return result._replace(status=self.xp.asarray(result.status, np.int32))


class Surroundings:
    """The followers' game, linearised at a point. `w` is the response there."""

    def __init__(
        self, problems: Subproblems, followers: System, x: ByVariable, y: ByConstraint
    ) -> None:
        self._problems, self._rows = problems, Constraints(followers)
        xp, layout, limits = problems.xp, problems.response, problems.limits
        self._solver = chosen(followers, problems.solver.linear_solver)
        self._linear = self._solver._linearizer(followers)(x, y)
        self._scales = scales = scaling.at_point(self._linear, self._rows, x, y)
        self._g = self._rows.values(self._linear.values.constraints, x)
        w = layout.completed(xp, x, y, self._linear.values)
        self.w = xp.clip(xp.where(xp.isfinite(w), w, 0), limits.lower, limits.upper)
        self.units = Units(scales.length, xp.fmax(layout.units(xp, scales), abs(self.w)))

    def is_convex(self) -> bool:
        """Whether each follower's problem is a convex quadratic program. On the host."""
        system, game = self._rows.system, self._problems.system.traced_game
        entries = range(len(game.layout.variable_layout.leading_entries), len(game.entries))
        is_quadratic = game.cached(
            "quadratic followers", lambda: all(is_quadratic_program(game, k) for k in entries)
        )
        if not is_quadratic or system.has_takers:
            return False
        dropped = np.full(self._rows.size, np.inf)
        matrix = NewtonSystem(self._linear, self._rows, dropped, self._scales, None)
        has_cost = system.variable_layout.has_cost[system.layout.variables.owner]
        return not self._linear.convexifier(matrix.terms)[has_cost].any()

    def dependent_pairs(self, near: Scalar) -> PairMask:
        """Those whose multipliers are not unique, among the rows that are `near` to active.

        No step can close an irregular gap in dependent rows. So if the rows are held by stiff
        springs, their multipliers grow huge, and those of the others do not.
        """
        problems, rows, scales = self._problems, self._rows, self._scales
        xp, system = problems.xp, rows.system
        is_active = rows.is_equality | (rows.is_one_sided & (self._g >= -near * scales.slope))
        spring = system.eps**_SOFTNESS * scales.value / scales.multiplier
        matrix = NewtonSystem(self._linear, rows, xp.where(is_active, spring, np.inf), scales, None)
        gap = general_position.uniform(system, np.int32(0), rows.size) * scales.value
        residual = Residual(xp.zeros_like(scales.length), gap, xp.zeros_like(gap), None)
        move = matrix.solver(self._solver, _DAMPING)(residual).dy / scales.multiplier
        is_loose = xp.asarray(is_active & ~(abs(move) <= system.eps**_LOOSE), system.dtype)
        return (
            problems.response.by_pair(
                xp, is_loose[: rows.m], rows.bound_sum(is_loose, signed=False)
            )
            > 0
        )


def costs_at(
    system: System, x: Array, still: Array | None = None, entries: int | None = None
) -> Array:
    """The costs in the first so many `entries`, with what is taken as given read at `still`."""
    split = system.variable_layout.split
    moved = split(x)
    given = moved if still is None else split(still)

    def of_entry(index: int) -> Array:
        cost = system.traced_game.entries[index].cost
        return system.over_members(index, "cost", lambda k: system.run(cost, k, moved, given))

    return jnp.concatenate([of_entry(index) for index in range(entries or len(moved))])


def _leaders_gains(
    system: System, x: Array, moved: Array, length: Array, offset: Array
) -> tuple[Array, Array]:
    entries = len(system.variable_layout.leading_entries)

    def costs(point: Array) -> Array:
        return costs_at(system, point, x, entries)

    def slopes(sign: Array) -> Array:
        beside = x + sign * offset * length * wave(system.n, system.dtype)
        found = jax.jacrev(costs)(jnp.clip(beside, system.domains.lower, system.domains.upper))
        return jnp.abs(finite(found))

    before = costs(x)
    size = jax.vmap(slopes)(jnp.array([1, -1], system.dtype)).max(axis=0) @ length
    # A large constant in the cost brings rounding errors that no gradient shows.
    return before - costs(moved), size + system.eps**0.25 * jnp.abs(before)
