"""Quicker ways to ask things of XLA, each with the plain way to fall back on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np

from gnep_jax._backends import process
from gnep_jax._jaxpr.probes import TunedPath, internal, log, tuning
from gnep_jax._jaxpr.transformations import eagerly

Function = Callable[..., Any]

# Up to JAX 0.10, the CPU's older code generator compiles many small kernels in half the time.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_REFUSALS = ("UNIMPLEMENTED", "INVALID_ARGUMENT", "INTERNAL")

_buffer_callback = internal("jax.experimental.buffer_callback", "buffer_callback")
_put_on_devices = internal("jaxlib.xla_client", "batched_device_put")


class Jitted:
    """`jax.jit`, with options that JAX allows only outside any transformation."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._compiled: Function | None = None

    def __call__(self, *inputs: Any) -> Any:
        if self._compiled is not None:
            return self._compiled(*inputs)
        process.make_room_to_compile()
        options = None if tuning() is False else _quick_options()
        compiled = jax.jit(self._function, compiler_options=options)
        try:
            results = compiled(*inputs)
        except jax.errors.JaxRuntimeError as error:
            if options is None or not str(error).startswith(_REFUSALS):
                raise
            log.info("XLA refused a tuned program, so a plain one is used: %s", error)
            results = (compiled := jax.jit(self._function))(*inputs)
        self._compiled = compiled
        return results


@cache
def _quick_options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK


def on_default_device(array: Any) -> jax.Array:
    """`jax.device_put` in the array's own precision, whatever the caller's, and never a tracer."""
    array = np.asarray(array)
    if array.dtype.itemsize == 8 and not jax.enable_x64.value:
        with jax.enable_x64(True):
            return on_default_device(array)
    if _puts_quickly and jax.default_device.value is None:
        return _put_quickly(array)
    with eagerly():
        return jax.device_put(array)


def _put_quickly(array: np.ndarray) -> jax.Array:
    """In a sixth of the time of `jax.device_put`."""
    kind, sharding, devices = _placement(array.shape, array.dtype)
    return _put_on_devices(kind, sharding, [array], devices, False)


@lru_cache(256)
def _placement(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any, list[Any]]:
    device = jax.local_devices()[0]
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    sharding = (make or jax.sharding.SingleDeviceSharding)(device)
    return jax.core.ShapedArray(shape, dtype), sharding, [device]


def _puts_a_sample() -> bool:
    placed = _put_quickly(np.array([1, 2], np.float32))
    return not placed.committed and np.asarray(placed).tolist() == [1, 2]


_puts_quickly = TunedPath(
    "The quick way to make JAX arrays", _puts_a_sample, "Reading a solution takes a little longer."
)


def callback(function: Function, kinds: Any, *inputs: Any) -> Any:
    """Have a compiled program call `function`, which returns NumPy arrays of these `kinds`."""

    def in_place(_: Any, buffers: Any, *inputs: Any) -> None:
        for buffer, leaf in zip(*map(jax.tree.leaves, (buffers, function(*inputs))), strict=True):
            np.asarray(buffer)[...] = leaf

    if jax.default_backend() != "cpu":
        return jax.pure_callback(function, kinds, *inputs, vmap_method="sequential")
    # `pure_callback` could hang: it copies its inputs on threads that may all be waiting for it.
    if _buffer_callback is None:
        raise RuntimeError(
            f"With jax {jax.__version__}, a sparse game cannot be solved under jit or vmap. Call "
            'it directly, or choose linear_solver="krylov".'
        )
    return _buffer_callback(in_place, kinds, vmap_method="sequential")(*inputs)
