"""The one place that decides whether a back end may run a function, and gives way if it cannot.

A back end is used only once it has run a sample correctly on the installed JAX. What it refuses,
or fails on, is left to `jax.jit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from gnep_jax._backends.graph.graph import UnsupportedError
from gnep_jax._backends.llvm.assembly import UnsuitableError
from gnep_jax._backends.llvm.custom_call import CustomCall
from gnep_jax._backends.llvm.handler import require_known_interface
from gnep_jax._backends.llvm.routine import Routine
from gnep_jax._backends.numpy.program import NotWorthItError, Program, report_fault
from gnep_jax._backends.sparse.links import TooDense
from gnep_jax._jaxpr.probes import TunedPath, log, tuning
from gnep_jax._jaxpr.traced import Traced, trace
from gnep_jax._jaxpr.transformations import eagerly

Built = TypeVar("Built")

_SAMPLE = np.array([1, 2, 4], np.float32)


def is_tuned() -> bool:
    """False if the user has asked for plain `jax.jit` everywhere."""
    return tuning() is not False


def interpreter(function: Traced, fixed: int = 0, most_numbers: float = math.inf) -> Program | None:
    """`function` in NumPy, or None. The arguments are those of `Program`."""
    try:
        return Program(function, fixed, most_numbers) if interprets else None
    except NotWorthItError:
        return None
    except Exception:
        report_fault()
        return None


def native_code(function: Traced) -> Routine | None:
    """`function` as machine code, or None."""
    try:
        return Routine(function) if compiles_natively else None
    except UnsuitableError as error:
        log.info("A function is left to XLA, since %s.", error)
    except Exception:
        report_fault()
    return None


def from_a_graph(build: Callable[..., Built], *inputs: Any) -> Built | None:
    """`build(*inputs)`, which turns a function into a graph of scalars, or None."""
    try:
        return build(*inputs) if interprets else None
    except UnsupportedError as error:
        log.info("A sparse Jacobian is found by coloured products, since %s.", error)
    except (TooDense, MemoryError):
        raise
    except Exception:
        report_fault()
    return None


def under_jit(routine: Routine, function: Traced) -> CustomCall | None:
    """`routine`, which was compiled from `function`, as an operation of JAX, or None."""
    try:
        return CustomCall(routine, function) if _xla_calls_native_code else None
    except UnsuitableError as error:
        log.info("A function under jit is left to XLA, since %s.", error)
        return None


def may_call_native_code() -> bool:
    """From a program that is traced now. XLA could not split such a call among several devices."""
    is_alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    return is_alone and bool(compiles_natively and _xla_calls_native_code)


def _sample(x: Any) -> list[Any]:
    """The operations whose operands a back end must know the order of: loops and branches."""
    first = lax.index_in_dim(x, 0, keepdims=False)
    total, sums = lax.scan(lambda s, v: (lax.add(s, lax.mul(first, v)), s), first, x, reverse=True)
    count = lax.while_loop(lambda k: lax.lt(k, total), lambda k: lax.add(k, first), first)
    return [sums, lax.cond(lax.lt(first, count), lax.neg, lambda k: k, count)]


def _runs_sample(build: Callable[[Traced], Callable[[np.ndarray], Any]]) -> bool:
    with eagerly():
        sums, count = build(trace(_sample, _SAMPLE))(_SAMPLE)
    return np.asarray(sums).tolist() == [7, 5, 1] and np.asarray(count).tolist() == -8


def _directly(function: Traced) -> Callable[[np.ndarray], Any]:
    return lambda x: Routine(function).one([x])


def _in_a_batch_under_jit(function: Traced) -> Callable[[np.ndarray], Any]:
    if not tuning():
        require_known_interface()
    call = CustomCall(Routine(function), function)
    batch = jax.jit(jax.vmap(lambda x: call([x])))
    return lambda x: [table[-1] for table in jax.device_get(batch(np.stack([2 * x, x])))]


interprets = TunedPath(
    "The NumPy interpreter",
    lambda: _runs_sample(Program),
    "A game's first solve waits for XLA to compile its derivatives.",
)
compiles_natively = TunedPath(
    "Native code",
    lambda: _runs_sample(_directly),
    "Repeated solves and batches of a small game take about ten times as long.",
)
_xla_calls_native_code = TunedPath(
    "Native code under jit",
    lambda: _runs_sample(_in_a_batch_under_jit),
    "Small games under jit or vmap take about ten times as long.",
)
