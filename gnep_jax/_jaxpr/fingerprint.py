"""What identifies traced code. Two functions with equal fingerprints compute the same."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Hashable, Mapping
from enum import Enum
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.traced import JAXPR_TYPES, Kind, Traced, trace
from gnep_jax._jaxpr.transformations import Tracer
from gnep_jax._jaxpr.walk import interpret, operand_kinds, tangents_of


class Fingerprint(NamedTuple):
    """Printing a jaxpr would not do: that leaves out constants, and puts in memory addresses."""

    digest: str  # of the operations and numbers: the same in any process with the same JAX
    objects: tuple[Hashable, ...]  # all else, such as callbacks, which only one process can compare


def fingerprint(value: Any, derivatives: int = 0) -> Fingerprint:
    """Of a `Traced` function, or of containers with such functions, arrays and plain data.

    A `custom_jvp` rule is a Python function. It counts by what so many `derivatives` trace to.
    """
    reader = _Reader()
    reader.read(value, derivatives)
    digest = hashlib.sha256("\n".join(reader.lines).encode(errors="backslashreplace"))
    return Fingerprint(digest.hexdigest(), tuple(reader.objects))


def plain_data(array: Any) -> np.ndarray:
    """An array in NumPy. A random key becomes its bits."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return np.asarray(array)


class _Reader:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.objects: list[Any] = []

    def read(self, value: Any, derivatives: int = 0) -> None:
        if value is None or isinstance(value, str | int | float | complex | Enum | np.dtype):
            self.lines.append(repr(value))
        elif isinstance(value, tuple | list):
            self.lines.append(f"{type(value).__name__} of {len(value)}")
            for item in value:
                self.read(item, derivatives)
        elif isinstance(value, Mapping):
            self.read(sorted(value.items(), key=lambda item: str(item[0])), derivatives)
        elif isinstance(value, Traced):
            self._function(value, derivatives)
        elif isinstance(value, JAXPR_TYPES):
            self._function(Traced.of(value), derivatives)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._array(value)
        else:
            self._object(value, derivatives)

    def _array(self, value: Any) -> None:
        if isinstance(value, Tracer) or value.dtype == object:
            self._unique("unknown")
        else:
            content = hashlib.sha256(plain_data(value).tobytes()).hexdigest()
            self.lines.append(f"{value.dtype.name}{value.shape} {content}")

    def _object(self, value: Any, derivatives: int) -> None:
        self.lines.append(type(value).__name__)
        try:
            hash(value)
        except TypeError:
            if dataclasses.is_dataclass(value):
                self.objects.append(type(value))
                self.read(vars(value), derivatives)
            else:
                self._unique("unhashable")
        else:
            self.objects.append(value)

    def _unique(self, name: str) -> None:
        """Whatever cannot be described is equal to nothing else."""
        self.lines.append(name)
        self.objects.append(object())

    def _function(self, function: Traced, derivatives: int) -> None:
        names = count()

        def constant(value: Any, kind: Kind) -> str:
            self.read(value)
            self.objects.append(_outline(kind))
            return str(next(names))

        def apply(eqn: JaxprEqn, operands: list[str]) -> list[str]:
            settings = dict(eqn.params)
            if eqn.primitive.name == "jit":
                settings.pop("name", None)  # of the Python function
            elif eqn.primitive.name == "custom_jvp_call":
                settings["jvp_jaxpr_fun"] = None
                if derivatives:
                    self._derivative_rule(eqn, derivatives - 1)
            self.lines.append(" ".join([eqn.primitive.name, *operands]))
            # The context holds JAX's settings at the time, such as how random bits are made.
            self.objects += eqn.primitive, eqn.ctx
            self.read(settings, derivatives)
            return [str(next(names)) for _ in eqn.outvars]

        # The digest ignores inputs that are not read, so one player's change is not blamed on all.
        self.objects.append(tuple(map(_outline, function.inputs)))
        self.lines.append("function")
        inputs = [f"input{k}" for k in range(len(function.inputs))]
        outputs = interpret(function, inputs, apply, constant, callee=lambda *_: None)
        self.lines.append(" ".join(["return", *outputs]))

    def _derivative_rule(self, eqn: JaxprEqn, derivatives: int) -> None:
        kinds = [jax.ShapeDtypeStruct(*_outline(kind)) for kind in operand_kinds(eqn)]
        moving = {
            k: kind
            for k, kind in enumerate(kinds)
            if k >= eqn.params["num_consts"] and jnp.issubdtype(kind.dtype, jnp.inexact)
        }
        try:
            rule = trace(partial(tangents_of, eqn), kinds, moving)
        except Exception:  # the solver reports a faulty rule, with the player's name
            self._unique("faulty rule")
        else:
            self._function(rule, derivatives)


def _outline(kind: Kind) -> tuple[Any, Any]:
    return getattr(kind, "shape", None), getattr(kind, "dtype", None)
