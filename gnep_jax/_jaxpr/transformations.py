"""Whether `jit`, `vmap` or `grad` is at work around the caller, and how to step outside them."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import jax

from gnep_jax._jaxpr.probes import Probe, internal

Tracer = jax.core.Tracer

_eval_context = internal("jax.core", "eval_context")
_trace_state = internal("jax.extend.core", "get_opaque_trace_state")
_unvmap_any = internal("equinox.internal", "unvmap_any")
_outside: Any = None  # what `_trace_state` gives outside any transformation


def is_traced(tree: Any) -> bool:
    for leaf in jax.tree.leaves(tree):  # noqa: SIM110, since a generator takes twice as long
        if isinstance(leaf, Tracer):
            return True
    return False


def is_staged() -> bool:
    """Whether the caller is being traced into a program, as by `jit`. Then constants are too."""
    return isinstance(jax.device_put(0), Tracer)


def is_eager(*inputs: Any) -> bool:
    """Whether no transformation sees the caller's work on `inputs`."""
    if _reads_trace_state:
        return _trace_state() == _outside
    return not is_traced(inputs) and not is_staged()


def is_known(*inputs: Any) -> bool:
    """Whether `inputs` are values that `eagerly` can compute with."""
    return bool(_reads_trace_state) and not is_traced(inputs)


def eagerly() -> AbstractContextManager[Any]:
    """A block that no transformation around it sees."""
    return _eval_context() if _reads_trace_state else jax.ensure_compile_time_eval()


def unvmap_any(condition: Any) -> Any:
    """Whether `condition` holds in any lane of a `vmap`, or failing that in the caller's own."""
    return _unvmap_any(condition) if _joins_lanes else condition


def _tells_inside_from_outside() -> bool:
    global _outside
    with _eval_context():
        _outside = _trace_state()
    seen = []

    def look(lane: Any) -> None:
        seen.append(_trace_state() == _outside)
        with _eval_context():
            seen.append(_trace_state() == _outside and not is_staged())

    with _eval_context():
        jax.vmap(look, axis_size=1)(None)
    return seen == [False, True]


def _gives_one_flag() -> bool:
    lanes = jax.ShapeDtypeStruct((2,), bool)
    return jax.eval_shape(jax.vmap(_unvmap_any, out_axes=None), lanes).shape == ()


_reads_trace_state = Probe(
    "Reading JAX's current trace",
    _tells_inside_from_outside,
    "Each solve takes a little longer, and a derivative compiles the solver.",
)
_joins_lanes = Probe(
    "Skipping branches under vmap", _gives_one_flag, "Solves under vmap do more work."
)
