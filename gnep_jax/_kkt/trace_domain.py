"""Trace a player's domain: its parameters, and the methods that a user wrote."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from gnep_jax._common.arrays import as_floats, namespace
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.recorder import Recorder
from gnep_jax._kkt.traced_game import Program, TracedDomain
from gnep_jax._model.domain import AbstractDomain
from gnep_jax._model.entry import Entry
from gnep_jax._model.sets import Box, fit, fit_rows
from gnep_jax._model.signatures import ModelError

_METHODS = {
    "project": ("own",),
    "sample": ("unit", "radius"),
    "normal_cone": ("own", "distance"),
}


class _Everywhere(Box):
    """The domain of a player who has none."""

    def _shapes(self, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
        return {}

    def _is_valid(self) -> Any:
        return np.True_


def trace_domain(recorder: Recorder, entry: Entry, domain: AbstractDomain | None) -> TracedDomain:
    domain = _Everywhere() if domain is None else domain
    tables: dict[str, Any] = {
        name: _table(recorder, entry, getattr(domain, name), shape, name)
        for name, shape in domain._shapes(entry.shape).items()
    }
    methods = {
        name: _method(recorder, entry, domain, name)
        for name in _METHODS
        if not hasattr(getattr(type(domain), name), "is_stackable")
    }
    return TracedDomain(domain, tables, methods)


def _table(
    recorder: Recorder, entry: Entry, value: Any, shape: tuple[int, ...], name: str
) -> Program | np.ndarray:
    """A parameter with one row for each member: an array, or a program if it varies."""
    what = f"The `{name}` in the domain of {entry.who}"

    def table(given: Any) -> Any:
        array = as_floats(given, what)
        if entry.sizes and name in ("lower", "upper"):
            array = namespace(array).broadcast_to(fit_rows(array, entry, what), entry.full_shape)
            return entry.table(array.ravel())
        array = array.reshape(fit(array, entry.count, shape, what))
        full = namespace(array).broadcast_to(array, (*entry.lead, *shape))
        return full.reshape(entry.members, -1)

    if not (callable(value) or is_traced(value)):
        return recorder.constant(np.array(table(value)), what)
    function = value if callable(value) else lambda: value
    return recorder.record(function, (), what, [], lambda extra: table(function(*extra)))


def _method(recorder: Recorder, entry: Entry, domain: AbstractDomain, name: str) -> Program:
    """A method as a program of one member's parameters and then its own inputs, all flat."""
    noun = "projection" if name == "project" else f"`{name}` in the domain"
    what, parameters = f"The {noun} of {entry.who}", domain._shapes(entry.shape)
    own = [() if key == "distance" else entry.shape for key in _METHODS[name]]
    shapes = [*parameters.values(), *own]
    inputs = [recorder.floats((int(np.prod(shape)),)) for shape in shapes]
    is_cone = name == "normal_cone"
    if is_cone:
        inputs[-1] = recorder.floats(())

    def call(extra: tuple[Any, ...], *flat: Array) -> Array:
        values = [value.reshape(shape) for value, shape in zip(flat, shapes, strict=True)]
        member = domain._with(dict(zip(parameters, values, strict=False)))
        result = getattr(member, name)(*values[len(parameters) :], *extra)
        got = np.shape(result)
        if is_cone and (not got or got[1:] != entry.shape):
            raise ModelError(f"{what} returns shape {got}. Stack vectors of shape {entry.shape}.")
        if not is_cone and got != entry.shape:
            raise ModelError(f"{what} returns shape {got}, not {entry.shape}.")
        result = recorder.real(result, what)
        return result.reshape(got[0], entry.width) if is_cone else result.ravel()

    return recorder.record(getattr(domain, name), _METHODS[name], what, inputs, call)
