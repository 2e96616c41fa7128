"""Constraints and bounds as the rows of one vector, so that one formula serves both."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.properties import has_affine_constraints
from gnep_jax._kkt.shapes import ByConstraint, ByRow, ByVariable, RowMask, VariableMask
from gnep_jax._kkt.system import System


class Side(NamedTuple):
    """The lower or the upper bounds, as sign * (x - limit) <= 0."""

    sign: int
    limit: ByVariable  # 0 where there is none
    present: VariableMask
    variables: Any  # those that have a row, as indices or a slice
    rows: Any  # each variable's row, or the one past the end if it has none


class Constraints:
    """The game's m constraints, then `lower - x`, then `x - upper`.

    A missing bound has no row. But if `args` decide under `jit` which bounds are finite, every
    variable has both rows, and those that are not `present` are masked.
    """

    def __init__(self, system: System, masked: bool = False) -> None:
        domains, self.system, self.xp = system.domains, system, system.xp
        self.n = system.n
        self.m = system.m
        self.dtype = system.dtype
        self.eps = system.eps
        game = system.traced_game
        self.are_affine: bool = game.cached("affine", partial(has_affine_constraints, game))
        below, above, _ = domains.bounded
        self._is_masked = masked or is_traced((below, above))
        self.sides: list[Side] = []
        masks, places = [np.ones(self.m, bool)], [np.arange(self.m)]
        for sign, limit, present in ((-1, domains.lower, below), (1, domains.upper, above)):
            has_row = np.ones(self.n, bool) if self._is_masked else present
            variables, first = np.flatnonzero(has_row), sum(map(len, places))
            if variables.size or system.traced_game.bounded is None:
                places.append(self.m + (len(places) - 1) * self.n + variables)
            if variables.size:
                side = Side(sign, self.xp.where(present, limit, 0), present, variables, None)
                self.sides.append(_with_rows(side, has_row, first))
                masks.append(present[self.sides[-1].variables])
        # Each row's place if every variable had its bounds: the same with masks and without.
        self.places = np.concatenate(places)
        self.places_in_all = self.m + (len(places) - 1) * self.n
        self.size = len(self.places)
        self.present: RowMask = (self.xp if self._is_masked else np).concatenate(masks)
        self.is_bound = np.arange(self.size) >= self.m
        self.is_equality = self._padded(system.layout.is_equality)
        self.is_inequality = ~self.is_bound & ~self.is_equality
        # The domains' rows, which no method may relax.
        self.is_domain = self.is_bound | self._padded(system.layout.constraints_from("simplex"))
        # The rows that are complementary to their multipliers.
        self.is_one_sided: RowMask = self.present & ~self.is_equality

    def values(self, constraints: ByConstraint, x: ByVariable) -> ByRow:
        gaps = [(side.sign * (x - side.limit))[side.variables] for side in self.sides]
        return self.masked(self.xp.concatenate([constraints, *gaps]), -1)

    def masked(self, values: ByRow, filler: Any) -> ByRow:
        """`values`, with `filler` in the rows of bounds that do not exist."""
        return self.xp.where(self.present, values, filler) if self._is_masked else values

    def signed(self, general: ByConstraint, by_variable: ByVariable) -> ByRow:
        """Extend `general` by a vector that counts against lower bounds and for upper ones."""
        parts = (side.sign * by_variable[side.variables] for side in self.sides)
        return self.xp.concatenate([general, *parts])

    def unsigned(self, general: ByConstraint, by_variable: ByVariable) -> ByRow:
        return self.xp.concatenate([general, *(by_variable[side.variables] for side in self.sides)])

    def padded(self, general: ByConstraint, filler: Any = 0) -> ByRow:
        """`general`, and `filler` for each bound."""
        return self.xp.concatenate(
            [general, self.xp.full(self.size - self.m, filler, general.dtype)]
        )

    def bound_sum(self, values: ByRow, signed: bool) -> ByVariable:
        """Add up the entries of each variable's bounds."""
        total = self.xp.zeros(self.n, self.dtype)
        for side, part in self._by_side(self.masked(values, 0)):
            total = total - part if signed and side.sign < 0 else total + part
        return total

    def onto_bounds(self, x: ByVariable, active: RowMask) -> ByVariable:
        """Put variables exactly on their `active` bounds."""
        for side, is_active in self._by_side(active):
            x = self.xp.where(is_active, side.limit, x)
        return x

    def _by_side(self, values: Any) -> list[tuple[Side, Any]]:
        """Each side's entries by variable, with 0 where there is no bound."""
        if not all(isinstance(side.rows, slice) for side in self.sides):
            values = self.xp.concatenate([values, np.zeros(1, values.dtype)])
        return [(side, values[side.rows]) for side in self.sides]

    def _padded(self, mask: np.ndarray) -> np.ndarray:
        return np.concatenate([mask, np.zeros(self.size - self.m, bool)])


def _with_rows(side: Side, has_row: np.ndarray, first: int) -> Side:
    if has_row.all():  # slices need no copy
        return side._replace(variables=slice(None), rows=slice(first, first + len(has_row)))
    return side._replace(rows=np.where(has_row, first + np.cumsum(has_row) - 1, -1))
