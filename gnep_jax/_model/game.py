"""The game: players, and the constraints that they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from gnep_jax._common import html
from gnep_jax._model.aliases import ByPlayer, Function, Numbers
from gnep_jax._model.entry import Entry
from gnep_jax._model.players import Complementarity, Participant
from gnep_jax._model.shapes import domains_of, entry_of
from gnep_jax._model.variable_layout import VariableLayout


@dataclass(frozen=True)
class Aggregate:
    """The players meet only through `total(x)`, which their functions take as a last input."""

    total: Function
    like: Entry | None = None  # whose blocks the total has


@dataclass(frozen=True, eq=False)
class Feedback:
    """A dynamic game stage by stage, for a feedback equilibrium. Each function takes `args` last.

    A state or a control is that of all agents, in one vector.
    """

    state_sizes: tuple[int, ...]
    control_sizes: tuple[int, ...]
    initial_state: Function
    dynamics: Function  # of the stage's number, the state and the control
    stage_costs: Function  # likewise: one for each agent
    terminal_costs: Function  # of the last state
    coupled: tuple[bool, ...]  # by agent: only then can its state be a copy of another's


@dataclass(frozen=True, eq=False)
class Stages:
    """Each row of `variables` indexes one stage, and a stage meets only its two neighbours."""

    variables: np.ndarray
    rollout: Function  # x with the states that its controls lead to
    discount: Any = None  # None stands for 1
    feedback: Feedback | None = None


@jax.tree_util.register_static
class Game:
    """Players, and the constraints `shared_ineq(x) <= 0` and `shared_eq(x) == 0` that bind all.

    Each entry is a `Player`, a `Group` or a `Complementarity`. A list of them makes `x` a tuple; a
    dict makes `x` a dict with those names, in the order written. A game is immutable. It reads the
    values that its functions close over once, at the first solve: pass values that change through
    `args`.

    >>> game = gnep.Game(
    ...     {"a": gnep.Player(lambda x: (x["a"] - 1) ** 2),
    ...      "b": gnep.Player(lambda x: (x["b"] - 0.5) ** 2)},
    ...     shared_ineq=lambda x: x["a"] + x["b"] - 1,
    ... )
    >>> game.num_players, game.size
    (2, 2)
    """

    _structure: Aggregate | Stages | None = None

    def __init__(
        self,
        players: Sequence[Participant] | Mapping[str, Participant],
        *,
        shared_ineq: Function | None = None,
        shared_eq: Function | None = None,
    ) -> None:
        keyed = _keyed(players)
        self._players = tuple(keyed.values())
        self._variable_layout = VariableLayout(
            tuple(entry_of(key, player) for key, player in keyed.items())
        )
        entries = self._variable_layout.entries
        self._domains = tuple(map(domains_of, entries, self._players))
        self._shared_ineq = shared_ineq
        self._shared_eq = shared_eq
        self._traces: dict[Any, Any] = {}

    @property
    def players(self) -> ByPlayer:
        """The players as given: a tuple, or a read-only mapping by name."""
        players = self._variable_layout.assemble(self._players)
        return MappingProxyType(players) if self._variable_layout.named else players

    @property
    def shared_ineq(self) -> Function | None:
        """The shared inequalities as given, or None."""
        return self._shared_ineq

    @property
    def shared_eq(self) -> Function | None:
        """The shared equalities as given, or None."""
        return self._shared_eq

    @property
    def num_players(self) -> int:
        """The number of players, with every member of a group and each complementarity counted."""
        return self._variable_layout.players

    @property
    def size(self) -> int:
        """The number of variables."""
        return self._variable_layout.size

    def unflatten(self, flat: Numbers) -> ByPlayer:
        """A flat vector, or a batch of them, in the structure of `x`.

        >>> gnep.problems.load("A.17").game.unflatten(np.arange(3))
        (array([0, 1]), array(2))
        """
        if hasattr(flat, "converged"):
            raise TypeError("`flat` must be an array. A solution has its structure in `sol.x`.")
        array = flat if isinstance(flat, jax.Array) else np.asarray(flat)
        if array.shape[-1:] != (self.size,):
            raise ValueError(f"`flat` has shape {array.shape}; its last axis must be {self.size}.")
        return self._variable_layout.unflatten(array)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_traces": {}}

    def __repr__(self) -> str:
        shared = [name for name in ("shared_ineq", "shared_eq") if getattr(self, name)]
        players = int(self._variable_layout.has_cost.sum())
        counts = {
            ("player", "players"): players,
            ("complementarity", "complementarities"): self.num_players - players,
            ("variable", "variables"): self.size,
        }
        sizes = [f"{count} {nouns[count > 1]}" for nouns, count in counts.items() if count]
        return f"{type(self).__name__}({', '.join(sizes + shared)})"

    def _repr_html_(self) -> str:
        def row(entry: Entry, player: Any, domains: tuple[Any, ...]) -> tuple[Any, ...]:
            def by_block(texts: list[Any]) -> str:
                pairs = zip(entry.pieces, texts, strict=True)
                return ", ".join(f"{p.block}: {t}" if p.block else str(t) for p, t in pairs if t)

            if isinstance(player, Complementarity):
                goal = "complementarity"
            else:
                goal = "maximises" if player.maximize else "minimises"
            shapes = [p.full_shape if entry.sizes else p.shape or "scalar" for p in entry.pieces]
            sets = ["" if domain is None else type(domain).__name__ for domain in domains]
            private = ", ".join(name for name in ("ineq", "eq") if getattr(player, name, None))
            return (
                entry.label,
                f"{entry.members:,}",
                by_block(shapes),
                goal,
                by_block(sets),
                private,
            )

        header = ("player", "count", "shape", "goal", "domain", "constraints")
        rows = map(row, self._variable_layout.entries, self._players, self._domains)
        return html.card(repr(self), html.table(header, rows, len(self._players)))


def _keyed(players: Any) -> dict[Any, Any]:
    if isinstance(players, Mapping):
        keyed = dict(players)
        for name in keyed:
            if not isinstance(name, str):
                raise TypeError(f"Players' names must be strings, but one is {name!r}.")
    elif isinstance(players, Participant) or not hasattr(players, "__iter__"):
        raise TypeError("`players` must be a list or a dict of players: write Game([player]).")
    else:
        keyed = dict(enumerate(players))
    if not keyed:
        raise ValueError("The game has no players. Give it at least one gnep.Player or gnep.Group.")
    return keyed
