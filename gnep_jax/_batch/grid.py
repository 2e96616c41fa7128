"""`grid`."""

from __future__ import annotations

import math
from typing import Any

from gnep_jax._common.arrays import namespace, refuse_masked
from gnep_jax._kkt.memory import check_fits
from gnep_jax._model.aliases import Numbers, PyTree


def grid(*values: Numbers, **named: Numbers) -> PyTree:
    """Every combination of the given values, as `args` for `sweep`. The last varies fastest.

    Keywords give a dict and positional values a tuple. Each is an array whose first axis runs
    over the values to try; a scalar is passed through. To lay a result out on the grid, reshape
    it to the lengths of the arrays in the order given.

    >>> gnep.grid(cap=[1, 2], cost=[0.1, 0.2, 0.3])
    {'cap': array([1, 1, 1, 2, 2, 2]), 'cost': array([0.1, 0.2, 0.3, 0.1, 0.2, 0.3])}
    """
    if bool(values) == bool(named):
        raise TypeError("Give `grid` its values either all by keyword or all by position.")
    given: dict[Any, Any] = dict(named or enumerate(values))
    axes = {name: axis for name, value in given.items() if (axis := _axis(name, value)).ndim}
    lengths = [len(axis) for axis in axes.values()]
    size = math.prod(lengths)
    needed = size * sum(axis.size // len(axis) * axis.dtype.itemsize for axis in axes.values())
    check_fits(needed, f"A grid of {size:,} points", "Use fewer values, or sweep it in parts.")
    for position, (name, axis) in enumerate(axes.items()):
        shape = [length if k == position else 1 for k, length in enumerate(lengths)]
        item = axis.shape[1:]
        table = namespace(axis).broadcast_to(axis.reshape(*shape, *item), (*lengths, *item))
        given[name] = table.copy().reshape(size, *item)
    return given if named else tuple(given.values())


def _axis(name: str | int, value: Any) -> Any:
    what = f"The values {name!r} of `grid`"
    refuse_masked(value, what)
    try:
        axis = namespace(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a rectangular array of numbers.") from error
    if axis.ndim and not len(axis):
        raise ValueError(f"{what} are empty. Give at least one.")
    if axis.ndim and axis.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be numbers. Loop over anything else, with a sweep for each.")
    return axis
