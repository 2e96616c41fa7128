"""Quick tests of what JAX does not promise, so that a new release is never trusted blindly."""

from __future__ import annotations

import importlib
import logging
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

log = logging.getLogger("gnep_jax")

_one_at_a_time = threading.RLock()


def internal(module: str, name: str) -> Any:
    """A name that another package does not promise to keep, or None if it has gone."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


def tuning() -> bool | None:
    """`GNEP_JAX_TUNED`: False for plain `jax.jit`, True to risk what is untested, or None."""
    value = os.environ.get("GNEP_JAX_TUNED", "")
    if value not in ("", "0", "1"):
        raise ValueError(f"GNEP_JAX_TUNED is {value!r}. Set it to 0 or 1, or leave it unset.")
    return value == "1" if value else None


class Probe:
    """Whether `what` works. `test` runs at the first asking, and fails by False or by raising.

    A failure is logged once, as a warning that ends with its `consequence` for the user.
    """

    def __init__(self, what: str, test: Callable[[], Any], consequence: str) -> None:
        self._what, self._test, self._consequence = what, test, consequence
        self.verdict: bool | None = None

    def __bool__(self) -> bool:
        if self.verdict is None:
            with _one_at_a_time:
                if self.verdict is None:
                    self.verdict = self._run()
        return self.verdict

    def _run(self) -> bool:
        releases = f"jax {jax.__version__} and jaxlib {jaxlib.__version__}"
        try:
            cause = None if self._test() else "its test gave a wrong result"
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
        if cause is None:
            log.info("%s passed its test on %s.", self._what, releases)
        else:
            log.warning(
                "gnep_jax: %s is off on %s (%s). %s", self._what, releases, cause, self._consequence
            )
        return cause is None


class TunedPath(Probe):
    """A quicker way than plain `jax.jit`, which `GNEP_JAX_TUNED=0` turns off."""

    def __bool__(self) -> bool:
        return tuning() is not False and (self.verdict or super().__bool__())
