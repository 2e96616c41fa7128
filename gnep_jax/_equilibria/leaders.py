"""`find_equilibria` for a game with leaders: a proof where there is one, and otherwise a search."""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from gnep_jax._batch.starts import Given
from gnep_jax._common.arrays import wave
from gnep_jax._equilibria import points
from gnep_jax._equilibria.batches import Batches
from gnep_jax._equilibria.equilibrium_set import default_distance, joined, lengths_at
from gnep_jax._kkt.shapes import ByVariable
from gnep_jax._leaders.branch_and_bound import Unproved, global_optimum
from gnep_jax._model.aliases import Key
from gnep_jax._results.equilibria import Equilibria
from gnep_jax._results.solution import Solution
from gnep_jax._run.kernel import largest_system
from gnep_jax._run.plan import Job
from gnep_jax._verify.leaders import Move
from gnep_jax._verify.verify import leaders_check

MAX_STEPS = 600  # for each start, by default
_STARTS, _FEWER_STARTS, _LARGE = 16, 4, 200  # a game is large by its single-level variables
_EFFORT = 4000  # of the branch and bound, in linear programs
_MOST_TURNS = 8  # in which a point that is refuted leads on to a better one
_MOST_TIES = 16
_NUDGE = 1e-2  # lengths


def default_starts(job: Job) -> int:
    """The leaders' own searches for a better move add to these."""
    return _STARTS if largest_system(job.plan.traced_game)[0] <= _LARGE else _FEWER_STARTS


def find_with_leaders(
    batches: Batches, starts: Given, counts_hits: bool, key: Key | None, distance: float | None
) -> Equilibria:
    """Unless it `counts_hits`, a proof needs no `starts`."""
    search = _Search(batches, key, distance)
    with np.errstate(all="ignore"):
        try:
            found, obstacle = search.proved(starts), None
        except Unproved as cause:
            obstacle = str(cause)
        solved = batches.solve(starts, "plain") if obstacle or counts_hits else found
        if obstacle:
            found = search.passing(solved)
        return search.equilibria(found, solved[solved.converged], obstacle)


class _Search:
    def __init__(self, batches: Batches, key: Key | None, distance: float | None) -> None:
        self._batches, game = batches, batches.job.plan.traced_game
        self._check = leaders_check(batches.game, batches.args, game.layout.variational, key=key)
        self._problems = self._check.problems
        self._distance = distance or default_distance(game.dtype)
        self._is_scaled = distance is None
        self._length = np.ones(game.layout.variable_layout.size, game.dtype)

    def proved(self, starts: Given) -> Solution:
        """The global optima, solved exactly."""
        optima = global_optimum(self._problems, _EFFORT).optima[:_MOST_TIES]
        if not optima:
            return self._batches.solve(Given(starts.x[:1]))[:0]
        x, y = map(np.stack, zip(*(self._problems.point_of(*o) for o in optima), strict=True))
        solved = self._batches.solve(Given(x, y))
        solved = solved[solved.converged]
        if not solved:
            raise Unproved("The best branch could not be solved exactly")
        self._measure(solved.flat[0])
        solved = self._distinct(solved[[self._ties(x[0], point) for point in solved.flat]])
        passes = [self._is_response(point) for point in solved.flat]
        if not any(passes):
            raise Unproved("A follower's problem is not convex")
        return solved[passes]

    def passing(self, solved: Solution) -> Solution:
        """Those that `verify` accepts, among these solutions and where their faults lead."""
        passed, seen, turns = solved[:0], solved.flat[:0], 0
        if solved.converged.any():
            self._measure(solved.flat[solved.converged][0])
            waiting = self._distinct(solved[solved.converged])
        else:  # the leaders' own searches go further afield
            waiting = solved[np.isfinite(solved.flat).all(axis=1)][:1]
        while waiting:
            k = int(self._costs(waiting).argmin())
            solution, waiting = waiting[k : k + 1], waiting[np.arange(len(waiting)) != k]
            x = solution.flat[0]
            if self._is_among(x, seen) and solution.converged[0]:
                continue
            if passed and self._problems.leaders == 1:
                if self._ties(passed.flat[0], x) and self._is_response(x):
                    passed = joined(passed, solution)
                continue
            seen = np.concatenate([seen, solution.flat[solution.converged]])
            is_sound, better = self._examine(x, bool(solution.converged[0]))
            if is_sound:
                passed = joined(passed, solution)
            elif better is not None and turns < _MOST_TURNS:
                further, turns = self._batches.solve(better), turns + 1
                waiting = joined(waiting, further[further.converged])
        return self._distinct(passed)

    def equilibria(self, found: Solution, solved: Solution, obstacle: str | None) -> Equilibria:
        found = found[np.lexsort(found.flat.T[::-1])]
        hits = [max(int(self._is_near(x, solved.flat).sum()), 1) for x in found.flat]
        return Equilibria(
            **{field.name: getattr(found, field.name) for field in fields(Solution)},
            hits=np.array(hits, np.int32),
            isolated=self._isolated(found),
            complete=obstacle is None,
            _obstacle=obstacle,
        )

    def _examine(self, x: np.ndarray, has_converged: bool) -> tuple[bool, Given | None]:
        """Whether a point passes, and if it does not, a start from the move that refutes it."""
        if has_converged and not self._check.is_convex_at(x):
            verdict = self._check.followers(x)
            if not verdict.is_equilibrium:
                no_multipliers = np.zeros((1, self._problems.system.m), x.dtype)
                start = Given(verdict._moves[None], no_multipliers)
                return False, start if verdict.improves.any() else None
        (length,) = lengths_at(self._batches.job, x[None])
        for leader in range(self._problems.leaders):
            outcome = self._check.outcome(x, leader, length, trusts_kkt=True)
            if outcome.best is not None or outcome.failed:
                return False, outcome.best and _start_at(outcome.best)
        return has_converged, None

    def _isolated(self, found: Solution) -> np.ndarray:
        """A point is not, if a solve from just beside it ends at another that is as good."""
        if not found:
            return np.zeros(0, bool)
        domains, size = self._problems.system.domains, len(self._length)
        nudge = (
            _NUDGE
            * self._length
            * np.where(np.arange(size) < self._problems.led, wave(size, self._length.dtype), 0)
        )
        x, y = (np.concatenate([table, table]) for table in (found.flat, found._multipliers))
        moved = x + np.repeat([1, -1], len(found))[:, None] * nudge
        ends = self._batches.solve(
            Given(np.clip(moved, domains.lower, domains.upper).astype(x.dtype), y)
        )
        apart = abs((ends.flat - x) / self._length).max(axis=1)
        is_other = ends.converged & (apart > _NUDGE / 100) & (apart < 100 * _NUDGE)
        if self._problems.leaders == 1:
            gains = (
                self._problems.gains(*pair, self._length) for pair in zip(x, ends.flat, strict=True)
            )
            is_other &= [
                abs(gain[0]) <= self._problems.tol * _NUDGE * size[0] for gain, size in gains
            ]
        return ~is_other.reshape(2, -1).any(axis=0)

    def _is_response(self, x: ByVariable) -> bool:
        """For a point that has converged."""
        return self._check.is_convex_at(x) or bool(self._check.followers(x).is_equilibrium)

    def _measure(self, x: ByVariable) -> None:
        if self._is_scaled:
            (length,) = lengths_at(self._batches.job, x[None])
            self._length = np.where(np.isfinite(length) & (length > 0), length, 1)

    def _costs(self, solutions: Solution) -> np.ndarray:
        """The first leader's."""
        return self._problems.system.traced_game.entries[0].sign * solutions._objectives[:, 0]

    def _ties(self, best: np.ndarray, x: np.ndarray) -> bool:
        gain, size = self._problems.gains(best, x, self._length)
        return bool(gain[0] >= -self._check.tol * size[0])

    def _is_near(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        return points.Metric(self._length).separation(others, x[None]) <= self._distance

    def _is_among(self, x: np.ndarray, others: np.ndarray) -> bool:
        return bool(self._is_near(x, others).any())

    def _distinct(self, solutions: Solution) -> Solution:
        flat = solutions.flat
        return solutions[
            np.array([not self._is_among(x, flat[:k]) for k, x in enumerate(flat)], bool)
        ]


def _start_at(move: Move) -> Given:
    return Given(move.x[None], move.y[None])
