"""Hold a game to the values that its functions closed over at its first trace.

New shapes in `args` run the Python functions again, and they then read whatever their closures
hold. To see what has changed, the first trace is repeated and compared with the original.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._common.caller import warn
from gnep_jax._jaxpr.constants import numbers, with_numbers
from gnep_jax._jaxpr.fingerprint import fingerprint, plain_data
from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._model.signatures import ModelError

_REMEDY = "To change a value, pass it through `args` or build a new Game."


class Reading(NamedTuple):
    """What one trace of a function found."""

    values: Sequence[Any]
    function: Traced | None = None  # whose `numbers` those are

    @staticmethod
    def of(function: Traced) -> Reading:
        return Reading(numbers(function), function)

    def operations(self) -> str | None:
        """A digest of all but the `values`. It covers the numbers inside loops and branches."""
        if self.function is None:
            return None
        return fingerprint(with_numbers(self.function, [0] * len(self.values))).digest

    def matches(self, other: Reading) -> bool:
        return (
            len(self.values) == len(other.values)
            and all(map(_equal, self.values, other.values))
            and self.operations() == other.operations()
        )


class Edit(NamedTuple):
    """A function as it was first traced, and as the same trace comes out now."""

    first: Reading
    now: Reading

    def undo(self, values: Sequence[Any], what: str) -> list[Any]:
        """The `values` of a trace for other `args`, with the edited ones put back."""
        first, now = self.first.values, self.now.values
        alike = len(first) == len(now) == len(values)
        if not alike or is_traced(now) or self.first.operations() != self.now.operations():
            raise edited(what)
        restored = list(values)
        for k, value in enumerate(values):
            if not _equal(first[k], now[k]):
                if not _equal(value, now[k]) or np.shape(value) != np.shape(first[k]):
                    raise edited(what)
                restored[k] = np.asarray(first[k], np.asarray(value).dtype)
        warn(
            f"{what} reads a value that has changed since the game's first solve. The game keeps "
            f"the first value. {_REMEDY}"
        )
        return restored


def edited(what: str) -> ModelError:
    return ModelError(
        f"{what} reads a value that has changed since the game's first solve, and the game "
        f"cannot be traced for this call as it was then. {_REMEDY}"
    )


def _equal(a: Any, b: Any) -> bool:
    if a is b:
        return True
    return not is_traced((a, b)) and np.array_equal(plain_data(a), plain_data(b), equal_nan=True)
