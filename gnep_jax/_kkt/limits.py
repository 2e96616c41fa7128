"""An infinite limit means "none": such an inequality becomes a constant that is always met."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._jaxpr.offset import Varying, offset_of
from gnep_jax._kkt.traced_game import Parameters, Program


def without_infinite_limits(
    parameters: Parameters, member: Any, program: Program, values: Array
) -> Array:
    """The `values` of a program, with -1 and no gradient where an inequality is -inf."""
    if not program.is_inequality:
        return values
    # Judged by its offset, an affine constraint keeps a Jacobian that is seen to be constant.
    function = program.reading(parameters)
    parts = len(function.inputs) - 1 - len(parameters.args)
    is_affine, offset = offset_of(function, [member, *[Varying()] * parts, *parameters.args])
    judged = offset if is_affine else values
    return values if judged is None else jnp.where(judged == -np.inf, -1, values)
