"""Columns and tables of pandas and similar libraries, and what their labels say."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import jax
import numpy as np

from gnep_jax._common.arrays import is_numeric, namespace
from gnep_jax._common.text import first_few


class Labelled(np.ndarray):
    """A column that remembers its labels until their order is checked. A slice forgets them."""

    labels: tuple[str, ...] = ()


@jax.tree_util.register_pytree_with_keys_class
class Table(dict[Any, Any]):
    """A frame's numeric columns. Asking for one of the others says why it is missing."""

    def __init__(self, columns: Mapping[Any, Any], left_out: tuple[Any, ...] = ()) -> None:
        super().__init__(columns)
        self.left_out = left_out

    def __missing__(self, key: Any) -> Any:
        if key not in self.left_out:
            raise KeyError(key)
        raise TypeError(
            f"The column {key!r} of `args` holds text or dates, which JAX cannot compute with. "
            "Convert numbers saved as text with pd.to_numeric, and map labels to numbers."
        )

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        keys = tuple(sorted(self))
        return [(jax.tree_util.DictKey(key), self[key]) for key in keys], (keys, self.left_out)

    @classmethod
    def tree_unflatten(cls, static: Any, columns: Iterable[Any]) -> Table:
        return cls(dict(zip(static[0], columns, strict=True)), static[1])


def labelled(array: np.ndarray, labels: tuple[str, ...]) -> np.ndarray:
    if not labels:
        return array
    column = array.view(Labelled)
    column.labels = labels
    return column


def is_foreign(leaf: Any) -> bool:
    """Whether a leaf is an array or table of another library, such as pandas."""
    return hasattr(leaf, "__array__") and not isinstance(leaf, (np.ndarray, np.generic, jax.Array))


def text_labels(value: Any, axis: str = "index") -> tuple[str, ...]:
    """The labels along a pandas object's "index" or "columns", if they are all text."""
    labels = getattr(value, axis, None) if is_foreign(value) else None
    if labels is None or callable(labels) or not all(isinstance(k, str) for k in labels):
        return ()
    return tuple(labels)


def read_foreign(value: Any) -> Any:
    """A column as an array, and a frame as a dict of its numeric columns."""
    labels = text_labels(value)
    if not hasattr(value, "columns"):
        return _column(value, labels)
    columns = {name: _column(value[name], labels) for name in value.columns}
    numeric = {name: column for name, column in columns.items() if is_numeric(column)}
    left_out = tuple(name for name in columns if name not in numeric)
    return Table(numeric, left_out) if left_out else numeric


def is_list_of_records(node: Any) -> bool:
    """Dicts with the same keys, of numbers, text or None, as one writes a list of scenarios."""
    if not (isinstance(node, list) and node and all(type(item) is dict for item in node)):
        return False
    is_alike = len({jax.tree.structure(item, is_leaf=_is_none) for item in node}) == 1
    return is_alike and not any(map(np.ndim, jax.tree.leaves(node)))


def read_records(records: list[Any]) -> Any:
    """A list of dicts as a dict of its numeric columns."""
    left_out = tuple(text_columns(records))
    rows = [{key: cell for key, cell in row.items() if key not in left_out} for row in records]

    def column(*cells: Any) -> Any:
        return namespace(cells).asarray([np.nan if is_empty(cell) else cell for cell in cells])

    columns = jax.tree.map(column, *rows, is_leaf=_is_none)
    return Table(columns, left_out) if left_out else columns


def text_columns(records: list[Any]) -> dict[Any, np.ndarray]:
    """The columns of a list of dicts that hold labels."""

    def is_label(cell: Any) -> bool:
        return not (is_numeric(cell) or isinstance(cell, bool) or is_empty(cell))

    found = {}
    for key in records[0]:
        cells = [row[key] for row in records]
        if any(map(is_label, jax.tree.leaves(cells))):
            found[key] = np.fromiter(cells, object)
    return found


def is_empty(cell: Any) -> bool:
    """None, blank text, or pandas's NA: what readers of spreadsheets give beside NaN."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is getattr(sys.modules.get("pandas"), "NA", None)


def _is_none(node: Any) -> bool:
    return node is None


def check_order(args: Any, players: Sequence[Any] = (), what: str = "args") -> None:
    """Refuse labels that contradict positions, since functions see only the positions.

    `what` is the name of the argument, or "" for a dict of several by their names.
    """
    names = set(players)
    known: dict[frozenset[str], tuple[str, tuple[str, ...]]] = {}
    for path, leaf in jax.tree.leaves_with_path(args):
        if not (isinstance(leaf, Labelled) and leaf.labels):
            continue
        root, path = (what, path) if what else (path[0].key, path[1:])
        name, labels = f"`{root}{jax.tree_util.keystr(path)}`", leaf.labels
        present = frozenset(labels)
        ordered = [player for player in players if player in present]
        if len(present) == len(labels) and [k for k in labels if k in names] != ordered:
            raise ValueError(
                f"{name} is labelled {first_few(labels)}, but the players' order is "
                f"{first_few(ordered)}, and functions read it by position. Reorder it with "
                ".loc[...], or pass .to_dict() and read it by name."
            )
        other, its_labels = known.setdefault(present, (name, labels))
        if len(present) == len(labels) == len(its_labels) and labels != its_labels:
            raise ValueError(
                f"{other} and {name} have the same labels in different orders, and functions read "
                "them by position. Align them with .reindex(...), or pass .to_numpy()."
            )


def _column(value: Any, labels: tuple[str, ...]) -> Any:
    """`value` as an array if it holds numbers, and otherwise as it is."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return value
    # A spreadsheet's reader leaves numbers as objects if they once shared a column with text.
    if array.dtype == object:
        cells = [np.nan if is_empty(cell) else cell for cell in array.flat]
        is_blank = bool(cells) and all(map(is_empty, array.flat))
        if not is_blank and all(isinstance(cell, Real | Decimal) for cell in cells):
            array = np.array(cells, float).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        return value
    return labelled(array, labels)
