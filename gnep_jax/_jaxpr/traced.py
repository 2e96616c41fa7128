"""A traced function, in one form for every release of JAX.

Up to JAX 0.10 a `ClosedJaxpr` pairs a `Jaxpr` with the values of its constants. Later a `Jaxpr`
holds them itself. Only this file knows the difference.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Jaxpr

from gnep_jax._jaxpr.probes import internal

Kind = Any  # an array's type, with its `shape`, `dtype`, `size` and `ndim`

_HOLDS_CONSTANTS = hasattr(Jaxpr, "consts")
JAXPR_TYPES: tuple[Any, ...] = (
    (Jaxpr,) if _HOLDS_CONSTANTS else (Jaxpr, internal("jax.extend.core", "ClosedJaxpr"))
)


@dataclass(frozen=True, eq=False, slots=True)
class Traced:
    """A function from a list of arrays to a list of arrays."""

    jaxpr: Any
    constants: Sequence[Any]  # the arrays that it closes over

    @staticmethod
    def of(value: Any) -> Traced:
        """From any of `JAXPR_TYPES`."""
        jaxpr = value if isinstance(value, Jaxpr) else value.jaxpr
        return Traced(jaxpr, getattr(value, "consts", ()))

    def like(self, original: Any) -> Any:
        """The inverse of `of`, in the type of `original`."""
        if isinstance(original, Jaxpr):
            return self.edited().jaxpr
        return type(original)(self.jaxpr, self.constants)

    @property
    def inputs(self) -> list[Kind]:
        return [variable.aval for variable in self.jaxpr.invars]

    @property
    def outputs(self) -> list[Kind]:
        return [atom.aval for atom in self.jaxpr.outvars]

    @property
    def has_effects(self) -> bool:
        """Whether it prints, or does anything else but return arrays."""
        return bool(self.jaxpr.effects)

    def __call__(self, *inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *inputs)

    def reading(self, constants: Sequence[Any]) -> Traced:
        """The same operations on other constants."""
        return Traced(self.jaxpr, constants)

    def edited(self, constants: Sequence[Any] | None = None, **fields: Any) -> Traced:
        """A copy with other `eqns`, `outvars` or `constvars`. It lets go of the old constants."""
        constants = self.constants if constants is None else constants
        if _HOLDS_CONSTANTS:
            fields["consts"] = list(constants)
        return Traced(self.jaxpr.replace(**fields), constants)


def trace(function: Callable[..., Any], *inputs: Any) -> Traced:
    """`function` of the leaves of `inputs`, which may be arrays or only their kinds."""
    return Traced.of(jax.make_jaxpr(function)(*inputs))


def trace_with_results(function: Callable[..., Any], *inputs: Any) -> tuple[Traced, Any]:
    """As `trace`, with the pytree of the results' kinds."""
    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*inputs)
    return Traced.of(jaxpr), results
