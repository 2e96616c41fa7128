"""Name the pandas objects that a failed function reached through its closure or its module."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from gnep_jax._common.text import first_few

_NOT_THE_USERS = ("gnep_jax", "jax", "pandas", "numpy", "equinox", "contextlib")


def pandas_advice(error: BaseException) -> str:
    """What to do if pandas caused `error`, or "" if nothing shows that it did."""
    if (pandas := sys.modules.get("pandas")) is None:
        return ""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    kinds = (pandas.Series, pandas.DataFrame, pandas.Index)
    is_named = any(word in str(error) for word in ("pandas", "Series", "DataFrame"))
    if not (is_named or "pandas" in map(_package, frames)):
        return ""
    found = {
        f"`{name}` (a pandas {type(value).__name__})": None
        for frame in frames
        if _package(frame) not in _NOT_THE_USERS
        for name, value in _reached(frame)
        if isinstance(value, kinds)
    }
    return (
        f"uses {' and '.join(first_few(found, 3)) or 'a pandas object'}, which cannot compute with "
        "JAX's values or be indexed by them. Convert it outside the function, as in "
        'jnp.asarray(table["column"].to_numpy()), or pass it in `args`.'
    )


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _reached(frame: FrameType) -> Iterator[tuple[str, Any]]:
    """The variables that a function names, and the items and attributes of those that it names."""
    code = frame.f_code
    named = {name: frame.f_globals[name] for name in code.co_names if name in frame.f_globals}
    keys = [constant for constant in code.co_consts if isinstance(constant, str)]
    for name, value in (named | dict(frame.f_locals)).items():
        yield name, value
        if isinstance(value, dict):
            yield from ((f"{name}[{key!r}]", value[key]) for key in keys if key in value)
        else:
            attributes = getattr(value, "__dict__", {})
            yield from ((f"{name}.{k}", attributes[k]) for k in code.co_names if k in attributes)
