"""Test whether a `stop_gradient` changes a function's derivative.

A price taker's does. One that guards against overflow or saves work does not: what would flow
through it cancels, as for the shift in a softmax, or a derivative rule ignores it, as for the
factors in a linear solve. So the function is differentiated at a few points, with the stop and
without it.

Equal derivatives prove nothing where no derivative reaches the stop, as for max(price, 0) at a
negative price. So the same is done to a *detuned* copy of the function, in which nothing cancels:
it has no derivative rules, and each operation scales its tangents by irregular factors. A stop is
inert if it changes the copy's derivative and not the function's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.traced import Kind, Traced, trace
from gnep_jax._jaxpr.transformations import eagerly
from gnep_jax._jaxpr.walk import (
    any_callee,
    interpret,
    operations,
    plain_callee,
    results_of,
    rewritten_settings,
)

Runner = Callable[[Callable[..., Any]], Callable[..., Any]]  # such as `jax.jit`

# The sizes of the first and of the later half of the inputs at each point: roughly x, and `args`.
_SIZES = ((1, 1), (0.1, 1), (1, 10), (10, 1), (-1, 1))
_MOST_PASSES = 1000  # of a `while_loop`, which need not end at a point that is made up
_ROUNDINGS = 64


class Effect(NamedTuple):
    """Whether a function was shown to keep its derivatives without some stops."""

    keeps_first: bool
    keeps_second: bool


def effect_of_stops(stopped: Traced, opened: Traced, runner: Runner) -> Effect:
    """`opened` is `stopped` without the stops in question."""
    unknown = Effect(False, False)
    # A callback must not see points that are made up.
    if stopped.has_effects or any("callback" in e.primitive.name for e in operations(stopped)):
        return unknown
    try:
        with eagerly(), np.errstate(all="ignore"):
            compare = partial(_comparison, stopped, opened, runner)
            size, change, rounding = compare(order=1, detuned=False)
            if np.any(change > np.maximum(np.sqrt(rounding) * size, 1e-3 * size.max())):
                return unknown  # the usual case, at a third of the cost
            detuned_size, flow, _ = compare(order=1, detuned=True)
            is_reached = flow > np.sqrt(rounding) * np.maximum(size, detuned_size)
            cancels = change <= rounding * np.maximum(size, flow)
            if not (is_reached & (size > 0)).any() or not cancels.all():
                return unknown
            size, change, _ = compare(order=2, detuned=False)
            return Effect(True, bool(np.all(change <= rounding * np.maximum(size, flow))))
    except Exception:  # without the stops, JAX cannot differentiate it
        return unknown


def _comparison(
    stopped: Traced, opened: Traced, runner: Runner, order: int, detuned: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """At each point the size of a directional derivative and of its change, or 0 for NaN.

    Last comes the relative error that rounding explains.
    """

    def both(inputs: list[Any], direction: dict[int, Any]) -> list[Any]:
        return [_derivative(f, order, detuned, inputs, direction) for f in (stopped, opened)]

    program, generator, rows = runner(both), np.random.default_rng(0), []
    kinds = stopped.inputs
    for sizes in _SIZES:
        inputs = [_sample(generator, v, sizes[2 * k > len(kinds)]) for k, v in enumerate(kinds)]
        direction = {
            k: _sample(generator, v, 1) * v for k, v in enumerate(inputs) if _is_float(kinds[k])
        }
        before, after = map(np.asarray, program(inputs, direction))
        is_finite = np.isfinite(before) & np.isfinite(after)
        rows.append([np.abs(v[is_finite]).max(initial=0) for v in (before, after - before)])
    size, change = np.array(rows, float).T
    return size, change, _ROUNDINGS * float(np.finfo(before.dtype).eps) ** 0.875


def _derivative(
    function: Traced, order: int, detuned: bool, inputs: list[Any], direction: dict[int, Any]
) -> Any:
    # A value that the function closes over may be traced by the caller's `grad` or `jit`.
    generator = np.random.default_rng(1)
    constants = [
        _sample(generator, c, 1) if isinstance(c, jax.core.Tracer) else c
        for c in function.constants
    ]

    def value(moved: dict[int, Any]) -> Any:
        given = (moved.get(k, v) for k, v in enumerate(inputs))
        return _run(function.reading(constants), detuned, *given)[0]

    def along(of: Callable[[Any], Any], moved: dict[int, Any]) -> Any:
        return jax.jvp(of, (moved,), (direction,))[1]

    slope = partial(along, value)
    return (slope if order == 1 else partial(along, slope))({k: inputs[k] for k in direction})


def _run(function: Traced, detuned: bool, *inputs: Any) -> list[Any]:
    generator = np.random.default_rng(2)

    def rewritten(inner: Traced) -> Traced:
        return trace(partial(_run, inner, detuned), *inner.inputs)

    def detune(value: Any) -> Any:
        if not _is_float(value):
            return value
        still = jax.lax.stop_gradient(value)
        scaled = still + _sample(generator, value, 2) * (value - still)
        return jnp.where(jnp.isfinite(still), scaled, value)

    def apply(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if eqn.primitive.name == "while":
            return _limited_loop(eqn, operands, detuned)
        is_control = eqn.primitive.name in ("scan", "cond")
        changes = rewritten_settings(eqn, rewritten) if is_control else {}
        results = results_of(eqn, operands, **changes)
        return list(map(detune, results)) if detuned else results

    return interpret(function, inputs, apply, callee=any_callee if detuned else plain_callee)


def _limited_loop(eqn: JaxprEqn, operands: list[Any], detuned: bool) -> list[Any]:
    test, body = (Traced.of(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first, second = np.cumsum([eqn.params["cond_nconsts"], eqn.params["body_nconsts"]])

    def goes_on(carry: tuple[Any, list[Any]]) -> Any:
        return jnp.any(test(*operands[:first], *carry[1])[0]) & (carry[0] < _MOST_PASSES)

    def advance(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        return carry[0] + 1, _run(body, detuned, *operands[first:second], *carry[1])

    return jax.lax.while_loop(goes_on, advance, (np.int32(0), operands[second:]))[1]


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, np.floating)


def _sample(generator: np.random.Generator, kind: Kind, size: float) -> np.ndarray:
    """Irregular floats between 0.2 and 0.8 times `size`. An index or a flag is 0."""
    values = size * generator.uniform(0.2, 0.8, kind.shape) * _is_float(kind)
    return np.asarray(values, kind.dtype)
