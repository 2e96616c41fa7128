"""A linear function that `jax.grad` can transpose, and that is compiled only once that pays.

JAX would compile a jitted function as soon as its transpose is called. Here both directions are a
`Compiled`, which runs its first calls in NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._backends.compiled import Compiled
from gnep_jax._jaxpr.new_operations import linear_operation
from gnep_jax._jaxpr.probes import TunedPath

Arrays = list[Any]


class LinearMap:
    """`function(fixed, arrays)` is linear in the arrays. `inputs` and `outputs` give the shapes."""

    def __init__(
        self,
        function: Callable[[Any, Arrays], Arrays],
        inputs: Sequence[Any],
        outputs: Sequence[Any],
    ) -> None:
        self.function, self.program = function, Compiled(function, most_numbers=math.inf)
        self.inputs, self.outputs = (
            [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in kinds]
            for kinds in (inputs, outputs)
        )
        self._batches: dict[int, LinearMap] = {}

    def __call__(self, fixed: Any, arrays: Arrays) -> Arrays:
        """`fixed` must hold no tracers."""
        if not _is_transposed_by_jax:
            return self.program(fixed, arrays)
        return self._bind(fixed, arrays)

    def _bind(self, fixed: Any, arrays: Arrays) -> Arrays:
        return _primitive().bind(*arrays, bound=partial(_apply, self, fixed))

    @cached_property
    def transposed(self) -> LinearMap:
        def pull_back(fixed: Any, cotangents: Arrays) -> Arrays:
            return jax.linear_transpose(partial(self.function, fixed), self.inputs)(cotangents)[0]

        return LinearMap(pull_back, self.outputs, self.inputs)

    def batched(self, size: int) -> LinearMap:
        """For a stack of inputs."""
        if size not in self._batches:
            stacked = (
                [jax.ShapeDtypeStruct((size, *kind.shape), kind.dtype) for kind in kinds]
                for kinds in (self.inputs, self.outputs)
            )
            self._batches[size] = LinearMap(jax.vmap(self.function, (None, 0)), *stacked)
        return self._batches[size]


def _apply(linear_map: LinearMap, fixed: Any, *arrays: Any) -> Arrays:
    return linear_map.program(fixed, list(arrays))


def _transpose(cotangents: Arrays, *_: Any, bound: Any) -> Arrays:
    linear_map, fixed = bound.args
    # A cotangent that is known to be 0 comes as a symbol, which is no array.
    arrays = [
        given
        if isinstance(given, jax.Array | np.ndarray | np.generic)
        else np.zeros(kind.shape, kind.dtype)
        for given, kind in zip(cotangents, linear_map.outputs, strict=True)
    ]
    return linear_map.transposed._bind(fixed, arrays)


def _batch(
    axis: Any, arrays: Arrays, axes: Sequence[int | None], *, bound: Any
) -> tuple[Arrays, list[int]]:
    linear_map, fixed = bound.args
    stacks = [
        jnp.broadcast_to(array, (axis.size, *array.shape))
        if k is None
        else jnp.moveaxis(array, k, 0)
        for array, k in zip(arrays, axes, strict=True)
    ]
    return linear_map.batched(axis.size)._bind(fixed, stacks), [0] * len(linear_map.outputs)


@cache
def _primitive() -> Any:
    return linear_operation(
        "gnep_jax_linear_map",
        apply=lambda *arrays, bound: bound(*arrays),
        kinds=lambda *_, bound: bound.args[0].outputs,
        transposed=_transpose,
        batched=_batch,
    )


def _has_a_jacobian() -> bool:
    one, two = (jax.ShapeDtypeStruct((size,), np.float32) for size in (1, 2))
    twice = LinearMap(lambda _, arrays: [jnp.concatenate(2 * arrays)], [one], [two])
    return jax.eval_shape(jax.jacrev(lambda x: twice._bind((), [x])[0]), one).shape == (2, 1)


_is_transposed_by_jax = TunedPath(
    "The derivative of a large game in NumPy", _has_a_jacobian, "Its first call is compiled."
)
