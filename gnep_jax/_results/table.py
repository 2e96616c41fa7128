"""A solution as a pandas DataFrame."""

from __future__ import annotations

import re
from itertools import compress
from typing import Any

import numpy as np

from gnep_jax._common.extras import require
from gnep_jax._results.labels import Column
from gnep_jax._solvers.status import Status

# A spreadsheet reads a cell that starts with one of these as a formula.
_FORMULA_MARKS = ("=", "+", "-", "@")
# Labels serve as keys, so one like "-10% demand", which can call nothing, is left as it is.
_FORMULA = re.compile(r"\s*([=@]|[-+].*[(|!])", re.DOTALL)


def to_dataframe(solution: Any, inputs: bool) -> Any:
    """`solution` is a `Solution` in host memory."""
    pandas = require("pandas", "pandas")
    variable_layout, shape = solution._layout.variable_layout, solution._batch_shape
    players = [variable_layout.name(player) for player in range(variable_layout.players)]

    def by_column(names: list[str], table: np.ndarray) -> list[tuple[str, np.ndarray]]:
        return list(zip(names, table.reshape(-1, len(names)).T, strict=True))

    named = by_column(variable_layout.variable_names(), solution.flat)
    objectives = by_column([f"objective[{name}]" for name in players], solution._objectives)
    named += compress(objectives, variable_layout.has_cost)
    if count := solution._layout.constraints.size:
        names = [f"multiplier[{solution._layout.constraint_name(k)}]" for k in range(count)]
        named += by_column(names, solution._multipliers)
    # Where a solve stopped is no answer, and is often just its start of 0.
    if not (converged := np.ravel(solution.converged)).all():
        named = [(name, np.where(converged, values, np.nan)) for name, values in named]
    if solution._weights is not None:
        named += by_column([f"weight[{name}]" for name in players], solution._weights)
    status = pandas.Categorical.from_codes(np.ravel(solution.status), [str(s) for s in Status])
    named += [("converged", converged), ("status", status)]
    figures = solution.residuals._asdict() | {"steps": solution.stats.steps}
    figures |= {name: getattr(solution, name) for name in solution._extra_columns}
    named += [(name, np.ravel(values)) for name, values in figures.items()]

    labels = solution._labels
    front = [(name, _as_text(values)) for name, values in labels.columns] if labels else []
    if inputs:
        if not (labels and labels.inputs):
            raise ValueError(
                "This solution holds no swept inputs. `sweep` keeps them, but they do not survive "
                "jax.jit or jax.tree.map. Drop `inputs=True`."
            )
        front += _input_columns(labels.inputs)
    columns: dict[Any, Any] = {}
    # Where two names clash, the first keeps its name: players before results, and labels last.
    for name, values in named + front:
        if isinstance(name, str) and name.lstrip().startswith(_FORMULA_MARKS):
            name = "'" + name
        while name in columns:
            name = f"{name}_"
        columns[name] = values
    items = list(columns.items())
    index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
    if labels and labels.index:
        levels = [pandas.Index(_as_text(v), name=_cell(name)) for name, v in labels.index]
        index = pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return pandas.DataFrame(dict(items[len(named) :] + items[: len(named)]), index=index)


def _input_columns(inputs: tuple[Column, ...]) -> list[Column]:
    """A column for each number of a case, as in "cap" and "wish[0]"."""
    return [
        (name + (str(list(place)) if place else ""), values[:, *place])
        for name, values in inputs
        for place in np.ndindex(values.shape[1:])
    ]


def _as_text(values: Any) -> Any:
    """A column of labels, in which none would run as a formula."""
    if values.dtype.kind in "biufmM" or all(_cell(cell) is cell for cell in values):
        return values
    return np.array([_cell(cell) for cell in values], object)


def _cell(label: Any) -> Any:
    return "'" + label if isinstance(label, str) and _FORMULA.match(label) else label
