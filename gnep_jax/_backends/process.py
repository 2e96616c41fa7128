"""Two states of a process in which XLA would hang or abort, with no Python error."""

from __future__ import annotations

import gc
import os
from pathlib import Path

import jax

from gnep_jax._jaxpr.probes import internal

# The share of Linux's limit on memory maps that may be in use before one more compilation.
_CROWDED = 0.7

_has_started = internal("jax._src.xla_bridge", "backends_are_initialized")
_forked = False


def _note_fork() -> None:
    """In a forked child: whether JAX had started its threads, which a fork leaves behind."""
    global _forked
    _forked = _has_started is not None and _has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    if _forked:
        raise RuntimeError(
            "This process was forked from one that had used JAX, which cannot run here and would "
            'hang. Start workers with multiprocessing.get_context("spawn"), or use gnep.sweep or '
            "gnep.multistart, which use every core."
        )


def make_room_to_compile() -> None:
    """Drop JAX's compiled programs if they fill the process's table of memory maps.

    On CPU, JAX 0.12 maps each kernel of a program apart, and fails when Linux refuses one more.
    A hundred live games can be enough. What is dropped is compiled again when it is needed.
    """
    if _share_of_maps_used() > _CROWDED:
        jax.clear_caches()
        gc.collect()


def _share_of_maps_used() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0
