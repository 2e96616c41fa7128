"""Run under `jax.shard_map`, where an array's type says over which devices it varies.

A game is traced once, for arrays that do not vary, and JAX refuses to mix the two kinds. But each
device solves its own game, and reads nothing from the others. So the marks are taken off the
inputs and put on the results.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import jax

from gnep_jax._jaxpr.new_operations import identity_operation
from gnep_jax._jaxpr.traced import Kind, Traced
from gnep_jax._jaxpr.transformations import Tracer

Axes = frozenset[Hashable]
Function = Callable[..., Any]


def on_each_shard(function: Function) -> Function:
    """`function` of pytrees of arrays, which may vary over the devices of a `shard_map`."""

    def call(*inputs: Any) -> Any:
        if not (axes := _varying(inputs)):
            return function(*inputs)
        # Under `jit`, since JAX would otherwise act on the missing marks, and keep one shard.
        return jax.jit(partial(_unmarked_call, function, axes))(*inputs)

    return call


def closes_over_shards(function: Traced) -> bool:
    """Such a function holds JAX's own marks, whose derivatives would add up the shards."""
    return bool(_varying(function.constants))


def _unmarked_call(function: Function, axes: Axes, *inputs: Any) -> Any:
    def spread(leaf: Any) -> Any:
        """So that the derivative in an input that all devices share is summed over them."""
        missing = axes - _varying(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return _retyped(function(*_retyped(jax.tree.map(spread, inputs), frozenset())), axes)


def _varying(tree: Any) -> Axes:
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer))
    return frozenset().union(*(_axes(tracer.aval) for tracer in tracers))


def _axes(kind: Kind) -> Axes:
    return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())


def _retyped(tree: Any, axes: Axes) -> Any:
    def retyped(leaf: Any) -> Any:
        before = _varying(leaf)
        return leaf if before == axes else _retype().bind(leaf, before=before, after=axes)[0]

    return jax.tree.map(retyped, tree)


@cache
def _retype() -> Any:
    def kinds(kind: Kind, *, before: Axes, after: Axes) -> list[Kind]:
        whole = jax.sharding.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
        marks = kind.manual_axis_type.update(varying=after)
        return [kind.update(sharding=whole, manual_axis_type=marks)]

    def transposed(cotangents: list[Any], _: Any, *, before: Axes, after: Axes) -> list[Any]:
        return [_retyped(c, before) if hasattr(c, "dtype") else None for c in cotangents]

    def batched(_: Any, operands: Any, axes: Any, **settings: Axes) -> Any:
        return _retype().bind(*operands, **settings), axes

    return identity_operation("gnep_jax_retype", kinds, transposed, batched)
