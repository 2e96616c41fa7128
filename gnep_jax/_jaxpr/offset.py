"""The constant term b of an affine function A x + b, traced without the work on A."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.degree import Degree, degree_of
from gnep_jax._jaxpr.primitives import LINEAR_IN_ALL
from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.walk import interpret, operand_kinds, results_of


class Varying(NamedTuple):
    """A value that depends on x."""

    is_affine: bool = True
    offset: Any = None  # its value at x = 0, or None for zeros


def offset_of(function: Traced, inputs: Sequence[Any]) -> Varying:
    """Of a function with one result. `Varying()` stands for each input that is a part of x."""
    (result,) = interpret(function, inputs, _apply)
    return result if isinstance(result, Varying) else Varying(True, result)


def _apply(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    varying = {k: value for k, value in enumerate(operands) if isinstance(value, Varying)}
    if eqn.effects or (varying and not _is_affine(eqn, varying)):
        return [Varying(False)] * len(eqn.outvars)
    adds_constant = eqn.primitive.name in LINEAR_IN_ALL and len(varying) < len(operands)
    if varying and not adds_constant and all(v.offset is None for v in varying.values()):
        return [Varying()] * len(eqn.outvars)
    for k, value in varying.items():
        kind = operand_kinds(eqn)[k]
        operands[k] = jnp.zeros(kind.shape, kind.dtype) if value.offset is None else value.offset
    results = results_of(eqn, operands)
    return [Varying(True, result) for result in results] if varying else results


def _is_affine(eqn: JaxprEqn, varying: dict[int, Varying]) -> bool:
    operands = [Degree(k in varying) for k in range(len(eqn.invars))]
    return all(value.is_affine for value in varying.values()) and degree_of(eqn, operands) <= 1
