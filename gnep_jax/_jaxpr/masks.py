"""A product with a condition, such as `(x > 0) * jnp.log(x)`.

XLA compiles it as a choice, so in JAX it is 0 where the condition fails, even if the other factor
is NaN. Here it is written as that choice, so that every back end gives the same. Like XLA, this
leaves alone a condition that is a constant or is broadcast.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.primitives import PLAIN_CALLS
from gnep_jax._jaxpr.traced import Traced, trace
from gnep_jax._jaxpr.walk import operand_kinds, operations, result_kinds, rewritten_settings


def with_masks_as_choices(function: Traced, varies: Sequence[bool] | None = None) -> Traced:
    """`varies` marks the inputs that are no constants: by default, all."""
    if not any(map(_is_mask, operations(function))):
        return function
    inputs, eqns = function.jaxpr.invars, []
    varying = set(map(id, inputs if varies is None else compress(inputs, varies)))
    conditions: dict[int, Any] = {}  # by the floats that were made of each
    for eqn in function.jaxpr.eqns:
        name, flags = eqn.primitive.name, [id(atom) in varying for atom in eqn.invars]
        if name == "iota" or any(flags):
            varying.update(map(id, eqn.outvars))
            if _is_mask(eqn):
                conditions[id(eqn.outvars[0])] = eqn.invars[0]
        if name == "mul":
            eqns.append(_as_choice(eqn, conditions))
        else:
            passed = flags if name in PLAIN_CALLS else flags[1:] if name == "cond" else None
            inside = partial(with_masks_as_choices, varies=passed)
            eqns.append(eqn.replace(params=rewritten_settings(eqn, inside)))
    return function.edited(eqns=eqns)


def _is_mask(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "convert_element_type":
        return False
    is_float = jnp.issubdtype(result_kinds(eqn)[0].dtype, jnp.floating)
    return is_float and operand_kinds(eqn)[0].dtype == bool


def _as_choice(product: JaxprEqn, conditions: dict[int, Any]) -> JaxprEqn:
    for mask, factor in (product.invars, product.invars[::-1]):
        condition = conditions.get(id(mask))
        if condition is not None and condition.aval.shape == result_kinds(product)[0].shape:
            (call,) = trace(_choose, condition.aval, factor.aval).jaxpr.eqns
            operands = [condition, factor]
            return product.replace(primitive=call.primitive, params=call.params, invars=operands)
    return product


@jax.jit
def _choose(condition: Any, factor: Any) -> Any:
    return jnp.where(condition, factor, 0)
