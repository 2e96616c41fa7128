"""The result of `verify`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np

from gnep_jax._common import html
from gnep_jax._common.text import short
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.layout import Layout
from gnep_jax._model.aliases import ByPlayer, Values

_EVIDENCE = "A search is evidence, not proof: it can miss a better move."


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What the searches for better moves found. It is a pytree.

    Arrays over players have one entry for each, in order, with every member of a group counted.
    For a batch every array has a leading axis, and `checks[i]` is the result for one point.

    Attributes:
        is_equilibrium: the point is feasible, no player improves and no search failed.
        feasible: the point is finite and meets every constraint and domain within `tol`.
        regret: for each player, the largest gain found, in the units of its objective. For a
            complementarity it is function(x) · (z - w), at the point w that `better_move` gives.
        gap: the sum of the regrets: the Nikaido-Isoda gap, as far as the searches found it.
        improves: for each player, whether its regret is more than `tol` allows.
        failed: for each player, whether its searches broke down or ran out of steps.
        second_order: for each player, whether it meets the first- and second-order conditions
            of a local minimum. This never decides `is_equilibrium`.

    >>> game = gnep.problems.load("A.11").game
    >>> print(gnep.verify(game, [0.25, 0.5]).regret.round(4))
    [0.3125 0.    ]
    """

    is_equilibrium: Values
    feasible: Values
    regret: Values
    gap: Values
    improves: Values
    failed: Values
    second_order: Values
    _moves: Values
    _unbounded: Values
    _culprit: Values  # the most violated constraint, or their number plus a variable
    _violation: Values  # its violation, in the user's units
    _length: Values  # of each variable
    _unmet: tuple[Values, Values] | None  # a complementarity's variable, its value and function
    _layout: Layout = field(metadata={"static": True})

    @property
    def better_move(self) -> ByPlayer:
        """Each player's best move found, in the structure of `x`, while the others stay put."""
        return self._layout.variable_layout.unflatten(self._moves)

    @property
    def message(self) -> str:
        """The verdict and its reason; for a batch, a count of each verdict."""
        if is_traced(self):
            raise TypeError("`message` is text. Read it outside jit, or use `is_equilibrium`.")
        host = jax.device_get(self)
        if np.ndim(host.feasible):
            return host._counts()
        if not host.feasible:
            return f"Not an equilibrium: {host._infeasibility()}."
        if host.improves.any():
            return f"Not an equilibrium: {host._deviation()}."
        if host.failed.any():
            return (
                f"Not verified: the search failed for {host._some(host.failed)}. Check that the "
                "functions and their gradients are finite at and near the point, or raise "
                "`max_steps`."
            )
        return (
            "An equilibrium, as far as the search can tell: no player gains more than `tol` "
            f"allows (largest regret {host.regret.max():.1e}). {_EVIDENCE}"
        )

    def __bool__(self) -> bool:
        if np.ndim(self.is_equilibrium):
            raise TypeError("This is a batch. Use `.is_equilibrium.all()` or `.any()`.")
        return bool(self.is_equilibrium)

    def __len__(self) -> int:
        if not np.ndim(self.is_equilibrium):
            raise TypeError(
                "This is the result for one point. Only a batch has a length and items."
            )
        return len(self.is_equilibrium)

    def __getitem__(self, index: int | slice | list[int] | Values) -> Self:
        """The result for one point of a batch, or for a slice, mask or index array."""
        chosen = np.arange(len(self))[index]
        return jax.tree.map(lambda leaf: leaf[chosen], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.regret, jax.Array | np.ndarray):
            return f"Verification(is_equilibrium={self.is_equilibrium!r})"
        if np.ndim(self.feasible) or not self.feasible:
            return f"Verification: {self.message}"
        lines = [
            f"Verification: {self.message}",
            f"  regret {short(self.regret)}, gap {self.gap:.3g}",
        ]
        if self.is_equilibrium and not np.all(self.second_order):
            lines.append(f"  The second-order check fails for {self._some(~self.second_order)}.")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        host, variable_layout = jax.device_get(self), self._layout.variable_layout
        if np.ndim(host.feasible):
            return html.card("Verification", html.paragraph(host.message))

        def row(player: int) -> tuple[str, ...]:
            move = (
                short(variable_layout.strategy(host._moves, player))
                if host.improves[player]
                else ""
            )
            second = "passes" if host.second_order[player] else "fails"
            second *= bool(variable_layout.has_cost[player])
            search = "failed" if host.failed[player] else "finished"
            return variable_layout.name(player), f"{host.regret[player]:.3g}", move, second, search

        header = ("player", "regret", "better move", "second order", "search")
        worst_first = np.lexsort((-host.regret * host.improves, ~(host.improves | host.failed)))
        table = html.table(header, map(row, worst_first.tolist()), variable_layout.players)
        return html.card("Verification", html.paragraph(host.message), table)

    def _some(self, players: Any) -> str:
        chosen = np.flatnonzero(players)
        return self._layout.variable_layout.who(int(chosen[0])) + f" and {len(chosen) - 1} more" * (
            len(chosen) > 1
        )

    def _counts(self) -> str:
        refuted = self.feasible & self.improves.any(axis=-1)
        counts = {
            "passed": self.is_equilibrium,
            "refuted by a better move": refuted,
            "infeasible": ~self.feasible,
            "with a failed search": self.feasible & ~refuted & ~self.is_equilibrium,
        }
        parts = [f"{np.sum(mask)} {name}" for name, mask in counts.items() if np.any(mask)]
        return f"{', '.join([f'{self.feasible.size} points', *parts])}. {_EVIDENCE}"

    def _infeasibility(self) -> str:
        layout, culprit, amount = self._layout, int(self._culprit), float(self._violation)
        if culprit >= layout.constraints.size:
            who = layout.variable_layout.who(
                int(layout.variables.owner[culprit - layout.constraints.size])
            )
            if not np.isfinite(amount):
                return f"the variables of {who} or their domain hold NaN or infinity"
            return f"{who} is outside its domain by {amount:.3g}"
        player, name = layout.constraint_source(culprit)
        what = (
            f"`{name}`" if player is None else f"`{name}` of {layout.variable_layout.who(player)}"
        )
        return (
            f"{what} is violated by {amount:.3g}" if np.isfinite(amount) else f"{what} is {amount}"
        )

    def _deviation(self) -> str:
        variable_layout = self._layout.variable_layout
        if self._unmet is not None and (self.improves & ~variable_layout.has_cost).any():
            variable, (value, function) = int(self._unmet[0]), self._unmet[1]
            who = variable_layout.who(int(self._layout.variables.owner[variable]))
            others = int(self.improves.sum()) - 1
            amount = f"{function:.3g}" if function else "0 only by underflow"
            return (
                f"the condition of {who} fails at {variable_layout.variable_name(variable)} = "
                f"{short(value)}, where its function is {amount}"
            ) + f"; {others} more can gain or fail too" * (others > 0)
        player = int(np.argmax(np.where(self.improves, self.regret, -1)))
        move = short(variable_layout.strategy(self._moves, player))
        text = f"{variable_layout.who(player)} gains {self.regret[player]:.3g} by moving to {move}"
        if self._unbounded[player]:
            text += ", and its objective seems to be unbounded"
        others = int(self.improves.sum()) - 1
        return text + f"; {others} other player{'s' * (others > 1)} can gain too" * (others > 0)
