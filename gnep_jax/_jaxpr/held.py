"""Values that a player takes as given, such as a price under `jax.lax.stop_gradient`.

Such a value stands still while the player weighs a move, so it drops out of the first-order
condition. It still varies with `x`, so it stays in the Jacobian of that condition. JAX's own
operation would cut both. It is therefore replaced by a mark, which changes no derivative, and a
marked function is evaluated at two points: the player's move, and the point that the marks read.

A `stop_gradient` that is a numerical device takes nothing as given. `authors.py` knows those of
JAX and its usual libraries, and `inert.py` finds any other by its lack of effect.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.authors import call_site, is_written_by_library, own_stop
from gnep_jax._jaxpr.inert import Runner, effect_of_stops
from gnep_jax._jaxpr.traced import Traced, trace
from gnep_jax._jaxpr.walk import (
    inner_functions,
    interpret,
    operations,
    pruned,
    results_of,
    rewritten_settings,
)

_MARK = "gnep_jax.held"

# By its number, what takes the place of a stop. None leaves it.
_Substitutes = dict[int, Callable[[Array], Array] | None]


def held(value: Array) -> Array:
    """Mark a value as one that its player takes as given."""
    return checkpoint_name(value, _MARK)


def holds(function: Traced) -> bool:
    return any(map(_is_mark, _operations(function)))


def cuts_derivative(function: Traced) -> bool:
    """Whether a user's `stop_gradient` is left, which `with_marks` could not replace."""
    return any(map(_is_stop, _operations(function)))


def with_marks(function: Traced, runner: Runner) -> Traced:
    """`function`, with a mark in the place of each `stop_gradient` that takes a value as given.

    The others leave the model as it would be without them. `runner` evaluates their tests.
    """
    stops = list(filter(_is_stop, _operations(function)))
    if not stops:
        return function

    def changed(substitutes: _Substitutes) -> Traced:
        numbers = count()

        def change(eqn: JaxprEqn) -> JaxprEqn:
            substitute = substitutes.get(next(numbers))
            return eqn if substitute is None else _replaced(substitute, eqn)

        return _rewritten(_is_stop, change, function)

    def if_inert(group: list[int]) -> _Substitutes:
        """Substitutes for a group of stops that changes no first derivative, or else none."""
        opened = changed(dict.fromkeys(group, _passed))
        effect = effect_of_stops(function, opened, runner)
        if not effect.keeps_first:
            return {}
        if effect.keeps_second:
            return dict.fromkeys(group, own_stop)
        # The envelope theorem, say, spares only the first derivative.
        return dict.fromkeys(group, _passed if _is_differentiable(opened, reverse=True) else None)

    sites: dict[Hashable, list[int]] = {}
    for number, eqn in enumerate(stops):
        sites.setdefault(call_site(eqn), []).append(number)
    chosen = {k: v for group in sites.values() for k, v in if_inert(group).items()}
    rest = [number for number in range(len(stops)) if number not in chosen]
    if sum(group[0] in rest for group in sites.values()) > 1:
        chosen |= if_inert(rest)  # they may cancel one another
    if cut := [number for number, substitute in chosen.items() if substitute is None]:
        return _cut_at_inputs(changed(dict.fromkeys(cut, held)), runner)

    if _is_differentiable(whole := changed(dict.fromkeys(rest, held) | chosen)):
        return whole
    # Some shield what has no derivative, such as a callback, and must stay.
    for number in rest:
        if _is_differentiable(changed({number: held} | chosen)):
            chosen.setdefault(number, held)
    return changed(chosen)


def _cut_at_inputs(marked: Traced, runner: Runner) -> Traced:
    """`marked`, with the marks reading a copy of the inputs that has no derivative.

    A stop after a `while_loop` would do the same, but JAX 0.10 cannot differentiate that twice.
    """
    split = at_two_points(marked, slice(None))

    def twice(*inputs: Any) -> list[Any]:
        return split(*marked.constants, *inputs)

    rest = with_marks(trace(twice, *marked.inputs, *marked.inputs), runner)
    return trace(lambda *inputs: rest(*inputs, *jax.lax.stop_gradient(inputs)), *marked.inputs)


def _passed(value: Array) -> Array:
    return checkpoint_name(value, "gnep_jax.passed")


class _Pair(NamedTuple):
    """A value that differs between the two points."""

    still: Any
    moved: Any


def at_two_points(function: Traced, variables: slice) -> Traced:
    """A function of `function`'s constants, its inputs, and the `variables` that the marks read."""

    def run(constants: list[Any], inputs: list[Any], still: list[Any]) -> list[Any]:
        inputs[variables] = map(_Pair, still, inputs[variables])
        return [_at(1, value) for value in interpret(function.reading(constants), inputs, _apply)]

    constants = [variable.aval for variable in function.jaxpr.constvars]
    # Most operations are needed at only one of the points.
    return pruned(trace(run, constants, function.inputs, function.inputs[variables]))


def _at(point: int, value: Any) -> Any:
    return value[point] if isinstance(value, _Pair) else value


def _apply(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    if _is_mark(eqn):
        return [_at(0, operands[0])]
    if not any(isinstance(operand, _Pair) for operand in operands):
        return results_of(eqn, operands)
    if not _holds_inside(eqn):
        still, moved = (results_of(eqn, [_at(point, v) for v in operands]) for point in (0, 1))
        return list(map(_Pair, still, moved))

    # A loop or a branch runs both points as the lanes of a `vmap`, which JAX carries inside it.
    reads_first = partial(_rewritten, _is_mark, partial(_replaced, _first_lane))
    apply = partial(results_of, eqn, **rewritten_settings(eqn, reads_first))
    axes = [0 if isinstance(value, _Pair) else None for value in operands]
    lanes = [jnp.stack(value) if isinstance(value, _Pair) else value for value in operands]
    # A value that is the same in both lanes never meets the rule of `_first_lane`.
    both = _rewritten(
        _is_first_lane, partial(_replaced, held), trace(jax.vmap(apply, (axes,)), lanes)
    )
    return [_Pair(v[0], v[1]) for v in both(*lanes)]


@custom_vmap
def _first_lane(value: Array) -> Array:
    return held(value)


@_first_lane.def_vmap
def _(size: int, is_batched: Sequence[bool], value: Array) -> tuple[Array, bool]:
    return value[0] if is_batched[0] else value, False


def _is_first_lane(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "custom_vmap_call" and _holds_inside(eqn)


def _replaced(function: Callable[[Array], Array], eqn: JaxprEqn) -> JaxprEqn:
    """An operation on one value, made the single one that `function` traces to."""
    (new,) = trace(function, eqn.invars[0].aval).jaxpr.eqns
    return eqn.replace(primitive=new.primitive, params=new.params, source_info=new.source_info)


def _is_mark(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "name" and eqn.params["name"] == _MARK


def _is_stop(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "stop_gradient" and not is_written_by_library(eqn)


def _is_transparent(eqn: JaxprEqn) -> bool:
    """Whether its derivative is that of the operations inside it, and not a rule's."""
    return eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call")


def _operations(function: Traced) -> Iterator[JaxprEqn]:
    return operations(function, _is_transparent)


def _holds_inside(eqn: JaxprEqn) -> bool:
    return _is_transparent(eqn) and any(map(holds, inner_functions(eqn)))


def _rewritten(
    is_wanted: Callable[[JaxprEqn], bool], change: Callable[[JaxprEqn], JaxprEqn], function: Traced
) -> Traced:
    """`function` with the wanted operations changed."""
    if not any(map(is_wanted, _operations(function))):
        return function

    def visit(eqn: JaxprEqn) -> JaxprEqn:
        if is_wanted(eqn):
            return change(eqn)
        if not _is_transparent(eqn):
            return eqn
        return eqn.replace(params=rewritten_settings(eqn, partial(_rewritten, is_wanted, change)))

    return function.edited(eqns=list(map(visit, function.jaxpr.eqns)))


def _is_differentiable(function: Traced, reverse: bool = False) -> bool:
    def push(*inputs: Any) -> Any:
        floats = {k: v for k, v in enumerate(inputs) if jnp.issubdtype(v.dtype, np.floating)}

        def run(moved: dict[int, Any]) -> Any:
            return function(*(moved.get(k, value) for k, value in enumerate(inputs)))

        if reverse:
            results, pull_back = jax.vjp(run, floats)
            return pull_back(results)
        return jax.jvp(run, (floats,), (floats,))

    try:
        trace(push, *function.inputs)
    except Exception:
        return False
    return True
