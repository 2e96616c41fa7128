"""The result of `find_equilibria`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np

from gnep_jax._common import html
from gnep_jax._common.text import short
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._results.report import batch_table
from gnep_jax._results.solution import Solution

_POINTS_SHOWN = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Solution):
    """The distinct, verified equilibria from `find_equilibria`: a batch that may be empty.

    Attributes:
        complete: whether it is proved that none is missing: the batch has every isolated
            equilibrium and every corner of a continuum. It is False for a part of the batch.
            With a leader it means that the optimum is global, though other points may tie with it.
        hits: how many starts reached each, and at least 1 if it was enumerated. It is 0 for a
            point added to fill in a continuum.
        isolated: whether each is apart from any continuum of the equilibria that were sought.

    >>> found = gnep.find_equilibria(gnep.problems.load("A.11").game, variational=True)
    >>> print(found.flat.round(6), found.isolated, found.complete)
    [[0.75 0.25]] [ True] True
    """

    hits: Any
    isolated: Any
    complete: bool = field(default=False, metadata={"static": True})
    # Why they were searched for, if that is known, or None if they were enumerated.
    _obstacle: str | None = field(default="", metadata={"static": True})

    _extra_columns = ("hits", "isolated")

    def __getitem__(self, index: Any) -> Self:
        return replace(super().__getitem__(index), complete=False)

    def __repr__(self) -> str:
        concrete = not is_traced(self) and isinstance(self.flat, jax.Array | np.ndarray)
        if not concrete or len(self._batch_shape) != 1:
            return super().__repr__()
        if not self:
            return " ".join(self._notes())
        flat, hits, isolated = jax.device_get((self.flat, self.hits, self.isolated))
        lines = [self._headline()]
        for k in np.argsort(~isolated, kind="stable")[:_POINTS_SHOWN]:
            notes = [f"hits {hits[k]}"] * self._has_hits
            notes += ["not isolated"] * (not isolated[k])
            lines.append(f"  [{k}] {short(flat[k].round(9))}  {', '.join(notes)}".rstrip())
        if len(self) > _POINTS_SHOWN:
            lines.append(f"  ... and {len(self) - _POINTS_SHOWN} more")
        return "\n  ".join(["\n".join(lines), *self._notes()])

    def _repr_html_(self) -> str:
        if len(self._batch_shape) != 1:
            return super()._repr_html_()
        host = self._on_host("_repr_html_")
        columns = {"isolated": np.where(host.isolated, "yes", "no")}
        table = batch_table(host, columns | ({"hits": host.hits} if self._has_hits else {}))
        return html.card(self._headline(), table, *map(html.paragraph, self._notes()))

    @property
    def _has_hits(self) -> bool:
        """Whether `hits` count solves, and do not only mark what was enumerated."""
        return self._obstacle is not None or bool(np.any(self.hits > 1))

    def _headline(self) -> str:
        noun, isolated = "equilibrium" if len(self) == 1 else "equilibria", np.sum(self.isolated)
        return f"{len(self)} {noun}: {isolated} isolated, {len(self) - isolated} not"

    def _notes(self) -> list[str]:
        """How far the list can be trusted to be whole."""
        hits, isolated = jax.device_get((self.hits, self.isolated))
        if self.complete and not self:
            return ["There is no equilibrium of the kind sought: enumeration proves it."]
        if self.complete and self._layout.variable_layout.leaders:
            return ["Complete: branch and bound proves that no choice is better for the leader."]
        if self.complete and isolated.all():
            return ["Complete: enumeration proves that there are no others."]
        if self.complete:
            corners = int(np.sum(~isolated & (hits > 0)))
            return [
                f"Complete: enumeration proves that the only others are in these continua, whose "
                f"corners are the {corners} with hits > 0."
            ]
        notes = []
        if not self:
            notes += ["No equilibria found. Try more `starts` or a larger `radius`, or `diagnose`."]
        if self._obstacle:
            notes += [f"A search can miss some. {self._obstacle}, so they were not enumerated."]
        is_counted = self._obstacle is not None and not self._layout.variable_layout.leaders
        if is_counted and (once := int(np.sum(isolated & (hits <= 1)))):
            notes += [f"More are probably left to find: {once} had at most one hit."]
        return notes
