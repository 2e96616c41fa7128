"""The followers' KKT conditions, as equations in a *response* w = (f, y, s, z).

f holds the followers' variables, y their multipliers, s a slack for each of their inequalities and
z a multiplier for each of their bounds. With their Lagrangians' gradients F and constraints g,

    F(x, y) - z_lower + z_upper = 0,    g(x) + s = 0.

What is left are *pairs* of a gap and a multiplier, (s, y), (f - lower, z) and (upper - f, z). Both
are at least 0, and one is 0. A *branch* says which, so it is only a choice of bounds on w.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._common.namespaces import NUMPY, Namespace
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.shapes import ByConstraint, ByPair, ByVariable, PairMask, Response
from gnep_jax._kkt.system import Values
from gnep_jax._kkt.traced_game import Captured, Parameters, Program, TracedGame
from gnep_jax._model.entry import spans
from gnep_jax._solvers.scaling import Scales


class Side(IntEnum):
    """Which member of a pair a branch holds at 0."""

    MULTIPLIER = -1
    OPEN = 0  # neither, which is a relaxation
    GAP = 1


class Limits(NamedTuple):
    """What the followers' domains make of the pairs, for today's `args`."""

    lower: Response
    upper: Response
    origin: ByPair  # a gap is measured from here
    exists: PairMask  # False for an infinite bound, and for a variable that equal bounds fix


class ResponseLayout:
    """Where each part of a response lies. A method takes one response, or rows of them."""

    def __init__(self, game: TracedGame) -> None:
        layout, self.dtype = game.layout, game.dtype
        self.led = layout.variable_layout.led
        self.first_constraint = layout.constraints.spans[
            len(layout.variable_layout.leading_entries)
        ].start
        is_inequality = ~layout.is_equality[self.first_constraint :]
        below, above = (mask[self.led :] for mask in _may_be_bounded(game))
        self._inequalities = np.flatnonzero(is_inequality)
        self._bounded = np.concatenate([np.flatnonzero(below), np.flatnonzero(above)])
        self._is_lower = np.arange(len(self._bounded)) < below.sum()
        sizes = [len(below), len(is_inequality), len(self._inequalities), len(self._bounded)]
        self.f, self.y, self.s, self.z = spans(sizes)
        self.size, places = sum(sizes), np.arange(sum(sizes))

        # By pair: first the inequalities, then the lower bounds, then the upper ones.
        self._gaps = np.concatenate([places[self.s], self._bounded])
        self._multipliers = np.concatenate([places[self.y][self._inequalities], places[self.z]])
        self._sign = np.concatenate([np.ones(sizes[2]), 2.0 * self._is_lower - 1]).astype(
            self.dtype
        )
        self.pairs = len(self._gaps)

        # A mask for each entry of x that has pairs. The shared constraints count as one more.
        variables = layout.variable_layout
        entry_of = np.repeat(
            np.arange(len(variables.entries) + 1), [count for count, _ in layout.constraints.runs]
        )
        owners = self.by_pair(
            NUMPY, layout.constraints.owner[self.first_constraint :], layout.variables.owner
        )
        self.pairs_of_entries = np.unique(entry_of[owners])[:, None] == entry_of[owners]

        self._slack_of = _inverse(self._inequalities, sizes[1])
        self._z_lower_of = _inverse(np.where(self._is_lower, self._bounded, -1), sizes[0])
        self._z_upper_of = _inverse(np.where(self._is_lower, -1, self._bounded), sizes[0])
        self._rising_gap_of = _inverse(np.where(self._sign > 0, self._gaps, -1), self.size)
        self._falling_gap_of = _inverse(np.where(self._sign < 0, self._gaps, -1), self.size)
        self._multiplier_of = _inverse(self._multipliers, self.size)

    def equations(self, xp: Namespace, values: Values, w: Response) -> Any:
        """`values` are those of the followers' game at the x and y of `w`."""
        stationarity = values.gradient[self.led :] + self.normal(xp, w)
        if not len(self._inequalities):
            return xp.concatenate([stationarity, values.constraints])
        slacks = _picked(xp, w[self.s], self._slack_of)
        return xp.concatenate([stationarity, values.constraints + slacks])

    def normal(self, xp: Namespace, w: Response) -> Any:
        """z_upper - z_lower, for each of the followers' variables."""
        return _picked(xp, w[self.z], self._z_upper_of) - _picked(xp, w[self.z], self._z_lower_of)

    def completed(self, xp: Namespace, x: ByVariable, y: ByConstraint, values: Values) -> Response:
        """The response with the s and z that meet the equations. They may be negative."""
        z = self._sign[len(self._inequalities) :] * values.gradient[self.led + self._bounded]
        return xp.concatenate([x[self.led :], y, -values.constraints[self._inequalities], z])

    def units(self, xp: Namespace, scales: Scales) -> Response:
        """From those of the followers' game."""
        multipliers = scales.multiplier[: self.y.stop - self.y.start]
        z = scales.gradient[self.led + self._bounded]
        return xp.concatenate(
            [scales.length[self.led :], multipliers, scales.value[self._inequalities], z]
        )

    def by_pair(
        self, xp: Namespace, by_constraint: ByConstraint, by_variable: ByVariable
    ) -> ByPair:
        """The value of each pair's inequality or variable, in the followers' game."""
        return xp.concatenate(
            [by_constraint[self._inequalities], by_variable[self.led + self._bounded]]
        )

    def limits(self, xp: Namespace, domains: Domains) -> Limits:
        lower, upper = xp.asarray(domains.lower[self.led :]), xp.asarray(domains.upper[self.led :])
        bound = xp.where(self._is_lower, lower[self._bounded], upper[self._bounded])
        is_fixed = (lower == upper)[self._bounded]
        exists = xp.isfinite(bound) & ~is_fixed
        slacks = np.zeros(len(self._inequalities), self.dtype)
        infinite = np.full(self.y.stop - self.y.start, np.inf, self.dtype)
        least_y = np.where(self._slack_of >= 0, 0, -infinite)
        # A fixed variable has one multiplier, of either sign.
        is_free = is_fixed & self._is_lower
        least_z = xp.where(is_free, -np.inf, xp.zeros_like(bound))
        most_z = xp.where(is_free | exists, np.inf, xp.zeros_like(bound))
        return Limits(
            xp.concatenate([lower, least_y, slacks, least_z]),
            xp.concatenate([upper, infinite, slacks + np.inf, most_z]),
            xp.concatenate([slacks, xp.where(exists, bound, 0)]),
            xp.concatenate([slacks == 0, exists]),
        )

    def members(self, xp: Namespace, limits: Limits, w: Response) -> tuple[ByPair, ByPair]:
        """Each pair's gap and multiplier. One that does not exist has a gap of 0."""
        gaps = self._sign * (w[..., self._gaps] - limits.origin)
        return xp.where(limits.exists, gaps, 0), w[..., self._multipliers]

    def conflicts(self, limits: Limits, branch: ByPair) -> bool:
        """Whether a branch puts some variable on both of its bounds. On the host."""
        held = self._gaps[limits.exists & (branch == Side.GAP)]
        return len(set(held.tolist())) < len(held)

    def pair_units(self, units: Response) -> tuple[ByPair, ByPair]:
        return units[self._gaps], units[self._multipliers]

    def bounds(self, xp: Namespace, limits: Limits, branch: ByPair) -> tuple[Response, Response]:
        """The bounds on w that say the same as a `Side` for each pair."""
        has_no_gap = limits.exists & (branch == Side.GAP)
        has_no_multiplier = limits.exists & (branch == Side.MULTIPLIER)
        on_lower = _picked(xp, has_no_gap, self._rising_gap_of)
        on_upper = _picked(xp, has_no_gap, self._falling_gap_of) & ~on_lower
        on_lower |= _picked(xp, has_no_multiplier, self._multiplier_of)
        return (
            xp.where(on_upper, limits.upper, limits.lower),
            xp.where(on_lower, limits.lower, limits.upper),
        )


def response_layout(game: TracedGame) -> ResponseLayout:
    return game.cached("response layout", lambda: ResponseLayout(game))


def _inverse(places: np.ndarray, size: int) -> np.ndarray:
    """For each number below `size`, where it stands in `places`, or -1."""
    found = np.full(size + 1, -1)
    found[places] = np.arange(len(places))
    return found[:size]


def _picked(xp: Namespace, values: Any, places: np.ndarray) -> Any:
    """`values[places]`, with 0 where a place is -1."""
    return xp.concatenate([values, np.zeros(1, values.dtype)])[places % (len(values) + 1)]


class _DomainsForAnyArgs(Domains):
    """A bound that `args` decide counts as finite."""

    def _table(self, source: Program | Captured) -> Any:
        return np.zeros(source.shape)


def _may_be_bounded(game: TracedGame) -> tuple[np.ndarray, np.ndarray]:
    if game.bounded is not None:
        return game.bounded.below | game.bounded.fixed, game.bounded.above
    domains = _DomainsForAnyArgs(game, Parameters((), (), None))
    return np.isfinite(domains.lower), np.isfinite(domains.upper)
