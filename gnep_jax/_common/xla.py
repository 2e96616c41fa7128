"""Every place where this package leans on how JAX, XLA and Equinox work inside.

Each has a probe and a plain fallback. `GNEP_JAX_TUNED=0` in the environment turns the tuned ways
of compiling off, and `GNEP_JAX_TUNED=1` tries them on a release of jaxlib that is not in `TESTED`.
"""

from __future__ import annotations

import copyreg
import importlib
import logging
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from gnep_jax._common import process
from gnep_jax._common.conversions import Conversions

Function = Callable[..., Any]

# A failed check inside XLA ends the process, and no `except` can catch that. So the single kernel
# runs only on the releases of jaxlib where tests/test_tuning.py has passed.
TESTED = ("0.10.0", "0.10.1", "0.10.2", "0.11.0", "0.11.1", "0.11.2", "0.12.0", "0.12.1")

# Where it exists, the CPU's older code generator compiles many small kernels in half the time.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# A single kernel can neither call a library nor spread its work over threads.
_SELF_CONTAINED = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_NUMERICAL = re.compile(r"\b(nn|ops|numpy|scipy)\b")  # the folders of JAX's library of functions

_log = logging.getLogger("gnep_jax")


def _internal(module: str, name: str) -> Any:
    """A name that another package does not promise to keep, or None if it has gone."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        _log.info("%s.%s is missing, so a plain fallback is used.", module, name)
        return None


_ad = _internal("jax.interpreters", "ad")
_batchers = _internal("jax.interpreters.batching", "fancy_primitive_batchers")
_canonicalize = _internal("jax._src.dtypes", "canonicalize_value")
_dce_jaxpr = _internal("jax.interpreters.partial_eval", "dce_jaxpr")
_eval_context = _internal("jax.core", "eval_context")
_executable = _internal("jax._src.interpreters.pxla", "UnloadedMeshExecutable")
_find_top_trace = _internal("jax.extend.core", "find_top_trace")
_has_started = _internal("jax._src.xla_bridge", "backends_are_initialized")
_mlir = _internal("jax.interpreters", "mlir")
_put_on_devices = _internal("jaxlib.xla_client", "batched_device_put")
_set_xla_metadata = _internal("jax.experimental.xla_metadata", "set_xla_metadata")
_unvmap_any = _internal("equinox.internal", "unvmap_any")

process.watch_forks(_has_started or (lambda: False))

_conversions: dict[int, Conversions] = {}  # of each thread that is inside `fresh_arrays`
_conversions_lock = threading.Lock()


def is_eager(*inputs: Any) -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing the caller, which was given `inputs`."""
    if _find_top_trace is not None:
        return type(_find_top_trace(())).__name__ == "EvalTrace"
    leaves = [*jax.tree.leaves(inputs), jax.device_put(0)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_staged() -> bool:
    """Whether the caller is being traced into a program, as by `jit`. The fallback says yes."""
    trace = None if _find_top_trace is None else _find_top_trace(())
    while type(trace).__name__ in ("BatchTrace", "JVPTrace", "LinearizeTrace"):
        trace = getattr(trace, "parent_trace", None)
    return type(trace).__name__ != "EvalTrace"


def is_known(*inputs: Any) -> bool:
    """Whether `inputs` are values that `eagerly` can compute with. The fallback says no."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))
    return _eval_context is not None and not traced


def eagerly() -> AbstractContextManager[Any]:
    """A block that no transformation around it sees."""
    return _eval_context()


@contextmanager
def fresh_arrays() -> Iterator[None]:
    """A block in which JAX reads NumPy arrays as they are now. The fallback leaves it be.

    JAX reuses its conversion of an array for as long as any program holds it, even after the
    array was edited or float64 was turned on.
    """
    thread = threading.get_ident()
    if _canonicalize is None or thread in _conversions:
        yield
        return
    try:
        with _conversions_lock:
            _conversions[thread] = Conversions(_canonicalize)
            _convert_with(_canonicalize_afresh)
        yield
    finally:
        with _conversions_lock:
            _conversions.pop(thread, None)
            if not _conversions:
                _convert_with(_canonicalize)


def _canonicalize_afresh(value: Any) -> Any:
    # JAX's own subclass of ndarray, which has `weak_type`, is converted already.
    if isinstance(value, np.ndarray) and not hasattr(value, "weak_type"):
        return _conversions.get(threading.get_ident(), _canonicalize)(value)
    return _canonicalize(value)


def _convert_with(function: Function) -> None:
    for name in ("jax._src.dtypes", "jax._src.api"):
        if hasattr(module := sys.modules.get(name), "canonicalize_value"):
            vars(module)["canonicalize_value"] = function


def unvmap_any(condition: Any) -> Any:
    """Whether `condition` holds in any lane of a `vmap`. The fallback answers for each lane."""
    return condition if _unvmap_any is None else _unvmap_any(condition)


def is_written_by_jax(eqn: Any, function: str) -> bool:
    """Whether JAX's own code made the call of `function` that gave `eqn`. The fallback says no."""
    frames = getattr(getattr(eqn.source_info, "traceback", None), "frames", ())
    own = os.path.dirname(jax.__file__) + os.sep
    for frame, caller in pairwise(frames):
        if frame.function_name == function and frame.file_name.startswith(own):
            # A transformation, such as `vmap` or `tree.map`, only passes on a user's call.
            return caller.file_name.startswith(own) and bool(
                _NUMERICAL.search(caller.file_name[len(own) :])
            )
    return False


def sparse_in_plain_operations(primitive: str) -> Function | None:
    """An operation of `jax.experimental.sparse` as gathers and scatters. The fallback is None."""
    module = primitive.partition("_")[0]
    if module not in ("bcoo", "bcsr", "coo", "csr"):
        return None
    return _internal(f"jax.experimental.sparse.{module}", f"_{primitive}_impl")


def expansion(eqn: Any) -> Any:
    """The plain jaxpr of a compound operation, such as `searchsorted`. The fallback is None."""
    if eqn.primitive.name != "call_hi_primitive" or not hasattr(eqn.primitive, "to_lojax"):
        return None
    kinds = [atom.aval for atom in eqn.invars]
    return jax.make_jaxpr(lambda *inputs: eqn.primitive.to_lojax(*inputs, **eqn.params))(*kinds)


def dce_jaxpr(jaxpr: Any, used_outputs: Sequence[bool]) -> tuple[Any, list[bool]]:
    """`jaxpr` with only the used outputs, and which inputs it needs. The fallback needs all."""
    if _dce_jaxpr is not None:
        return _dce_jaxpr(jaxpr, used_outputs)
    kept = [var for var, used in zip(jaxpr.outvars, used_outputs, strict=True) if used]
    return jaxpr.replace(outvars=kept), [True] * len(jaxpr.invars)


def define_rules(
    primitive: Any, local: Function, portable: Function, batched: Function, attachment: Function
) -> bool:
    """Compile `primitive` as `local` for this process's CPU, and otherwise as `portable`.

    A local executable is pickled with `attachment(**settings)`, which is unpickled before it. The
    result says whether all that could be arranged.
    """
    if _mlir is None or _batchers is None or _executable is None:
        return False

    def lower(context: Any, *operands: Any, **settings: Any) -> Any:
        module = context.module_context
        is_local = not module.lowering_parameters.for_export and tuple(module.platforms) == ("cpu",)
        if is_local:
            module.add_keepalive(attachment(**settings))
            copyreg.pickle(_executable, _with_attachments_first)
        return _mlir.lower_fun(local if is_local else portable)(context, *operands, **settings)

    _mlir.register_lowering(primitive, lower)
    _batchers[primitive] = batched
    return True


def define_linear_rules(primitive: Any, transpose: Function, batched: Function) -> bool:
    """Make `primitive` linear, and compile it as its own implementation. The result says if that
    could be arranged."""
    if _ad is None or _mlir is None or _batchers is None:
        return False
    _ad.deflinear2(primitive, transpose)
    _mlir.register_lowering(primitive, _mlir.lower_fun(primitive.impl))
    _batchers[primitive] = batched
    return True


def _with_attachments_first(executable: Any) -> Any:
    """The usual pickle, in another order. XLA looks for foreign functions as it loads its code."""
    make, inputs, state, *rest = executable.__reduce_ex__(2)
    # A class with slots has a pair of states. Whatever else a later JAX does is left as it is.
    fields = state[1] if isinstance(state, tuple) else state
    if isinstance(fields, dict) and "keepalive" in fields:
        ordered = {"keepalive": None} | fields
        state = (state[0], ordered) if isinstance(state, tuple) else ordered
    return make, inputs, state, *rest


def _switch() -> str:
    value = os.environ.get("GNEP_JAX_TUNED", "")
    if value not in ("", "0", "1"):
        raise ValueError(f"GNEP_JAX_TUNED is {value!r}. Set it to 0 or 1, or leave it unset.")
    return value


def is_tuned() -> bool:
    return _switch() == "1" if _switch() else jaxlib.__version__ in TESTED


def has_one_kernel() -> bool:
    """Whether `one_kernel` may be used."""
    # This setting passes constants as inputs, out of the reach of `_witness`.
    hoists = getattr(jax.config, "jax_use_simplified_jaxpr_constants", False)
    exposed = hoists and jax.__version_info__ < (0, 12)
    return is_tuned() and not exposed and _set_xla_metadata is not None


def quick_options() -> dict[str, Any]:
    """Options that shorten compiling, if there are any."""
    return {} if _switch() == "0" else _quick_options()


@cache
def _quick_options() -> dict[str, Any]:
    process.refuse_if_forked()
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


def one_kernel(function: Function) -> Function:
    """Have XLA's CPU backend emit all of `function`, loops included, as one native function.

    Otherwise it dispatches some hundreds of tiny kernels at each Newton step, and for a small
    game that costs far more than the arithmetic.
    """
    kernel = _kernel(lambda *inputs: (function(*inputs), _witness(inputs)))
    return lambda *inputs: kernel(*inputs)[0]


def can_put_later() -> bool:
    """Whether `on_default_device` does what `jax.device_put` would do now."""
    return _put_on_devices is not None and jax.default_device.value is None


def on_default_device(array: Any) -> jax.Array:
    """`jax.device_put`, in a sixth of its time. A transformation around the caller is ignored."""
    array = np.asarray(array)
    kind, sharding, devices = _placement(array.shape, array.dtype)
    return _put_on_devices(kind, sharding, [array], devices, False)


@lru_cache(256)
def _placement(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any, list[Any]]:
    device = jax.local_devices()[0]
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    sharding = (make or jax.sharding.SingleDeviceSharding)(device)
    return jax.core.ShapedArray(shape, dtype), sharding, [device]


def _witness(inputs: Any) -> jax.Array:
    """A number that reads every input, for a kernel to return.

    XLA 0.10 aborts on a kernel with an input that nothing reads. Its own simplifications can
    remove the last reader, so dropping the inputs that are unused in the jaxpr is not enough.
    """
    firsts = [leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(inputs) if leaf.size]
    return sum(firsts, jnp.zeros(()))


def _kernel(function: Function) -> Function:
    def marked(*inputs: Any) -> Any:
        structure: Any
        leaves, structure = jax.tree.flatten(inputs)

        # An empty array cannot be read, so it is made inside the kernel.
        def body(filled: dict[int, Any]) -> Any:
            whole = [filled[k] if v.size else jnp.zeros_like(v) for k, v in enumerate(leaves)]
            return function(*structure.unflatten(whole))

        results = jax.jit(body)({k: leaf for k, leaf in enumerate(leaves) if leaf.size})
        return _set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return jax.jit(marked, compiler_options=_quick_options() | _SELF_CONTAINED)
