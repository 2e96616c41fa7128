"""Walk through a traced function. Every analysis and every back end is a rule for `interpret`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal
from jax.extend.source_info_util import user_context
from jax.sharding import NamedSharding

from gnep_jax._jaxpr.primitives import CALLS_WITH_RULES, PLAIN_CALLS
from gnep_jax._jaxpr.probes import internal
from gnep_jax._jaxpr.traced import JAXPR_TYPES, Kind, Traced, trace

Call = tuple[Traced, list[Any]]  # a function and its inputs
Callee = Callable[[JaxprEqn, list[Any]], Call | None]


def plain_callee(eqn: JaxprEqn, operands: list[Any]) -> Call | None:
    """What an operation calls, if that has the same values and the same derivatives."""
    name = eqn.primitive.name
    if (setting := PLAIN_CALLS.get(name)) in eqn.params:
        return Traced.of(eqn.params[setting]), operands
    # An operation of `jax.experimental.sparse` is written in gathers and scatters.
    if (module := name.partition("_")[0]) in ("bcoo", "bcsr", "coo", "csr"):
        written = internal(f"jax.experimental.sparse.{module}", f"_{name}_impl")
        return _expanded(written, eqn, operands)
    return None


def any_callee(eqn: JaxprEqn, operands: list[Any]) -> Call | None:
    """What an operation calls, for those who need only its values."""
    name = eqn.primitive.name
    if (setting := CALLS_WITH_RULES.get(name)) in eqn.params:
        return Traced.of(eqn.params[setting]), operands
    if name == "call_hi_primitive":  # a compound operation, such as `searchsorted`
        return _expanded(getattr(eqn.primitive, "to_lojax", None), eqn, operands)
    if name == "custom_linear_solve":
        counts = eqn.params["const_lengths"]
        own = operands[counts.matvec + counts.vecmat :][: counts.solve]
        return Traced.of(eqn.params["jaxprs"].solve), own + operands[sum(counts) :]
    return plain_callee(eqn, operands)


def _expanded(written: Any, eqn: JaxprEqn, operands: list[Any]) -> Call | None:
    try:
        return trace(partial(written, **eqn.params), *operand_kinds(eqn)), operands
    except Exception:  # JAX has changed it, so the operation stays whole
        return None


def interpret(
    function: Traced,
    inputs: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Kind], Any] = lambda value, kind: value,
    callee: Callee = plain_callee,
) -> list[Any]:
    """The outputs of `function`, where `apply(eqn, operands)` gives each operation's results.

    A number in the function stands as `constant` of it. What `callee` finds is walked through in
    the place of the operation that calls it.
    """
    jaxpr = function.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, function.constants, strict=True):
        values[variable] = constant(value, variable.aval)

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        call = callee(eqn, operands)
        results = interpret(*call, apply, constant, callee) if call else apply(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(eqn: JaxprEqn, *operands: Any, **changes: Any) -> Any:
    """Apply an operation as JAX would, with some of its settings changed."""
    with user_context(eqn.source_info.traceback), eqn.ctx.manager:
        return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changes))


def results_of(eqn: JaxprEqn, operands: Sequence[Any], **changes: Any) -> Sequence[Any]:
    """As `bind`, but a list even if there is one result."""
    results = bind(eqn, *operands, **changes)
    return results if eqn.primitive.multiple_results else [results]


def tangents_of(eqn: JaxprEqn, operands: Sequence[Any], tangents: dict[int, Any]) -> Any:
    """The change of an operation's results, for changes of the operands at some positions."""

    def function(moved: dict[int, Any]) -> Any:
        return bind(eqn, *(moved.get(k, operand) for k, operand in enumerate(operands)))

    return jax.jvp(function, ({k: operands[k] for k in tangents},), (tangents,))[1]


def operand_kinds(eqn: JaxprEqn) -> list[Kind]:
    return [atom.aval for atom in eqn.invars]


def result_kinds(eqn: JaxprEqn) -> list[Kind]:
    return [variable.aval for variable in eqn.outvars]


def settings(eqn: JaxprEqn) -> dict[str, Any]:
    """Those that say something. A sharding over no devices does not."""
    return {
        name: value
        for name, value in eqn.params.items()
        if value is not None and not (isinstance(value, NamedSharding) and value.mesh.empty)
    }


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs each pass gets whole, and how many of those it carries."""

    def unstacked(outer: Sequence[Kind], inner: Sequence[Kind]) -> int:
        return sum(a.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    body = Traced.of(eqn.params["jaxpr"])
    return unstacked(operand_kinds(eqn), body.inputs), unstacked(result_kinds(eqn), body.outputs)


def inner_functions(eqn: JaxprEqn) -> Iterator[Traced]:
    """Those in an operation's settings: a call's function, a loop's body, or the branches."""
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, JAXPR_TYPES):
                yield Traced.of(item)


def operations(
    function: Traced, enters: Callable[[JaxprEqn], bool] = lambda eqn: True
) -> Iterator[JaxprEqn]:
    """Each operation, and then those inside it if the walk `enters` it."""
    for eqn in function.jaxpr.eqns:
        yield eqn
        if enters(eqn):
            for inner in inner_functions(eqn):
                yield from operations(inner, enters)


def rewritten_settings(eqn: JaxprEqn, rewrite: Callable[[Traced], Traced]) -> dict[str, Any]:
    """An operation's settings, with `rewrite` of each function. That may return it unchanged."""

    def changed(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(changed, value))
        if not isinstance(value, JAXPR_TYPES):
            return value
        new = rewrite(old := Traced.of(value))
        return value if new is old else new.like(value)  # JAX's caches know the old by identity

    return {name: changed(value) for name, value in eqn.params.items()}


def pruned(function: Traced) -> Traced:
    """Without the operations that no output needs."""
    needed, kept = set(map(id, function.jaxpr.outvars)), []
    for eqn in reversed(function.jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            kept.append(eqn)
    return function.edited(eqns=kept[::-1])


def widest(function: Traced) -> int:
    """The size of the largest array that a function computes."""
    kinds = (kind for eqn in operations(function) for kind in result_kinds(eqn))
    return max([1, *(math.prod(getattr(kind, "shape", ())) for kind in kinds)])
