"""Carry native code inside an executable that `jax.experimental.serialize_executable` saves.

Saved executables name `restored` by a path in `gnep_jax/_stored.py`. It must read every version.
"""

from __future__ import annotations

from typing import Any

from gnep_jax._backends.llvm.handler import registered
from gnep_jax._backends.llvm.routine import Image

_VERSION = 1  # covers the fields of `Image`, and how a routine is called


class Attachment:
    """Unpickling it gives XLA the code."""

    def __init__(self, image: Image) -> None:
        self._image = image

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (_VERSION, *self._image)


def restored(version: int, *fields: Any) -> Attachment:
    if version != _VERSION:
        raise ValueError(
            f"This executable holds a solver in format {version}, and this release reads format "
            f"{_VERSION}. Upgrade gnep-jax, or compile the function again."
        )
    image = Image(*fields)
    registered(image)
    return Attachment(image)
