"""The distinct KKT points met so far, and what is known of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._backends.compiled import Compiled
from gnep_jax._batch.starts import Given
from gnep_jax._common.progress import progress_bar
from gnep_jax._derivatives.regularity import is_isolated
from gnep_jax._equilibria import points
from gnep_jax._equilibria.convexity import proves_equilibrium
from gnep_jax._equilibria.descent import polish
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._model.game import Game
from gnep_jax._results.equilibria import Equilibria
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import Job
from gnep_jax._verify.lengths import measure
from gnep_jax._verify.units import NEAR, checked_tolerance
from gnep_jax._verify.verify import verify

# Points are tested in blocks of one size, so that the test compiles once.
_BLOCK = 32
# Points for one call of `verify`: enough to show it at once that compiling pays.
_CHECKS = 256
# A walk to a point tries these fractions of the way, until this fraction of it is left.
_STRIDES = (0.5, 0.75, 0.95)
_ARRIVED = 0.01
# The variables' scales are read from this many solutions.
_SAMPLES = 7
# Rounding blurs a flat root over at most this distance.
_WIDEST_BLUR = 0.02
# A point is isolated if descents from this many of its radii away, in these many directions and
# their opposites, all come back.
_AWAY, _DIRECTIONS = 16, 3


class Distinct(NamedTuple):
    """Each field has an item for each distinct point."""

    solutions: Solution
    centre: np.ndarray  # where the descent from it ends
    radius: np.ndarray  # what lies within it of the centre is the same point
    verified: np.ndarray
    isolated: np.ndarray


def default_distance(dtype: np.dtype) -> float:
    return 1e-5 if dtype == np.float64 else 1e-3


def joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def lengths_at(job: Job, flat: np.ndarray) -> np.ndarray:
    """Those that `verify` gives the variables at each point, without its search."""
    traced_game = job.plan.traced_game

    def lengths(parameters: Parameters, x: jax.Array, tol: jax.Array) -> jax.Array:
        return measure(System(traced_game, parameters), x, tol).length

    program = traced_game.cached("lengths", lambda: Compiled(lengths))
    tol = checked_tolerance(None, traced_game.dtype)
    return np.stack([program(job.parameters, x, tol) for x in flat])


class EquilibriumSet:
    """`distance` is measured in the variables' own scales, unless the user gave it."""

    distinct: Distinct

    def __init__(
        self,
        game: Game,
        args: Any,
        job: Job,
        solve: Callable[[Given], Solution],
        distance: float | None,
        progress: bool | None,
    ) -> None:
        self._game, self._args, self._job, self._solve = game, args, job, solve
        self._progress, self._is_scaled = progress, distance is None
        self._distance = distance or default_distance(job.plan.traced_game.dtype)
        self._hits = np.zeros(0, np.int32)
        self.length = np.ones(game._variable_layout.size, job.plan.traced_game.dtype)
        self._metric = points.Metric(self.length)

    def begin(self, solved: Solution, descents: Given, count: int) -> None:
        """Take in the first solves and descents, which run through `count` starts in turn."""
        nothing = np.zeros(0, bool)
        self.distinct = Distinct(solved[:0], solved.flat[:0], np.zeros(0), nothing, nothing)
        self._measure(solved[solved.converged])
        start = np.arange(len(solved)) % count
        unfinished, roots = self._flat_roots(descents)
        if unfinished.size:
            solved, start = joined(solved, self._solve(roots)), np.append(start, unfinished % count)
        landed = self.add(solved)
        pairs = np.unique(np.stack([landed, start[solved.converged]], axis=1), axis=0)
        self._hits = np.bincount(pairs[:, 0]).astype(np.int32)

    def add(self, solved: Solution) -> np.ndarray:
        """Take in the solves that converged, and return the point at which each landed."""
        solved, known = solved[solved.converged], len(self.distinct.radius)
        if not solved:
            return np.zeros(0, int)
        solved, centre, blur = self._sharpened(solved)
        fresh = np.maximum(self._distance, np.minimum(8 * blur, _WIDEST_BLUR))
        radius = np.concatenate([self.distinct.radius, fresh])
        where = self._metric.compressed(np.concatenate([self.distinct.centre, centre]))
        error = self._metric.separation(solved.flat, centre)
        order = np.concatenate([np.arange(known), known + np.lexsort((error, -fresh))])
        owner = points.merge(where, radius, order)[known:]
        owners = np.unique(owner[owner >= known])
        if owners.size:
            new = owners - known
            self.distinct = joined(
                self.distinct, self._examined(solved[new], centre[new], fresh[new])
            )
        return np.where(owner < known, owner, known + np.searchsorted(owners, owner))

    def attach_ends(self) -> None:
        """A point that looks isolated is not, if a continuum runs up to it.

        At the end of a continuum one more constraint is active, and that fixes the point as far
        as a linearisation can tell.
        """
        solutions, _, radius, verified, isolated = self.distinct
        alone, rest = np.flatnonzero(verified & isolated), np.flatnonzero(verified & ~isolated)
        if not (alone.size and rest.size):
            return
        flat = solutions.flat / self.length
        for point, neighbour in zip(
            alone, rest[points.nearest(flat[alone], flat[rest])], strict=True
        ):
            isolated[point] = not self._leads_to(
                solutions[neighbour], solutions[point], radius[point]
            )

    def equilibria(self) -> Equilibria:
        """The verified points, sorted by their first variable, then their second, and so on."""
        solutions, centre, _, verified, isolated = self.distinct
        hits = np.pad(self._hits, (0, len(verified) - len(self._hits)))
        parts = {field.name: getattr(solutions, field.name) for field in fields(Solution)}
        found = Equilibria(**parts, hits=hits, isolated=isolated)[verified]
        cells = np.round(self._metric.compressed(centre[verified]) / self._distance)
        return found[np.lexsort(cells.T[::-1])]

    def _measure(self, solved: Solution) -> None:
        """Take each variable's scale from the lengths that `verify` gives it at a few points."""
        if not len(solved):
            return
        order = np.argsort(np.abs(solved.flat).max(axis=1), kind="stable")
        solved = solved[order[np.linspace(0, len(solved) - 1, _SAMPLES).astype(int)]]
        # Often most of them are one point, but for rounding.
        solved = solved[np.unique(solved.flat.astype(np.float32), axis=0, return_index=True)[1]]
        sample, chosen = solved.flat, proves_equilibrium(self._job, solved)
        if chosen.all():
            lengths = lengths_at(self._job, sample)
        else:
            checks = verify(self._game, solved, args=self._args)
            chosen = np.asarray(checks.is_equilibrium | ~checks.is_equilibrium.any())
            lengths = np.asarray(checks._length)[chosen]
        # The length of a variable that is 0 may be a guess, so others come first.
        sure = np.where(np.abs(sample[chosen]) > NEAR * lengths, lengths, 0).max(axis=0)
        self.length = np.where(sure > 0, sure, lengths.max(axis=0))
        if self._is_scaled:
            # Beside large equilibria there may be small ones that lie close together.
            self._metric = points.Metric(np.minimum(self.length, np.maximum(self.length / 100, 1)))

    def _flat_roots(self, descents: Given) -> tuple[np.ndarray, Given]:
        """The descents that stopped short of a root, and those roots.

        From beside a flat root a solver may give up, or leave for another. If the root is at 0,
        only 0 itself has a small relative error.
        """
        (x, y), blur = self._polished(descents)
        moved = self._metric.separation(x, descents.x) > self._distance
        chosen = np.flatnonzero(moved & (blur < _WIDEST_BLUR))
        x = np.where(np.abs(self._metric.compressed(x)) < NEAR * self._distance, 0, x)
        rounding = np.finfo(y.dtype).eps * np.abs(y).max(axis=1, keepdims=True, initial=0)
        y = np.where(np.abs(y) > rounding, y, 0)
        return chosen, Given(x[chosen], y[chosen])

    def _leads_to(self, start: Solution, goal: Solution, radius: float) -> bool:
        """Whether one can walk from `start` right up to `goal` on other KKT points."""
        fractions = np.array(_STRIDES * 2)[:, None]
        # The goal's multipliers may be one choice of many, so half of the strides ignore them.
        blend = np.repeat([[1], [0]], len(_STRIDES), axis=0) * fractions
        left = float(self._metric.separation(start.flat[None], goal.flat)[0])
        close = max(_ARRIVED * left, 8 * radius)
        while left > close:
            x = start.flat + fractions * (goal.flat - start.flat)
            y = start._multipliers + blend * (goal._multipliers - start._multipliers)
            guesses = Given(*(z.astype(goal.flat.dtype) for z in (x, y)))
            solved = self._solve(self._polished(guesses)[0])
            apart = self._metric.separation(solved.flat, goal.flat)
            apart = np.where(solved.converged & (apart > radius), apart, np.inf)
            if apart.min() > 0.9 * left:
                return False
            start, left = solved[int(apart.argmin())], float(apart.min())
        return True

    def _polished(self, starts: Given) -> tuple[Given, np.ndarray]:
        return polish(self._job, starts, self.length, self._metric)

    def _sharpened(self, solved: Solution) -> tuple[Solution, np.ndarray, np.ndarray]:
        """Each solution solved more exactly where that can be done, its centre, and their blur.

        Around a root as flat as that of x**3, solves stop far apart, as if on a continuum. Only
        there do they all move on to one centre when the descent goes on.
        """
        centre, blur = self._polished(Given(solved.flat, solved._multipliers))
        exact = self._solve(centre)
        before, after = (self._metric.separation(s.flat, centre.x) for s in (solved, exact))
        better = exact.converged & (after <= np.maximum(before, self._distance))
        chosen = np.arange(len(solved)) + len(solved) * better
        return joined(solved, exact)[chosen], centre.x, blur

    def _examined(self, solutions: Solution, centre: np.ndarray, radius: np.ndarray) -> Distinct:
        verified = proves_equilibrium(self._job, solutions)
        rest = np.flatnonzero(~verified)
        with progress_bar(len(rest), "check", self._progress) as bar:
            for first in range(0, len(rest), _CHECKS):
                some = rest[first : first + _CHECKS]
                verified[some] = verify(self._game, solutions[some], args=self._args).is_equilibrium
                bar.update(len(some))
        isolated, chosen = np.zeros(len(radius), bool), np.flatnonzero(verified)
        isolated[chosen] = self._are_isolated(solutions[chosen], centre[chosen], radius[chosen])
        return Distinct(solutions, centre, radius, verified, isolated)

    def _are_isolated(
        self, solutions: Solution, centre: np.ndarray, radius: np.ndarray
    ) -> np.ndarray:
        """A point is if descents from all around come back, and is not if one finds a neighbour.

        Failing both, the linearised KKT system decides. It cannot tell a flat root from a
        continuum, and is regular at a corner of one, where more constraints are active.
        """
        returns, strays = self._attracts(Given(centre, solutions._multipliers), radius)
        is_flat = self._metric.separation(solutions.flat, centre) > self._distance
        unclear = np.flatnonzero(~returns & ~is_flat)
        if unclear.size:
            ends = self._solve(Given(strays.x[unclear], strays.y[unclear]))
            apart = self._metric.separation(ends.flat, centre[unclear]) / radius[unclear]
            unclear = unclear[~(ends.converged & (apart > 1) & (apart < 4 * _AWAY))]
        traced_game, parameters = self._job.plan.traced_game, self._job.parameters
        for first in range(0, len(unclear), _BLOCK):
            some = unclear[first : first + _BLOCK]
            regular = is_isolated(traced_game, parameters, solutions[np.resize(some, _BLOCK)])
            returns[some] = np.asarray(regular)[: len(some)]
        return returns

    def _attracts(self, centres: Given, radius: np.ndarray) -> tuple[np.ndarray, Given]:
        """Whether descents from all around come back, and if not, where one of them ended."""
        (x, y), returns = centres, np.ones(len(radius), bool)
        strays = Given(x.copy(), y.copy())
        directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, x.shape[1]))
        for direction in (*directions, *-directions):
            left = np.flatnonzero(returns)
            if not left.size:
                break
            step = _AWAY * radius[left, None] * direction / np.abs(direction).max()
            ends = self._polished(Given(self._metric.shifted(x[left], step), y[left]))[0]
            returns[left] = self._metric.separation(ends.x, x[left]) <= radius[left]
            strays.x[left], strays.y[left] = ends
        return returns, strays
