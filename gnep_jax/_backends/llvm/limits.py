"""Which jaxprs are worth unrolling. Where that would take longer than XLA's loops, it is not."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._backends.llvm.assembly import UnsuitableError, type_name
from gnep_jax._jaxpr import primitives
from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.walk import inner_functions, operand_kinds, result_kinds

# These only rearrange elements, so their NumPy rules serve, and they cost nothing in a run.
MOVES = primitives.MOVES | {"copy", "name", "stop_gradient"}
_MOST_HELD = 8192  # elements in any array
_MOST_COMPUTED = 1200  # elements in the result of one operation
_MOST_WORK = 400_000
# The work of these grows with the square or the cube of an operand's longest axis.
_LONGEST_AXIS = {"cholesky": 10, "lu": 10, "sort": 24, "top_k": 24, "triangular_solve": 10}


def refuse_unsuitable(function: Traced) -> None:
    if function.has_effects:
        raise UnsuitableError("it has side effects")
    if _work(function) > _MOST_WORK:
        raise UnsuitableError("it is too long")


def checked(kind: Any) -> Any:
    if not isinstance(getattr(kind, "dtype", None), np.dtype) or kind.size > _MOST_HELD:
        raise UnsuitableError(f"it has an array of {kind}")
    type_name(kind.dtype)
    return kind


def _refuse_long_axis(eqn: JaxprEqn, shape: tuple[int, ...]) -> None:
    axis = eqn.params.get("dimension", eqn.params.get("axis"))
    if (max(shape[-2:]) if axis is None else shape[axis]) > _LONGEST_AXIS[eqn.primitive.name]:
        raise UnsuitableError(f"it uses {eqn.primitive.name} on an array of shape {shape}")


def _work(function: Traced) -> int:
    """How many elements the unrolled operations handle, zeros included."""
    total = 0
    for eqn in function.jaxpr.eqns:
        kinds = list(map(checked, operand_kinds(eqn) + result_kinds(eqn)))
        if eqn.primitive.name in _LONGEST_AXIS:
            _refuse_long_axis(eqn, kinds[0].shape)
        if inner := list(inner_functions(eqn)):
            total += eqn.params.get("length", 1) * (1 + sum(map(_work, inner)))
        elif eqn.primitive.name in MOVES or not eqn.outvars:
            continue
        elif kinds[-1].size > _MOST_COMPUTED:
            raise UnsuitableError(f"it computes an array of {kinds[-1]}")
        elif eqn.primitive.name == "dot_general":
            summed = eqn.params["dimension_numbers"][0][0]
            total += kinds[-1].size * math.prod(kinds[0].shape[axis] for axis in summed)
        else:
            total += max(kind.size for kind in kinds)
    return total
