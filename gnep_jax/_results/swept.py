"""Find the labels and the numbers of the cases that a batch runs over."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Iterator
from typing import Any

import jax
import numpy as np

from gnep_jax._common.arrays import is_key, is_numeric
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._model.aliases import PyTree
from gnep_jax._model.args import Args, native
from gnep_jax._model.tables import is_list_of_records, text_columns
from gnep_jax._results.labels import Column, Labels
from gnep_jax._results.solution import Solution, Tally
from gnep_jax._solvers.status import Status

_WIDEST_INPUT = 256  # numbers for each case: a wider array is data, and is not kept
# NumPy is slow to read an enumeration.
_STATUS, _NON_FINITE = int(Tally.STATUS), int(Status.NON_FINITE)


def swept_labels(args: PyTree, split: Args, what: str = "args") -> Labels | None:
    """`split` is what `split_args` made of `args`, which the user knows as `what`."""
    index, columns = _table_labels(args, split.sizes, what)
    if is_list_of_records(args) and split.sizes:
        columns = tuple(text_columns(args).items())
        index = ((None, np.arange(len(args))),) if columns else ()
    inputs = tuple(_inputs(args, split, what))
    return Labels(index, columns, inputs) if index or inputs else None


def has_table(args: PyTree) -> bool:
    """Whether NaN in `args` is likely to be an empty cell, and not the user's own mark."""
    pandas = sys.modules.get("pandas")
    kinds = () if pandas is None else (pandas.DataFrame, pandas.Series)
    return is_list_of_records(args) or any(isinstance(v, kinds) for v in jax.tree.leaves(args))


def empty_cell(labels: Labels | None, cases: np.ndarray) -> str:
    """Words for the first NaN among the inputs of the `cases`, which is a mask, or ""."""
    if labels is None:
        return ""
    for name, values in labels.inputs:
        rows = np.flatnonzero(np.isnan(values.reshape(len(values), -1)).any(axis=1) & cases)
        if rows.size:
            label = ", ".join(str(level[rows[0]]) for _, level in labels.index) or rows[0]
            more = f" and {len(rows) - 1} more" * (len(rows) > 1)
            return f"the column {name!r} has an empty cell in row {label}{more}"
    return ""


def with_empty_cells(solution: Solution, args: PyTree) -> Solution:
    """One solution, which if it met NaN knows the parts of `args` that hold some."""
    tally = solution._nearest._tally
    if is_traced(tally) or np.asarray(tally).item(_STATUS) != _NON_FINITE or is_traced(args):
        return solution
    inputs = [
        (_name(path, "args"), np.array(leaf)[None])
        for path, leaf in jax.tree.leaves_with_path(native(args))
        if is_numeric(leaf) and not is_key(leaf) and np.isnan(leaf).any()
    ]
    return solution._labelled(Labels((), (), tuple(inputs)) if inputs else None)


def _inputs(args: PyTree, split: Args, what: str) -> Iterator[Column]:
    """The swept arrays, in the order in which they were written."""
    leaves = [item for item in jax.tree.leaves_with_path(split.example) if is_numeric(item[1])]
    first = args[0] if is_list_of_records(args) else args
    order = list(first) if isinstance(first, dict) else list(getattr(first, "columns", ()))

    def rank(position: int) -> int:
        key = next((getattr(step, "key", None) for step in leaves[position][0]), None)
        return order.index(key) if key in order else 0

    for position in sorted(split.tables, key=rank):
        (path, row), table = leaves[position], split.tables[position]
        if not (is_traced(table) or is_key(row)) and 0 < math.prod(row.shape) <= _WIDEST_INPUT:
            name = None if path else getattr(args, "name", None)
            yield _name(path, what) if name is None else str(name), np.asarray(table)


def _name(path: Any, what: str) -> str:
    """As in "cap", "costs.fuel" and "args[0]"."""
    parts = [
        f"[{step.idx}]"
        if hasattr(step, "idx")
        else f".{getattr(step, 'key', getattr(step, 'name', step))}"
        for step in path
    ]
    text = "".join(parts)
    return text[1:] if text.startswith(".") else what + text


def _table_labels(
    args: PyTree, swept: Collection[str], what: str
) -> tuple[tuple[Column, ...], tuple[Column, ...]]:
    """The index of the first swept table or column, and the columns that hold no numbers.

    `swept` names the arrays that vary, as in "`args['cap']`".
    """
    if (pandas := sys.modules.get("pandas")) is None:
        return (), ()
    indexes: dict[str, Any] = {}
    columns: list[Column] = []
    for path, leaf in jax.tree.leaves_with_path(args):
        name = f"`{what}{jax.tree_util.keystr(path)}"
        if not isinstance(leaf, pandas.DataFrame | pandas.Series):
            continue
        if any(other.startswith((f"{name}[", f"{name}`")) for other in swept):
            indexes[f"{name}`"] = leaf.index
            if isinstance(leaf, pandas.DataFrame):
                labels = [(k, v) for k, v in leaf.items() if not is_numeric(native(v))]
                columns += [(key, column.array.copy()) for key, column in labels]
    if not indexes:
        return (), ()
    (first, index), *others = indexes.items()
    for name, other in others:
        if (
            index.is_unique
            and not other.equals(index)
            and other.isin(index).all()
            and other.is_unique
        ):
            raise ValueError(
                f"{first} and {name} have the same labels in different orders, and a sweep pairs "
                "them by position. Align them with .reindex(...), or pass .to_numpy()."
            )
    levels = tuple((name, index.get_level_values(k)) for k, name in enumerate(index.names))
    return levels, tuple(columns)
