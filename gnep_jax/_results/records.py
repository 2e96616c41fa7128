"""The parts of a `Solution`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._common.arrays import namespace
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.layout import Layout, Outline
from gnep_jax._model.aliases import ByPlayer, PyTree, Values
from gnep_jax._model.entry import Entry
from gnep_jax._solvers.state import PHASES, Trail


class Residuals(NamedTuple):
    """The KKT residuals, each relative to the size of its equation's terms.

    Attributes:
        feasibility: the worst violation of a constraint.
        stationarity: the worst entry of a player's Lagrangian gradient.
        complementarity: the worst slack of an inequality whose multiplier is not 0.

    >>> game = gnep.problems.load("A.11").game
    >>> print(max(gnep.solve(game).residuals) <= 1e-8)
    True
    """

    feasibility: Values
    stationarity: Values
    complementarity: Values


class Multipliers(NamedTuple):
    """The constraints' multipliers, each shaped like its function's result, or None if absent.

    `ineq` and `eq` are in the structure of `x`, with a leading axis of members for a group. The
    shared ones have a leading axis of players if `variational=False`. `domain` is the multiplier of
    each variable's domain: negative at a lower bound and positive at an upper one.

    >>> game = gnep.problems.load("A.11").game
    >>> print(gnep.solve(game).multipliers.shared_ineq.round(6))
    0.5
    """

    ineq: ByPlayer
    eq: ByPlayer
    shared_ineq: PyTree
    shared_eq: PyTree
    domain: ByPlayer


class Stats(NamedTuple):
    """The work done. A step is one Newton system solved; `steps` is the sum over the phases.

    Attributes:
        main_steps: those of the main method, in the first attempt.
        finish_steps: those of the finish, in the first attempt.
        rescue_steps: those of all later attempts.
        outer_steps: the updates of the multipliers' estimates.
        evaluations: how often the game was evaluated.
        restarts: the attempts after the first.
        max_penalty: the largest penalty ρ.

    >>> game = gnep.problems.load("A.11").game
    >>> print(gnep.solve(game).stats.restarts)
    0
    """

    steps: Values
    main_steps: Values
    finish_steps: Values
    rescue_steps: Values
    outer_steps: Values
    evaluations: Values
    restarts: Values
    max_penalty: Values
    phase: Values

    @property
    def answered_by(self) -> Any:
        """The phase that gave the answer: "main", "finish" or "rescue" (`phase` 0, 1 or 2)."""
        names = np.array(PHASES)[np.asarray(self.phase)]
        return names if np.ndim(names) else str(names)


def multipliers_from(layout: Layout, values: Any, normal: Any = None) -> Multipliers:
    variable_layout, batch = layout.variable_layout, values.shape[:-1]
    private: dict[str, list[Any]] = {
        name: [None] * len(variable_layout.entries) for name in ("ineq", "eq")
    }
    copies: dict[str, list[Any]] = {"shared_ineq": [], "shared_eq": []}
    outlines = {}
    domain = None if normal is None else variable_layout.split(normal)
    for index in range(len(layout.blocks)):
        for (name, outline), table in layout.cut(values, index):
            if name in copies:
                copies[name].append(table)
                outlines[name] = outline
                continue
            entry = variable_layout.entries[index]
            if name in private:
                private[name][index] = outline.fill(
                    table.reshape(*batch, *entry.lead, outline.size)
                )
            elif domain is not None:
                domain[index] = domain[index] + _on_simplices(entry, outline, table)
    shared = dict.fromkeys(copies)
    for name, outline in outlines.items():
        table = namespace(values).concatenate(copies[name], axis=-2)
        shared[name] = outline.fill(table[..., 0, :] if layout.variational else table)
    return Multipliers(
        ineq=variable_layout.assemble(private["ineq"]),
        eq=variable_layout.assemble(private["eq"]),
        shared_ineq=shared["shared_ineq"],
        shared_eq=shared["shared_eq"],
        domain=None if domain is None else variable_layout.present(domain),
    )


def _on_simplices(entry: Entry, outline: Outline, table: Any) -> Any:
    """The multiplier of each simplex's sum, for each of its variables."""
    xp, lead = namespace(table), table.shape[:-1]
    sums = outline.fill(table) if entry.blocks else {None: table[..., 0]}
    blank = xp.zeros(lead, table.dtype)
    tables = [
        xp.broadcast_to(sums.get(piece.block, blank)[..., None], (*lead, piece.width))
        for piece in entry.pieces
    ]
    return entry.vector(entry.join(tables)).reshape((*lead[:-1], *entry.full_shape))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The start, and the iterate after each outer update and each finishing step.

    Its residuals are in the solver's own units, but for those of the last record.
    Arrays have one row for each record. Under `jit` and in a batch they are padded with NaN
    (-1 for integers) beyond `length`.

    >>> sol = gnep.solve(gnep.problems.load("A.11").game, solver=gnep.HALA.paper(), history=True)
    >>> print(sol.history.penalties[0])
    [10. 10. 10.]
    """

    _trail: Trail
    _layout: Layout = field(metadata={"static": True})

    @property
    def length(self) -> Any:
        """The number of records."""
        return self._trail.length

    @property
    def flat(self) -> Any:
        """All variables, as a row for each record."""
        return self._filled(self._trail.x)

    @property
    def x(self) -> Any:
        """The same by player."""
        return self._layout.variable_layout.unflatten(self.flat)

    @property
    def multipliers(self) -> Multipliers:
        """The multipliers at each record, but for those of the domains."""
        return multipliers_from(self._layout, self._filled(self._trail.y))

    @property
    def residuals(self) -> Residuals:
        """The three KKT residuals at each record."""
        table = self._filled(self._trail.residuals)
        return Residuals(*(table[..., k] for k in range(3)))

    @property
    def penalties(self) -> Any:
        """The ρ that led to each record: a column for each player, and a last for shared ones."""
        return self._filled(self._trail.penalty)

    @property
    def steps(self) -> Any:
        """Newton steps taken so far."""
        return self._filled(self._trail.steps)

    @property
    def phase(self) -> Any:
        """0, 1 or 2 for the main method, the finish and the rescue."""
        return self._filled(self._trail.phase)

    @property
    def attempt(self) -> Any:
        """The number of restarts so far."""
        return self._filled(self._trail.attempt)

    def __len__(self) -> int:
        return int(self.length)

    def __repr__(self) -> str:
        return f"History(length={self.length})"

    def _filled(self, table: Any) -> Any:
        if is_traced(self.length) or np.ndim(self.length):
            return table
        return table[: len(self)]
