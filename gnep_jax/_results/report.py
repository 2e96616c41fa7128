"""A solution as text and as HTML. Its arrays are on the host."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gnep_jax._common import html
from gnep_jax._common.text import ENTRIES_SHOWN, first_few, short
from gnep_jax._results.labels import Labels
from gnep_jax._solvers.status import MESSAGES, Status

_MULTIPLIERS_SHOWN = 3
# Interior methods leave slack constraints with multipliers about this far below the real ones.
_NEGLIGIBLE = 1e-7


def as_text(sol: Any) -> str:
    if sol._batch_shape:
        return _headline(sol)
    parts = list(sol._layout.variable_layout.by_label(sol.flat).items())
    lines = [f"{label} = {short(part)}" for label, part in parts[:ENTRIES_SHOWN]]
    if len(parts) > ENTRIES_SHOWN:
        lines.append(f"... and {len(parts) - ENTRIES_SHOWN} more")
    binding = _binding(sol)
    if general := binding[binding < sol._layout.constraints.size].tolist():
        multipliers = (
            f"{sol._layout.constraint_name(k)} {short(sol._multipliers[k])}" for k in general
        )
        lines.append(f"prices: {', '.join(first_few(multipliers, _MULTIPLIERS_SHOWN))}")
    return "\n  ".join([_headline(sol), *lines, *_footnotes(sol)])


def as_html(sol: Any) -> str:
    if sol._batch_shape:
        statuses = np.array([str(status) for status in Status])[sol.status]
        columns = {"status": statuses, "steps": sol.stats.steps}
        return html.card(_headline(sol), batch_table(sol, columns))
    variable_layout = sol._layout.variable_layout
    players = html.table(
        ("player", "variables", "objective"), _players(sol), variable_layout.players
    )
    return html.card(
        _headline(sol), players, _multipliers(sol), *map(html.paragraph, _footnotes(sol))
    )


def _headline(sol: Any) -> str:
    if not sol._batch_shape:
        steps = "1 Newton step" if sol.stats.steps == 1 else f"{sol.stats.steps} Newton steps"
        return f"Solution: {sol.status} after {steps}"
    size = " x ".join(map(str, sol._batch_shape))
    return f"{size} solutions of {sol.flat.shape[-1]} variables: {sol.message or 'none'}"


def _footnotes(sol: Any) -> list[str]:
    residuals = ", ".join(f"{name} {value:.0e}" for name, value in sol.residuals._asdict().items())
    return [residuals] + [sol.message] * (sol.message != MESSAGES[Status.CONVERGED])


def _players(sol: Any) -> Iterator[tuple[str, str, str]]:
    variable_layout = sol._layout.variable_layout
    for player in range(variable_layout.players):
        own = variable_layout.strategy(sol.flat, player)
        objective = short(sol._objectives[player]) if variable_layout.has_cost[player] else ""
        yield variable_layout.name(player), short(own), objective


def _binding(sol: Any) -> np.ndarray:
    """The binding constraints, then bounds: shared ones first, then the dearest."""
    layout, variable_layout = sol._layout, sol._layout.variable_layout
    sizes = np.abs(np.concatenate([sol._multipliers, sol._normal]))
    binding = sizes > _NEGLIGIBLE * min(1, sizes.max(initial=0))
    shared = np.concatenate(
        [layout.constraints_from("shared_ineq", "shared_eq"), np.zeros(variable_layout.size, bool)]
    )
    order = np.lexsort((-sizes, ~shared))
    return order[binding[order]]


def _multipliers(sol: Any) -> str:
    layout, variable_layout = sol._layout, sol._layout.variable_layout
    multipliers, binding = np.concatenate([sol._multipliers, sol._normal]), _binding(sol)

    def describe(index: int) -> tuple[str, str, str]:
        if index < layout.constraints.size:
            player, name = layout.constraint_source(index)
            return (
                name,
                "all" if player is None else variable_layout.name(player),
                short(multipliers[index]),
            )
        variable = index - layout.constraints.size
        name = f"domain of {variable_layout.variable_name(variable)}"
        return (
            name,
            variable_layout.name(int(layout.variables.owner[variable])),
            short(multipliers[index]),
        )

    rows = map(describe, binding.tolist())
    return html.table(("binding constraint", "player", "multiplier"), rows, len(binding))


def batch_table(sol: Any, extra: dict[str, Any]) -> str:
    """The labels and inputs of each case, its variables if it converged, and `extra` columns."""
    labels = sol._labels if sol._labels and len(sol._batch_shape) == 1 else Labels((), ())
    texts, inputs = labels.columns[:ENTRIES_SHOWN], labels.inputs[:ENTRIES_SHOWN]
    converged = sol.converged
    parts = dict(islice(sol._layout.variable_layout.by_label(sol.flat).items(), ENTRIES_SHOWN))

    def row(index: tuple[int, ...]) -> list[Any]:
        case = [values[index[0]] for _, values in (*labels.index, *texts)]
        case += [short(values[index[0]], 3) for _, values in inputs]
        cells = [short(part[index], 3) if converged[index] else "n/a" for part in parts.values()]
        more = [column[index] for column in extra.values()]
        return [", ".join(map(str, index))] * (not labels.index) + [*case, *cells, *more]

    levels = ["#" if name is None else name for name, _ in labels.index] or ["#"]
    header = [*levels, *(name for name, _ in (*texts, *inputs)), *parts, *extra]
    return html.table(
        header, map(row, np.ndindex(sol._batch_shape)), int(np.prod(sol._batch_shape))
    )
