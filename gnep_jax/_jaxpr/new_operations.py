"""Teach JAX an operation of this package's own."""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from typing import Any

from jax.extend.core import Primitive

from gnep_jax._jaxpr.probes import internal

Function = Callable[..., Any]

_ad = internal("jax.interpreters", "ad")
_batchers = internal("jax.interpreters.batching", "fancy_primitive_batchers")
_executable = internal("jax._src.interpreters.pxla", "UnloadedMeshExecutable")
_mlir = internal("jax.interpreters", "mlir")


def linear_operation(
    name: str, apply: Function, kinds: Function, transposed: Function, batched: Function
) -> Primitive:
    """A linear function from arrays to a list of arrays. It is compiled as `apply` is written."""
    primitive = _operation(name, apply, kinds, batched)
    _ad.deflinear2(primitive, transposed)
    _mlir.register_lowering(primitive, _mlir.lower_fun(apply))
    return primitive


def identity_operation(
    name: str, kinds: Function, transposed: Function, batched: Function
) -> Primitive:
    """It changes the types of its operands to `kinds`, and compiles to nothing."""
    primitive = _operation(name, lambda *operands, **_: operands, kinds, batched)
    _ad.deflinear2(primitive, transposed)
    _mlir.register_lowering(primitive, lambda context, *operands, **_: operands)
    return primitive


def foreign_operation(
    name: str,
    local: Function,
    portable: Function,
    kinds: Function,
    batched: Function,
    attachment: Function,
) -> Primitive:
    """It is compiled as `local` for this process's CPU, and otherwise as `portable`.

    A local executable is pickled with `attachment(**settings)`, which is unpickled before it.
    """

    def lower(context: Any, *operands: Any, **settings: Any) -> Any:
        module = context.module_context
        is_local = not module.lowering_parameters.for_export and tuple(module.platforms) == ("cpu",)
        if is_local:
            module.add_keepalive(attachment(**settings))
            copyreg.pickle(_executable, _with_attachments_first)
        return _mlir.lower_fun(local if is_local else portable)(context, *operands, **settings)

    primitive = _operation(name, local, kinds, batched)
    _mlir.register_lowering(primitive, lower)
    return primitive


def _operation(name: str, apply: Function, kinds: Function, batched: Function) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(apply)
    primitive.def_abstract_eval(kinds)
    _batchers[primitive] = batched
    return primitive


def _with_attachments_first(executable: Any) -> Any:
    """The usual pickle, in another order. XLA looks for foreign functions as it loads its code."""
    make, inputs, state, *rest = executable.__reduce_ex__(2)
    # A class with slots has a pair of states. Whatever else a later JAX does is left as it is.
    fields = state[1] if isinstance(state, tuple) else state
    if isinstance(fields, dict) and "keepalive" in fields:
        ordered = {"keepalive": None} | fields
        state = (state[0], ordered) if isinstance(state, tuple) else ordered
    return make, inputs, state, *rest
