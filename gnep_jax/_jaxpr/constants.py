"""The numbers in a traced function: the constants that it closes over, and the literals in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal, Var

from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.walk import inner_functions, rewritten_settings


def numbers(function: Traced) -> list[Any]:
    """Its constants and then its literals, but for those inside calls, loops and branches."""
    jaxpr = function.jaxpr
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
    return [*function.constants, *(atom.val for atom in atoms if isinstance(atom, Literal))]


def all_numbers(function: Traced) -> Iterator[Any]:
    yield from numbers(function)
    for eqn in function.jaxpr.eqns:
        for inner in inner_functions(eqn):
            yield from all_numbers(inner)


def with_numbers(function: Traced, values: Sequence[Any]) -> Traced:
    """`function` with other values in the place of its `numbers`."""
    count = len(function.constants)
    literals = iter(values[count:])

    def swapped(atom: Any) -> Any:
        return Literal(next(literals), atom.aval) if isinstance(atom, Literal) else atom

    eqns = [eqn.replace(invars=list(map(swapped, eqn.invars))) for eqn in function.jaxpr.eqns]
    outvars = list(map(swapped, function.jaxpr.outvars))
    return function.edited(values[:count], eqns=eqns, outvars=outvars)


def detached(function: Traced) -> Traced:
    """`function` with its own copy of each NumPy array in it.

    JAX keeps views of the arrays that a function reads, through which a later edit would show.
    """
    if not any(map(_is_view, all_numbers(function))):
        return function
    function = with_numbers(function, [_copy(v) if _is_view(v) else v for v in numbers(function)])
    eqns = [eqn.replace(params=rewritten_settings(eqn, detached)) for eqn in function.jaxpr.eqns]
    return function.edited(eqns=eqns)


def _is_view(value: Any) -> bool:
    """A weakly typed array was a Python number."""
    return isinstance(value, np.ndarray) and not getattr(value, "weak_type", False)


def _copy(array: np.ndarray) -> np.ndarray:
    # Newer JAX insists on its own subclass of ndarray for constants.
    wrap: Any = type(array) if hasattr(array, "weak_type") else np.asarray
    return wrap(np.array(array))


def with_literals_lifted(
    function: Traced, lift: Callable[[np.ndarray], Any], dtype: np.dtype, most: int
) -> Traced:
    """Each literal of `dtype` becomes the constant `lift(value)`, unless that is None.

    It stops at `most` constants. A whole exponent stays: such a power is a product, which is
    quicker, and shows a function to be quadratic.
    """
    variables, constants = list(function.jaxpr.constvars), list(function.constants)

    def lifted(atom: Any, is_exponent: bool = False) -> Any:
        if not isinstance(atom, Literal) or len(variables) >= most:
            return atom
        kind: Any = atom.aval
        if kind.dtype != dtype:
            return atom
        value = np.asarray(atom.val, dtype)
        if (is_exponent and np.all(value % 1 == 0)) or (constant := lift(value)) is None:
            return atom
        variables.append(Var(kind))
        constants.append(constant)
        return variables[-1]

    eqns = []
    for eqn in function.jaxpr.eqns:
        is_power = eqn.primitive.name == "pow"
        operands = [lifted(atom, is_power and k == 1) for k, atom in enumerate(eqn.invars)]
        eqns.append(eqn.replace(invars=operands))
    outvars = list(map(lifted, function.jaxpr.outvars))
    return function.edited(constants, constvars=variables, eqns=eqns, outvars=outvars)
