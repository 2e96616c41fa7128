"""Reading the `params` and `scenarios` of a design, which may hold tables."""

from __future__ import annotations

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._common.arrays import float_dtype, is_numeric
from gnep_jax._common.caller import warn
from gnep_jax._model.aliases import PyTree
from gnep_jax._model.args import native, split_args
from gnep_jax._model.leaves import separate
from gnep_jax._model.tables import check_order, is_foreign
from gnep_jax._results.swept import empty_cell, swept_labels


class Params:
    """The user's `params`, as the `free` arrays that are optimised and the rest."""

    def __init__(self, given: PyTree, players: tuple[Any, ...]) -> None:
        """Labels that are the names of `players` must be in their order."""
        self._given, self.arrays = given, native(given, "params")
        check_order(self.arrays, players, "params")
        free, self._fixed = eqx.partition(self.arrays, lambda leaf: _holds(leaf, jnp.floating))
        if not jax.tree.leaves(free):
            raise ValueError("`params` has no floating-point values to optimise. Write 1.0, not 1.")
        _check_leaves(self.arrays)
        self.free = jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype()), free)

    def whole(self, free: PyTree) -> PyTree:
        """As the user's functions see them."""
        return eqx.combine(free, self._fixed)

    def as_given(self, free: PyTree) -> PyTree:
        """With each pandas object in its place again."""
        return jax.tree.map(_like, self._given, self.whole(free))


class Scenarios:
    """The cases of a design, read as `sweep` reads its `args`."""

    def __init__(self, given: PyTree) -> None:
        split = split_args(given, 0, "scenarios")
        if len(set(split.sizes.values())) > 1:
            listed = ", ".join(f"{name} has {size} rows" for name, size in split.sizes.items())
            raise ValueError(
                f"The sizes differ: {listed}. Give each a row for each case, and add what is the "
                "same for all in `to_args`."
            )
        if not any(split.sizes.values()):
            raise ValueError(
                "`scenarios` has no rows of numbers. Give arrays with a leading axis, a data "
                "frame, or a list of dicts."
            )
        labels = swept_labels(given, split, "scenarios")
        self.labels, self.tables = labels and labels.copied(), split.tables
        self._signature, self._first = separate(split.example)

    def case(self, rows: dict[int, Any]) -> PyTree:
        """One scenario, from a row of each of `tables`."""
        return self._signature.fill(rows.get(k, leaf) for k, leaf in enumerate(self._first))

    def empty_cell(self) -> str:
        """A sentence on the first, if there is one."""
        cell = empty_cell(self.labels, np.ones(len(next(iter(self.tables.values()))), bool))
        return f" In `scenarios`, {cell}." if cell else ""


def _holds(leaf: Any, kind: Any) -> bool:
    return is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), kind)


def _check_leaves(params: PyTree) -> None:
    """What is not optimised is a setting in a module. Anywhere else it is usually a slip."""
    leaves = jax.tree.leaves_with_path(params, is_leaf=lambda node: isinstance(node, eqx.Module))
    for path, leaf in leaves:
        name = f"`params{jax.tree_util.keystr(path)}`"
        if _holds(leaf, jnp.integer):
            warn(
                f"{name} holds integers, so it is not optimised. Write 1.0, not 1, or add fixed "
                "data with `to_args`."
            )
        elif is_foreign(leaf):
            warn(f"{name} holds text, so it is not optimised. Convert it with pd.to_numeric.")
        elif _holds(leaf, jnp.floating) and np.isnan(leaf).any():
            raise ValueError(f"{name} has NaN or an empty cell. Give each value a first guess.")


def _like(given: Any, values: Any) -> Any:
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(given, pandas.Series) and is_numeric(values):
        return pandas.Series(np.array(values), given.index, name=given.name)
    if pandas is not None and isinstance(given, pandas.DataFrame):
        frame = given.copy()
        for name, column in values.items():
            if _holds(column, jnp.floating):
                frame[name] = np.array(column)
        return frame
    return values
