"""The rules of arithmetic under which this package's programs are traced."""

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from gnep_jax._jaxpr.fresh_arrays import fresh_arrays

Inputs = ParamSpec("Inputs")
Result = TypeVar("Result")


def standard(function: Callable[Inputs, Result]) -> Callable[Inputs, Result]:
    """`function` with NumPy's promotion and exact matrix products, whatever JAX is set to.

    By default, GPUs and TPUs multiply float32 matrices to only three digits. NumPy arrays are
    read with today's values, in today's precision.
    """

    def traced(*inputs: Inputs.args, **named: Inputs.kwargs) -> Result:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
            fresh_arrays(),
        ):
            return function(*inputs, **named)

    return traced
