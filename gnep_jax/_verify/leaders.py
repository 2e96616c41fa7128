"""Search for a leader's better move, with the followers responding to it.

Only the solver can find a response. But it only proposes: a move counts once the followers have
passed the same check there as at the point itself.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._kkt.host import HostSystem
from gnep_jax._kkt.shapes import ByConstraint, ByVariable
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._leaders import loop
from gnep_jax._leaders.branch_and_bound import Unproved, global_optimum
from gnep_jax._leaders.response import Side
from gnep_jax._leaders.subproblems import Subproblems, Surroundings
from gnep_jax._solvers.methods.hala import HALA
from gnep_jax._solvers.state import Request
from gnep_jax._solvers.status import Status
from gnep_jax._solvers.termination import default_tolerance
from gnep_jax._verify.response import Response
from gnep_jax._verify.verification import Verification

# From a point and a mask of the constraints that bind no one, to a check that skips the leaders.
FollowersCheck = Callable[[np.ndarray, np.ndarray], Verification]

_REACHES = (2, 8, 2, 32)  # lengths: how far the seeded starts go in turn, where a bound is missing
_DECADES = 6  # of the logarithmic scan
_DESCENTS = 4  # from the best of the seeded starts, and as many from the first ones
_NEAR_REACHES = (1, 0.3, 1, 0.03)  # lengths: each start has a twin within so far of the point
_MOST_CHECKS = 64  # of the followers, for one leader
_MARGIN = 4
_EFFORT = 400  # of the branch and bound, in linear programs


class Move(NamedTuple):
    """A leader's choice, with the rivals' and with the followers' response."""

    x: ByVariable
    y: ByConstraint
    gain: float
    counts: bool  # it is more than an error of `tol` explains
    is_unbounded: bool = False


def _gain(move: Move) -> float:
    return move.gain


class Outcome(NamedTuple):
    best: Move | None  # the largest gain that counts
    is_local_minimum: bool
    failed: bool


def unexamined(system: System, x: Array) -> dict[int, tuple[Array, Response]]:
    """The leaders' entries in a check of the followers."""
    layout, found = system.variable_layout, {}
    for index, entry in enumerate(layout.leading_entries):
        no = jnp.zeros(entry.members, bool)
        response = Response(jnp.zeros(entry.members, x.dtype), no, no, no, ~no)
        found[index] = x[layout.variable_spans[index]], response
    return found


class LeadersCheck:
    """`game` and `parameters` say which equilibria the followers respond with.

    `cube` has a point of the unit cube for each seeded start.
    """

    def __init__(
        self,
        game: TracedGame,
        parameters: Parameters,
        check: FollowersCheck,
        cube: np.ndarray,
        tol: float,
        max_steps: int,
    ) -> None:
        self.system = HostSystem(game, jax.device_get(parameters))
        self.problems = Subproblems(self.system, HALA(), default_tolerance(game.dtype))
        self.cube, self.tol, self.max_steps, self._check = np.asarray(cube), tol, max_steps, check

    def followers(self, x: ByVariable, mover: int | None = None) -> Verification:
        """With a `mover`, the other leaders' own constraints do not bind."""
        owners = self.system.layout.constraints.owner[: self.problems.response.first_constraint]
        return jax.device_get(self._check(x, (owners != mover) & (mover is not None)))

    def is_response(self, x: ByVariable) -> bool:
        """Whether the followers have multipliers at `x`, of the kind that they respond with."""
        problems = self.problems
        with np.errstate(all="ignore"):
            here = self._surroundings(x)
            gaps, _ = problems.scaled_members(here.w, here.units)
            branch = np.where(gaps <= _MARGIN * self.tol, Side.GAP, Side.MULTIPLIER)
            task = problems.exact(problems.with_response(x[: problems.led], here.w), branch)
            task = task._replace(radius=_MARGIN * self.tol, is_brief=np.True_)
            duals = np.zeros(problems.single_level.game.layout.constraints.size, x.dtype)
            found = problems.lead(task, here.units, duals, np.False_, self.max_steps)
        return bool(found.answer.residuals[0] <= self.tol)

    def is_convex_at(self, x: ByVariable) -> bool:
        """Then the followers' KKT conditions prove that they are at an equilibrium."""
        return self._surroundings(x).is_convex()

    def _surroundings(self, x: ByVariable) -> Surroundings:
        y = np.zeros(self.system.m - self.problems.response.first_constraint, x.dtype)
        return self.problems.measure(x, y)

    def outcome(
        self, x: ByVariable, leader: int, length: ByVariable, trusts_kkt: bool = False
    ) -> Outcome:
        """If it `trusts_kkt`, a response that is proved by convexity gets no further check."""
        with np.errstate(all="ignore"):
            return _Search(self, x, leader, length).run(trusts_kkt)

    def __call__(self, x: ByVariable) -> Verification:
        found = self.followers(x)
        if not np.isfinite(x).all():
            return found
        names = "regret", "improves", "failed", "second_order", "_moves", "_unbounded"
        regret, improves, failed, is_minimum, moves, unbounded = arrays = [
            np.array(getattr(found, name)) for name in names
        ]
        for leader in np.flatnonzero(~failed[: self.problems.leaders]).tolist():
            best, is_minimum[leader], failed[leader] = self.outcome(x, leader, found._length)
            if best is not None:
                own = self.system.variable_layout.variables(leader)
                regret[leader], improves[leader], moves[own] = best.gain, True, best.x[own]
                unbounded[leader] = best.is_unbounded
        verdict = found.feasible & ~(improves | failed).any()
        changed: dict[str, Any] = dict(zip(names, arrays, strict=True))
        return replace(found, is_equilibrium=verdict, gap=regret.sum(), **changed)


class _Search:
    def __init__(self, check: LeadersCheck, x: ByVariable, leader: int, length: ByVariable) -> None:
        self._check, self._problems, self._system = check, check.problems, check.system
        self._x, self._leader, self._length = self._system.domains.keep(x), leader, length
        self._no_multipliers = np.zeros(self._system.m, x.dtype)
        self._exact: np.ndarray | None = None
        self._has_solved = False
        self._refuted: list[Move] = []

    def run(self, trusts_kkt: bool) -> Outcome:
        # `tol` forgives the way to an exact point beside this one: an optimum, or else a response.
        near = self._descent(self._x, self._no_multipliers, is_local=True)
        beside = [move for move in near if self._is_beside(move.x)]
        beside = beside or [m for m in self._response(self._x, np.True_) if self._is_beside(m.x)]
        if beside:
            self._exact = beside[0].x
            near = [move._replace(counts=self._move(move.x, move.y).counts) for move in near]
        best, is_finished = self._best_confirmed(near + self._far_moves(), trusts_kkt)
        is_local_minimum = best is None or not any(move.counts for move in near)
        failed = best is None and not (self._has_solved and is_finished)
        return Outcome(best, is_local_minimum, failed)

    def _far_moves(self) -> list[Move]:
        if not len(self._check.cube):
            return []
        moves = []
        with suppress(Unproved):
            for own, w in global_optimum(self._problems, _EFFORT).optima[:1]:
                moves += self._descent(*self._problems.point_of(own, w), is_local=True)
        starts = list(map(self._seeded_start, range(len(self._check.cube))))
        twins = list(map(self._twin, range(len(starts))))
        smaller = list(map(self._shrunk, range(len(starts))))
        responses = [move for x in starts + twins + smaller for move in self._response(x)]
        # Responses on one branch would most likely all lead to the same point.
        by_branch = {self._branch(move): move for move in sorted(responses, key=_gain)}
        for move in sorted(by_branch.values(), key=_gain)[-_DESCENTS:]:
            moves += self._descent(move.x, move.y, is_local=True)
        for x in (self._shrunk(len(starts)), *starts[:_DESCENTS]):
            moves += self._descent(x, self._no_multipliers, is_local=False)
        return moves + responses

    def _best_confirmed(self, moves: list[Move], trusts_kkt: bool) -> tuple[Move | None, bool]:
        """The largest gain at a true response, and whether the checks were enough to tell.

        A follower who is at a poor local minimum leads to new moves, from its better one.
        """
        moves = [move for move in moves if move.counts]
        for checks in range(_MOST_CHECKS):
            if not moves:
                return None, True
            move = max(moves, key=_gain)
            if trusts_kkt and self._check.is_convex_at(move.x):
                return move, True
            verdict = self._check.followers(move.x, self._leader)
            if verdict.is_equilibrium:
                return move, True
            if verdict.feasible and verdict.improves.any():
                for response in self._response(verdict._moves):
                    moves.append(response)
                    if checks < _DESCENTS:
                        moves += self._descent(response.x, response.y, is_local=True)
            self._refuted.append(move)
            moves = [
                m for m in moves if m.counts and all(self._differ(m, r) for r in self._refuted)
            ]
        return None, not moves

    def _seeded_start(self, number: int) -> np.ndarray:
        reach = _REACHES[number % len(_REACHES)] * self._length
        return self._with_rivals(self._system.domains.sample(self._check.cube[number], reach))

    def _shrunk(self, number: int) -> ByVariable:
        """A logarithmic scan towards 0, since a generous bound may lie far beyond what matters."""
        domains, count = self._system.domains, len(self._check.cube)
        origin = np.clip(0, domains.lower, domains.upper)
        far = domains.sample(
            0.5 + self._check.cube[number % count] / 2, max(_REACHES) * self._length
        )
        far = np.where(far == origin, self._x, far)
        share = 10 ** (-_DECADES * (number + 1) / count) if number < count else 0
        return self._with_rivals(
            domains.keep((origin + share * (far - origin)).astype(self._x.dtype))
        )

    def _twin(self, number: int) -> np.ndarray:
        """The followers start on all sides of their response, which may not be their best."""
        led = np.arange(self._system.n) < self._problems.led
        reach = np.where(led, _NEAR_REACHES[number % len(_NEAR_REACHES)], 2) * self._length
        x = self._x + reach * (2 * self._check.cube[number] - 1)
        return self._with_rivals(self._system.domains.keep(x.astype(self._system.dtype)))

    def _with_rivals(self, x: ByVariable) -> np.ndarray:
        """The other leaders stay where they are."""
        owner = self._system.layout.variables.owner
        is_rival = (owner < self._problems.leaders) & (owner != self._leader)
        return np.where(is_rival, self._x, x).astype(self._system.dtype)

    def _response(self, x: ByVariable, is_warm: np.bool_ = np.False_) -> list[Move]:
        """The move to the leader's part of `x`, if that is open to it."""
        first = self._problems.response.first_constraint
        result = self._problems.respond(
            x, self._no_multipliers[first:], is_warm, self._check.max_steps // 2
        )
        if result.status != Status.CONVERGED:
            return []
        self._has_solved = True
        x, y = result.answer.x, np.concatenate([self._no_multipliers[:first], result.answer.y])
        is_own = self._system.layout.constraints.owner == self._leader
        if is_own.any():
            g, is_equality = (
                self._system.evaluate(x, y).constraints,
                self._system.layout.is_equality,
            )
            is_summed = self._system.layout.constraints_from("simplex")
            if not (np.where(is_equality, abs(g), g)[is_own & ~is_summed] <= 0).all():
                return []
        return [self._move(x, y)]

    def _descent(self, x: ByVariable, y: ByConstraint, is_local: bool) -> list[Move]:
        problems = self._problems
        request = Request(x, y, np.bool_(is_local), problems.tol, self._check.max_steps)
        is_moving = np.arange(problems.leaders) == self._leader
        status, _, answer, *_ = loop.solve(problems, request, is_moving)
        if status == Status.CONVERGED:
            self._has_solved = True
            return [self._move(answer.x, answer.y)]
        if not np.isfinite(answer.x).all():
            return []
        is_unbounded = bool(status == Status.UNBOUNDED)
        return [move._replace(is_unbounded=is_unbounded) for move in self._response(answer.x)]

    def _move(self, x: ByVariable, y: ByConstraint) -> Move:
        """A relative error in either point changes the cost by at most that part of its terms."""
        problems, leader = self._problems, self._leader
        x, y = x.astype(self._system.dtype), y.astype(self._system.dtype)
        gain, here = (v[leader] for v in problems.gains(self._x, x, self._length))
        there = problems.gains(x, x, np.maximum(self._length, abs(x)))[1][leader]
        if self._exact is None:
            counts = gain > self._check.tol * here + _MARGIN * problems.tol * there
        else:
            surplus = problems.gains(self._exact, x, self._length)[0][leader]
            counts = gain > 0 and surplus > _MARGIN * problems.tol * (here + there)
        counts = counts and not self._is_beside(x)
        return Move(x, y, float(np.nan_to_num(gain, nan=-np.inf)), bool(counts))

    def _is_beside(self, x: ByVariable) -> bool:
        """The followers may magnify the error that is forgiven in the leaders' variables."""
        tol, is_led = self._check.tol, np.arange(len(x)) < self._problems.led
        return bool(
            (abs(x - self._x) <= np.where(is_led, _MARGIN * tol, tol**0.5) * self._length).all()
        )

    def _branch(self, move: Move) -> bytes:
        domains, is_following = self._system.domains, np.arange(len(move.x)) >= self._problems.led
        on_bounds = (is_following & (move.x == bound) for bound in (domains.lower, domains.upper))
        return np.concatenate([*on_bounds, move.y != 0]).tobytes()

    def _differ(self, first: Move, second: Move) -> bool:
        return bool((abs(first.x - second.x) > self._check.tol**0.5 * self._length).any())
