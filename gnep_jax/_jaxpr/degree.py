"""Bound a function's degree as a polynomial, by the operations that it is written in.

An operation that is not listed has no bound. So the test may miss that a function is affine or
quadratic, but never says so of another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.primitives import LINEAR_IN_ALL, LINEAR_IN_EITHER, LINEAR_IN_FIRST
from gnep_jax._jaxpr.traced import Kind, Traced
from gnep_jax._jaxpr.transformations import Tracer
from gnep_jax._jaxpr.walk import interpret, result_kinds, scan_counts

_KEEP_A_NUMBER = ("broadcast_in_dim", "copy")
_HIGHEST = 2  # a degree that rises past this in a loop is taken to rise without end


class Degree(NamedTuple):
    """Stands for an array. A constant stands for itself, since it may be an exponent."""

    bound: float


def degrees(function: Traced, inputs: Sequence[Any]) -> list[float]:
    """The bound for each output, where each input is a `Degree` or a constant."""
    return list(map(_bound, interpret(function, inputs, _apply)))


def degree_of(eqn: JaxprEqn, operands: Sequence[Any]) -> float:
    """The bound for the results of one operation that is no call, loop or branch."""
    name, bounds = eqn.primitive.name, list(map(_bound, operands))
    # An index or a condition is not a float, so one that varies has no bound.
    if eqn.effects or not all(map(_is_float, result_kinds(eqn))):
        return math.inf
    if name in LINEAR_IN_ALL:
        return max(bounds)
    if name in LINEAR_IN_EITHER:
        return sum(bounds)
    if name in LINEAR_IN_FIRST and not any(bounds[1:]):
        return bounds[0]
    if name in ("triangular_solve", "custom_linear_solve") and not any(bounds[:-1]):
        return bounds[-1]  # the right-hand side
    power = {"square": 2, "integer_pow": eqn.params.get("y"), "pow": operands[-1]}.get(name)
    if isinstance(power, Degree | Tracer | None) or not np.isin(power, (1, 2)).all():
        return math.inf
    return bounds[0] * float(np.max(np.asarray(power)))


def _bound(value: Any) -> float:
    return value.bound if isinstance(value, Degree) else 0


def _apply(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, bounds = eqn.primitive.name, list(map(_bound, operands))
    if name in _KEEP_A_NUMBER:
        return operands[:1]
    if name == "convert_element_type" and not isinstance(operands[0], Degree | Tracer):
        is_number = np.ndim(operands[0]) == 0 and _is_float(result_kinds(eqn)[0])
        return [np.asarray(operands[0], eqn.params["new_dtype"]) if is_number else Degree(0)]
    if not any(bounds):
        return [Degree(math.inf if eqn.effects else 0)] * len(eqn.outvars)
    if name == "scan":
        return _scan(eqn, bounds)
    if name == "cond" and not bounds[0]:
        results = [degrees(Traced.of(branch), operands[1:]) for branch in eqn.params["branches"]]
        return [Degree(max(options)) for options in zip(*results, strict=True)]
    return [Degree(degree_of(eqn, operands))] * len(eqn.outvars)


def _scan(eqn: JaxprEqn, bounds: list[float]) -> list[Degree]:
    """The carry's degrees rise until a pass leaves them as they are."""
    body, (whole, carried) = Traced.of(eqn.params["jaxpr"]), scan_counts(eqn)
    carry = slice(whole - carried, whole)
    while True:
        results = degrees(body, list(map(Degree, bounds)))
        risen = [d if d <= _HIGHEST else math.inf for d in map(max, bounds[carry], results)]
        if risen == bounds[carry]:
            return list(map(Degree, risen + results[carried:]))
        bounds[carry] = risen


def _is_float(kind: Kind) -> bool:
    return getattr(getattr(kind, "dtype", None), "kind", None) == "f"
