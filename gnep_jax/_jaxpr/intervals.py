"""Bounds on a smooth function over a box, by interval arithmetic on its jaxpr."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.primitives import LINEAR_IN_ALL, LINEAR_IN_FIRST, names
from gnep_jax._jaxpr.traced import trace
from gnep_jax._jaxpr.walk import interpret, result_kinds, results_of

# These never fall when an operand rises.
_RISING = ((LINEAR_IN_FIRST | LINEAR_IN_ALL) - {"div", "neg", "sub"}) | names(
    "exp expm1 log log1p log2 logistic sqrt stop_gradient tanh"
)
_MOST_NUMBERS = 2**14  # in one array


class NoBoundError(Exception):
    """The function has a kink, a jump, a loop, or an operation with no rule here."""


class Interval(NamedTuple):
    """Either end may be infinite. It is NaN if the function is undefined somewhere in the box."""

    low: Any
    high: Any


def bounds(function: Callable[[Array], Sequence[Array]], box: Interval) -> list[Interval]:
    return list(map(_interval, interpret(trace(function, box.low), [box], _apply)))


def _interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _ends(value: Any) -> Sequence[Any]:
    return value if isinstance(value, Interval) else [value]


def _apply(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    if not any(isinstance(operand, Interval) for operand in operands):
        return results_of(eqn, operands)
    name, kinds = eqn.primitive.name, result_kinds(eqn)
    if not all(jnp.issubdtype(k.dtype, np.floating) and k.size <= _MOST_NUMBERS for k in kinds):
        raise NoBoundError
    if name in _RISING:
        low, high = (results_of(eqn, ends) for ends in zip(*map(_interval, operands), strict=True))
        return list(map(Interval, low, high))
    return [_rule(eqn, *operands)]


def _rule(eqn: JaxprEqn, first: Any, second: Any = None, *_: Any) -> Interval:
    name = eqn.primitive.name
    if name == "neg":
        return Interval(-first.high, -first.low)
    if name == "sub":
        first, second = _interval(first), _interval(second)
        return Interval(first.low - second.high, first.high - second.low)
    if name == "mul":
        return _product(first, second)
    if name == "div":
        return _product(first, _power(second, -1) if isinstance(second, Interval) else 1 / second)
    if name in ("integer_pow", "square"):
        return _power(first, eqn.params.get("y", 2))
    if name == "one_minus_square":
        return Interval(*(1 - end for end in reversed(_power(first, 2))))
    if name == "pow" and not isinstance(second, Interval):
        return _power(first, second)
    if name == "dot_general":
        return _contraction(first, second, eqn.params["dimension_numbers"])
    raise NoBoundError


def _product(first: Any, second: Any) -> Interval:
    # An infinite end is never reached, so its product with 0 is 0.
    ends = [jnp.where((a == 0) | (b == 0), 0, a * b) for a in _ends(first) for b in _ends(second)]
    return Interval(reduce(jnp.minimum, ends), reduce(jnp.maximum, ends))


def _power(base: Interval, exponent: Any) -> Interval:
    """An end at 0 gives the limit from above: infinity, for the curvature of x**1.5."""
    ends = [jnp.where(base.low == 0, 0, base.low) ** exponent, base.high**exponent]  # not -0
    has_zero = (base.low <= 0) & (base.high >= 0)
    is_even = (exponent % 2 == 0) & (exponent > 0)
    is_undefined = (base.low < 0) & ((has_zero & (exponent < 0)) | (exponent % 1 != 0))
    low = jnp.where(has_zero & is_even, 0, jnp.minimum(*ends))
    return Interval(*(jnp.where(is_undefined, np.nan, end) for end in (low, jnp.maximum(*ends))))


def _contraction(first: Any, second: Any, dimensions: Any) -> Interval:
    """A matrix product, term by term."""
    summed, batched = dimensions

    def arranged(side: int, operand: Any) -> tuple[Any, tuple[int, ...]]:
        shape, taken = _ends(operand)[0].shape, (*batched[side], *summed[side])
        free = [axis for axis in range(len(shape)) if axis not in taken]
        groups = [[shape[axis] for axis in axes] for axes in (batched[side], free, summed[side])]
        sizes = [int(np.prod(group)) for group in groups]
        sizes.insert(2 - side, 1)
        order = (*batched[side], *free, *summed[side])
        kept = groups[1] if side else groups[0] + groups[1]
        return jax.tree.map(lambda end: jnp.transpose(end, order).reshape(sizes), operand), (*kept,)

    (left, leading), (right, trailing) = arranged(0, first), arranged(1, second)
    if _ends(left)[0].size * int(np.prod(trailing)) > _MOST_NUMBERS:
        raise NoBoundError
    terms = _product(left, right)
    return Interval(*(end.sum(axis=-1).reshape(leading + trailing) for end in terms))
