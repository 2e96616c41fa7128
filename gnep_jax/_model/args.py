"""Reading `args`: tables as arrays, and which leaves vary over a batch."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._common.arrays import is_key, is_numeric, key_bits, namespace, refuse_masked
from gnep_jax._common.caller import warn
from gnep_jax._common.text import first_few
from gnep_jax._model.tables import (
    Table,
    check_order,
    is_foreign,
    is_list_of_records,
    labelled,
    read_foreign,
    read_records,
)

SWEPT = "If it is a sweep, say which of them vary, as in in_axes=0."


class Args(NamedTuple):
    """The `args` of a batch."""

    example: Any  # as one solve sees them
    tables: dict[int, Any]  # the leaves that vary, by their position among the numeric ones
    sizes: dict[str, int]  # the length of each of those, by name

    @staticmethod
    def shared(args: Any) -> Args:
        return Args(native(args), {}, {})


def is_unread(leaf: Any) -> bool:
    """Whether `native` has work to do on a leaf. Every solve asks, so the usual ones come first."""
    if type(leaf) is float:
        return False
    if type(leaf) is np.ndarray or isinstance(leaf, int | np.integer):
        return _overflows(leaf)
    return isinstance(leaf, np.ndarray) or is_foreign(leaf)


def native(args: Any, what: str = "args") -> Any:
    """`args` with foreign arrays as NumPy's, and data frames as dicts of their numeric columns."""

    def checked(path: Any, leaf: Any) -> Any:
        name = f"`{what}{jax.tree_util.keystr(path)}`"
        refuse_masked(leaf, name)
        if isinstance(leaf, int | np.integer | np.ndarray) and _overflows(leaf):
            warn(
                f"{name} holds an integer too large for {jax.dtypes.canonicalize_dtype(int)}, so "
                "it is rounded to a float. Pass it as a float to accept that."
            )
            return labelled(np.asarray(leaf, float), getattr(leaf, "labels", ()))
        return leaf

    args = jax.tree.map(lambda leaf: read_foreign(leaf) if is_foreign(leaf) else leaf, args)
    return jax.tree.map_with_path(checked, args)


def _overflows(leaf: Any) -> bool:
    """Whether integers would wrap around in the width that JAX gives them."""
    if isinstance(leaf, int):
        return not -(2**31) <= leaf < 2**31 and not (
            jax.enable_x64.value and -(2**63) <= leaf < 2**63
        )
    if leaf.dtype.kind not in "iu" or leaf.dtype.itemsize < 8 or jax.enable_x64.value:
        return False
    return bool((leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) != leaf).any())


def describe(args: Any) -> str:
    """What a function receives as `args`, for an error message."""
    found = jax.tree.leaves_with_path(args, is_leaf=_is_list_of_numbers)
    parts = first_few(
        f"args{jax.tree_util.keystr(path)} "
        + (f"has shape {np.shape(leaf)}" if is_numeric(leaf) else f"is a {type(leaf).__name__}")
        for path, leaf in found
    )
    text = ", ".join(parts) + "."
    if any(isinstance(leaf, list) for _, leaf in found):
        text += " A list stays a list: for arithmetic or a traced index, pass np.array(...)."
    if any(is_foreign(leaf) for _, leaf in found):
        text += " A column of text stays text: convert it with pd.to_numeric, or map its labels."
    return text


def split_args(args: Any, in_axes: Any, what: str = "args") -> Args:
    """Find the leaves of `args` that have a batch axis. The user knows them as `what`."""
    args, axes = _matched(native(args, what), in_axes)
    args = native(args, what)  # lists have become arrays
    check_order(args, what=what)
    try:
        spread = jax.tree.broadcast(axes, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` is {in_axes!r:.80}, which does not match `args`. Give 0, or the "
            "containers of `args` with an axis or None for each item."
        ) from error
    structure: Any
    named, structure = jax.tree.flatten_with_path(args)
    example, tables, sizes, position = [], {}, {}, -1
    for (path, leaf), axis in zip(named, structure.flatten_up_to(spread), strict=True):
        name = f"`{what}{jax.tree_util.keystr(path)}`"
        position += is_numeric(leaf)
        if axis is not None and is_numeric(leaf) and np.ndim(leaf):
            if type(axis) is not int or not -leaf.ndim <= axis < leaf.ndim:
                raise ValueError(
                    f"`in_axes` gives {axis!r} for {name}, of shape {leaf.shape}. Give one of "
                    "its axes, or None to hold it fixed."
                )
            tables[position], leaf = _table_and_first_row(leaf, axis % leaf.ndim)
            sizes[name] = len(tables[position])
        example.append(leaf)
    return Args(structure.unflatten(example), tables, sizes)


def _table_and_first_row(leaf: Any, axis: int) -> tuple[Any, Any]:
    """A table of random keys holds their bits, as a solve's parameters do."""
    if is_key(leaf):
        table, row = _table_and_first_row(key_bits(leaf), axis)
        return table, jax.random.wrap_key_data(row, impl=jax.random.key_impl(leaf))
    xp = namespace(leaf)
    table = xp.moveaxis(xp.asarray(leaf), axis, 0)
    return table, table[0] if len(table) else np.zeros(table.shape[1:], table.dtype)


def args_by_point(args: Any, in_axes: Any, shape: tuple[int, ...]) -> Args:
    """`split_args` for a batch of points that has this `shape`."""
    split = split_args(args, in_axes)
    for name, size in split.sizes.items():
        if (size,) != shape:
            raise ValueError(
                f"{name} has {size} rows, but the batch of points has shape {shape}. Give a row "
                "for each point, or hold it fixed with None in `in_axes`."
            )
    return split


def _matched(args: Any, in_axes: Any) -> tuple[Any, Any]:
    """`args` with arrays where `in_axes` asks for a batch, and `in_axes` with every key."""
    if isinstance(in_axes, dict) and type(args) in (dict, Table):
        if unknown := [key for key in in_axes if key not in args]:
            raise ValueError(f"`in_axes` names {unknown}, but the keys of `args` are {list(args)}.")
        pairs = {key: _matched(value, in_axes.get(key)) for key, value in args.items()}
        values, axes = ({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))
        if isinstance(args, Table):
            return Table(values, args.left_out), Table(axes, args.left_out)
        return values, axes
    if in_axes is None:
        return args, None
    args = jax.tree.map(lambda leaf: _as_array(leaf) if isinstance(leaf, range) else leaf, args)
    if type(in_axes) is int and is_list_of_records(args):
        return read_records(args), in_axes
    if any(is_numeric(leaf) and np.ndim(leaf) for leaf in jax.tree.leaves(args)):
        return args, in_axes
    # Nothing else could be swept, so the lists are meant.
    return jax.tree.map(
        lambda node: _as_array(node) if isinstance(node, list) else node,
        args,
        is_leaf=lambda node: isinstance(node, list),
    ), in_axes


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(is_numeric(v) and not np.ndim(v) for v in node)


def _as_array(value: Any) -> Any:
    """`value` as an array if it holds numbers, and otherwise as it is."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError):
        return value
    return array if array.dtype.kind in "biuf" else value
