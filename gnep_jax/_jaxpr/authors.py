"""Who wrote a `stop_gradient`, read from the code objects that were running when it was traced."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

import jax
from jax.extend.core import JaxprEqn

# These use `stop_gradient` only where the derivative stays right: against overflow, to reuse a
# factorisation, or at a single point. Those of other libraries are put to a test, in `inert.py`.
_LIBRARIES = ("jax", "equinox", "lineax", "optimistix", "diffrax", __name__)
_NAME = "stop_gradient"


def own_stop(value: Any) -> Any:
    """A `stop_gradient` that counts as a library's."""
    return jax.lax.stop_gradient(value)


def call_site(eqn: JaxprEqn) -> Hashable:
    """The same for all operations that one call in the source gave rise to."""
    code, instruction = _caller(eqn)
    return id(code), instruction


def is_written_by_library(eqn: JaxprEqn) -> bool:
    """A transformation, such as `vmap` or `tree.map`, only passes on a user's call."""
    code, _ = _caller(eqn)
    if code is None or _NAME not in code.co_names:
        return False
    return code in _library_code(len(sys.modules))


def _caller(eqn: JaxprEqn) -> tuple[CodeType | None, int]:
    """The code that called `jax.lax.stop_gradient`, and the place in it."""
    read = getattr(getattr(eqn.source_info, "traceback", None), "raw_frames", None)
    codes, instructions = read() if read else ((), ())
    # The outermost call counts, since the rule for `vmap` makes another.
    depths = [depth + 1 for depth, code in enumerate(codes[:-1]) if code.co_name == _NAME]
    return (codes[depths[-1]], instructions[depths[-1]]) if depths else (None, 0)


@lru_cache(maxsize=1)
def _library_code(modules: int) -> frozenset[CodeType]:
    """The libraries' functions that name `stop_gradient`, while so many `modules` are imported."""
    return frozenset(
        code
        for name, module in list(sys.modules.items())
        if name in _LIBRARIES or name.partition(".")[0] in _LIBRARIES
        for value in list(getattr(module, "__dict__", {}).values())
        for function in _functions(value, name)
        for code in _with_nested(function.__code__)
        if _NAME in code.co_names
    )


def _functions(value: Any, module: str) -> Iterator[FunctionType]:
    """The functions of `module` that a value is, wraps, or has as methods."""
    pending, seen = [value], dict[int, Any]()
    while pending:
        if id(value := pending.pop()) in seen or not callable(value):
            continue
        seen[id(value)] = value
        if isinstance(value, FunctionType) and value.__globals__.get("__name__") == module:
            yield value
        if not isinstance(value, type):
            with suppress(Exception):  # an object may compute its attributes
                pending.append(value.__wrapped__)
        elif value.__module__ == module:
            pending.extend(vars(value).values())


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
