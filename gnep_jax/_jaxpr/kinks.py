"""Whether a function may have a kink, by the operations that it applies."""

from __future__ import annotations

from collections.abc import Sequence

from jax.extend.core import JaxprEqn

from gnep_jax._jaxpr.primitives import PIECEWISE
from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.walk import inner_functions, interpret, operations


def may_have_kink(function: Traced, varies: Sequence[bool]) -> bool:
    """In the inputs that `varies` marks."""
    found: set[str] = set()

    def apply(eqn: JaxprEqn, operands: list[bool]) -> list[bool]:
        if any(operands):
            inside = (each for inner in inner_functions(eqn) for each in operations(inner))
            found.update(each.primitive.name for each in (eqn, *inside))
        return [any(operands)] * len(eqn.outvars)

    interpret(function, varies, apply, constant=lambda *_: False)
    return not found.isdisjoint(PIECEWISE)
