"""Find arrays that are too short for a group or a horizon, since JAX silently clamps an index."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.traced import Kind, Traced
from gnep_jax._jaxpr.transformations import Tracer
from gnep_jax._jaxpr.walk import interpret

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: np.trunc(a / b),
    "rem": np.fmod,
    "neg": np.negative,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": lambda value: value,
    "broadcast_in_dim": lambda value: value,
}


class Overrun(NamedTuple):
    at: int  # the first index at which the result depends on an item past the end
    length: int  # of the axis that was too short


class _Known(NamedTuple):
    """What is known of a value in the program, at each index."""

    value: Any = None  # if all of its items are one number, which follows from the index alone
    overrun: Any = 0  # the length of an axis that it read past, or 0
    varies: bool = False


def find_overrun(function: Traced, indices: np.ndarray) -> Overrun | None:
    """Whether the program reads past the end of an array, if its first input is each of `indices`.

    A read that `jnp.where` or a factor of 0 discards does not count.
    """
    inputs = [_Known(indices, varies=True)] + [_Known()] * (len(function.inputs) - 1)
    with np.errstate(all="ignore"):
        results = interpret(function, inputs, _apply, _constant)
    lengths = np.broadcast_to(_worst(results), indices.shape)
    first = int(np.argmax(lengths > 0))
    return Overrun(int(indices[first]), int(lengths[first])) if lengths[first] else None


def _constant(value: Any, kind: Kind) -> _Known:
    is_number = not kind.shape and isinstance(kind.dtype, np.dtype)
    return _Known(np.asarray(value)) if is_number and not isinstance(value, Tracer) else _Known()


def _worst(operands: Sequence[_Known]) -> Any:
    return reduce(np.maximum, (operand.overrun for operand in operands), 0)


def _apply(eqn: JaxprEqn, operands: list[_Known]) -> list[_Known]:
    name = eqn.primitive.name
    values, value = [operand.value for operand in operands], None
    if name in _ARITHMETIC and all(v is not None for v in values):
        result: Any = eqn.outvars[0].aval
        if name != "div" or result.dtype.kind != "f":
            value = np.asarray(_ARITHMETIC[name](*values)).astype(result.dtype)
    known = _Known(value, _overrun(eqn, operands), any(operand.varies for operand in operands))
    return [known] * len(eqn.outvars)


def _overrun(eqn: JaxprEqn, operands: list[_Known]) -> Any:
    name, overrun = eqn.primitive.name, _worst(operands)
    if name == "dynamic_slice":
        array: Any = eqn.invars[0].aval
        axes = zip(array.shape, eqn.params["slice_sizes"], operands[1:], strict=True)
        for length, size, start in axes:
            if start.varies and start.value is not None:
                overrun = np.where(start.value + size > length, length, overrun)
    elif name == "select_n" and operands[0].value is not None:
        return np.choose(operands[0].value, [case.overrun for case in operands[1:]])
    elif name in ("select_n", "cond") and operands[0].varies:
        return operands[0].overrun  # the choice may be what guards the read
    elif name == "mul":
        for factor in operands:
            if factor.value is not None:
                overrun = np.where(factor.value == 0, 0, overrun)
    return overrun
