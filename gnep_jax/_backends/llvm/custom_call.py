"""A `Routine` as an operation of JAX, for use under `jit` and `vmap`. It has no derivative."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from gnep_jax._backends.llvm.handler import registered
from gnep_jax._backends.llvm.routine import Routine
from gnep_jax._backends.llvm.saving import Attachment
from gnep_jax._jaxpr.new_operations import foreign_operation
from gnep_jax._jaxpr.traced import Traced

Flags = tuple[bool, ...]  # for each operand, whether it has a row for each case of a batch


class CustomCall:
    """`routine` was compiled from `function`, which takes its place in an exported program."""

    def __init__(self, routine: Routine, function: Traced) -> None:
        self.target, self.function, self.image = registered(routine.image), function, routine.image

    def __call__(self, operands: Sequence[Any]) -> list[Any]:
        # XLA checks nothing, and the code would read past the end of a smaller array.
        if [(kind.shape, kind.dtype) for kind in map(jax.typeof, operands)] != self.image.inputs:
            raise TypeError(f"This code was compiled for other arrays: {self.image.inputs}.")
        return _primitive().bind(*operands, call=self, varies=(False,) * len(operands))

    def __repr__(self) -> str:
        return self.target


def _rows(operands: Sequence[Any], varies: Flags) -> tuple[Any, ...]:
    return next((x.shape[:1] for x, flag in zip(operands, varies, strict=True) if flag), ())


def _kinds(*operands: Any, call: CustomCall, varies: Flags) -> list[Any]:
    rows = _rows(operands, varies)
    return [jax.core.ShapedArray(rows + kind.shape, kind.dtype) for kind in call.function.outputs]


def _foreign(*operands: Any, call: CustomCall, varies: Flags) -> Any:
    return jax.ffi.ffi_call(call.target, _kinds(*operands, call=call, varies=varies))(*operands)


def _portable(*operands: Any, call: CustomCall, varies: Flags) -> Any:
    function: Any = call.function
    if any(varies):
        function = jax.vmap(function, tuple(0 if flag else None for flag in varies))
    return function(*operands)


def _batched(axis: Any, operands: Any, axes: Any, *, call: CustomCall, varies: Flags) -> Any:
    """The cases of nested batches are joined into one."""
    mapped = [k is not None for k in axes]
    if not any(mapped):
        results = _primitive().bind(*operands, call=call, varies=varies)
        return results, [None] * len(results)
    pairs = zip(operands, axes, strict=True)
    operands = [x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs]
    rows = next((x.shape[1:2] for x, flag in zip(operands, varies, strict=True) if flag), ())
    cases = axis.size * (rows[0] if rows else 1)

    def joined(x: Any, is_mapped: bool, has_rows: bool) -> Any:
        if not is_mapped and not has_rows:
            return x[0]
        shape = x.shape[1 + has_rows :]
        x = x if has_rows or not rows else x[:, None]
        return jnp.broadcast_to(x, (axis.size, *rows, *shape)).reshape(cases, *shape)

    flags = tuple(a or b for a, b in zip(mapped, varies, strict=True))
    results = _primitive().bind(*map(joined, operands, mapped, varies), call=call, varies=flags)
    return [x.reshape(axis.size, *rows, *x.shape[1:]) for x in results], [0] * len(results)


@cache
def _primitive() -> Any:
    def attachment(call: CustomCall, varies: Flags) -> Attachment:
        return Attachment(call.image)

    return foreign_operation("gnep_jax_solve", _foreign, _portable, _kinds, _batched, attachment)
