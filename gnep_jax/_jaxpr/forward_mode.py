"""Give `custom_vjp` functions the forward derivative that JAX denies them.

A Newton step differentiates a gradient in forward mode. A backward rule is linear in its
cotangent, so its transpose is the forward rule.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.traced import Kind, Traced, trace, trace_with_results
from gnep_jax._jaxpr.transformations import eagerly
from gnep_jax._jaxpr.walk import (
    bind,
    interpret,
    operand_kinds,
    operations,
    results_of,
    rewritten_settings,
)

# A linear rule scales exactly by a power of 2. These are beyond any threshold of clipping.
_SCALES = (1.0, -(2.0**50), 2.0**-50)


class NoForwardModeError(Exception):
    """JAX cannot differentiate a `custom_vjp` function twice."""


def with_forward_mode(function: Traced, variables: int) -> Traced:
    """`function`, twice differentiable in the floats among its first `variables` inputs."""
    if not (rules := _custom_vjps(function)):
        return function
    # A rule that is not linear, or cannot be transposed, may still bear forward mode as it is.
    for converts in (True, False):
        try:
            candidate = _converted(function) if converts else function
            _trace_hessian(candidate, variables)
            if converts and not all(map(_is_linear, rules)):
                raise ValueError("its backward rule is not linear in the cotangent")
        except Exception as error:
            cause = error
        else:
            return candidate
    raise NoForwardModeError from cause


def _custom_vjps(function: Traced) -> list[JaxprEqn]:
    return [eqn for eqn in operations(function) if eqn.primitive.name == "custom_vjp_call"]


def _converted(function: Traced) -> Traced:
    """`function` with each rule turned around."""
    if not _custom_vjps(function):
        return function
    return trace(partial(_run, function), *function.inputs)


def _run(function: Traced, *inputs: Any) -> list[Any]:
    return interpret(function, inputs, _apply)


def _apply(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    if eqn.primitive.name == "custom_vjp_call":
        return _with_jvp(partial(bind, eqn))(*operands)
    return results_of(eqn, operands, **rewritten_settings(eqn, _converted))


def _is_linear(eqn: JaxprEqn) -> bool:
    """Whether a backward rule scales with its cotangent, at a sample point.

    If the function has no value there, JAX must be able to transpose the rule as it is written.
    """

    def pull_back(inputs: list[Any]) -> tuple[Callable[..., Any], dict[int, Any]]:
        first = eqn.params["num_consts"]
        moving = {k: v for k, v in enumerate(inputs) if k >= first and _is_float(v)}
        results, pull = jax.vjp(partial(_at, partial(bind, eqn), inputs), moving)
        floats = {k: _sample(v) for k, v in enumerate(results) if _is_float(v)}
        return partial(_at, lambda *all: pull(list(all)), list(map(_zero_tangent, results))), floats

    def slopes(inputs: list[Any]) -> list[Any]:
        pull, floats = pull_back(inputs)
        pulled = [jax.tree.leaves(pull({k: s * v for k, v in floats.items()})) for s in _SCALES]
        return [
            jnp.stack([leaf / s for leaf, s in zip(same, _SCALES, strict=True)])
            for same in zip(*pulled, strict=True)
        ]

    def transposed(inputs: list[Any]) -> Any:
        pull, floats = pull_back(inputs)
        return jax.linear_transpose(pull, floats)(pull(floats))

    with suppress(Exception), eagerly():
        found = jax.device_get(jax.jit(slopes)(list(map(_sample, operand_kinds(eqn)))))
        if all(np.isfinite(table).all() for table in found):
            return all(np.allclose(table, table[0], 1e-4, 0) for table in found)
    trace(transposed, operand_kinds(eqn))
    return True


def _sample(kind: Kind) -> np.ndarray:
    """Irregular numbers between 0 and 1, where most functions have a value."""
    return np.random.default_rng(0).uniform(0.2, 0.8, kind.shape).astype(kind.dtype)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _with_jvp(function: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))

    def push(inputs: Sequence[Any], moves: dict[int, Any]) -> list[Any]:
        results, pull_back = jax.vjp(partial(_at, function, inputs), {k: inputs[k] for k in moves})
        zeros = list(map(_zero_tangent, results))
        # The slope is taken at 1, since a rule may treat a cotangent of 0 apart.
        floats = {k: jnp.ones_like(v) for k, v in enumerate(results) if _is_float(v)}
        transpose = jax.vjp(partial(_at, lambda *all: pull_back(list(all)), zeros), floats)[1]
        return transpose((moves,))[0]

    def rule(inputs: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moves = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        # The user's rule often calls the function itself, so it is converted in turn.
        pushed, shape = trace_with_results(push, inputs, moves)
        changes = dict(zip(shape, _run(pushed, *jax.tree.leaves((inputs, moves))), strict=True))
        results = wrapped(*inputs)
        return results, [
            changes[k] if k in changes else _zero_tangent(v) for k, v in enumerate(results)
        ]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _at(function: Callable[..., Any], inputs: Sequence[Any], changed: dict[int, Any]) -> Any:
    return function(*(changed.get(k, value) for k, value in enumerate(inputs)))


def _zero_tangent(value: Any) -> Any:
    if _is_float(value):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)


def _trace_hessian(function: Traced, variables: int) -> None:
    def run(*inputs: Any) -> Any:
        return function(*inputs)[0].sum()

    def curvature(*inputs: Any) -> Any:
        x = {k: v for k, v in enumerate(inputs[:variables]) if v.dtype.kind == "f"}
        gradient = jax.grad(partial(_at, run, inputs))
        # JAX refuses forward mode only when it is batched or compiled.
        moves = {k: v[None] for k, v in x.items()}
        return jax.vmap(lambda move: jax.jvp(gradient, (x,), (move,)))(moves)

    trace(curvature, *function.inputs)
