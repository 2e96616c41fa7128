"""Vectorise as widely as a memory budget allows."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

# The most numbers that one intermediate array may hold: 128 MB in float64.
BUDGET = 2**24
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def map_in_budget(function: Callable[[Any], Any], items: Any, count: int, each: int) -> Any:
    """`vmap` over `count` items that need `each` numbers apiece, in slices if that is too many."""
    return map_in_slices(function, items, count, max(1, BUDGET // max(each, 1)))


def map_in_slices(function: Callable[[Any], Any], items: Any, count: int, width: int) -> Any:
    """`vmap` over at most `width` items at a time. Unlike `lax.map`, it takes empty arrays."""
    if width >= count:
        return jax.vmap(function)(items)
    # The last item is repeated to fill the last slice, so that one size is compiled.
    slices = math.ceil(count / width)
    width = math.ceil(count / slices)
    order = np.minimum(np.arange(slices * width), count - 1).reshape(slices, width)
    found = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[order], items))
    return jax.tree.map(lambda leaf: leaf.reshape(slices * width, *leaf.shape[2:])[:count], found)


@cache
def host_bytes() -> float:
    """Physical memory, or the container's or the process's limit. It is infinite if unknown."""
    limits = [math.inf]
    with suppress(ImportError):  # Windows has none
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(AttributeError, OSError, ValueError):
        limits.append(_physical_bytes())
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def _physical_bytes() -> int:
    """The machine's memory as its system reports it, or 0 if the call fails."""
    system: str = sys.platform
    if system == "win32":
        # MEMORYSTATUSEX: its own size and the load in 32 bits each, then the total in 64.
        status = (ctypes.c_uint64 * 8)(64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)  # type: ignore[attr-defined]
        return status[1]
    if system == "darwin":
        total, size = (ctypes.c_uint64 * 1)(), (ctypes.c_size_t * 1)(8)
        ctypes.CDLL(None).sysctlbyname(b"hw.memsize", total, size, None, ctypes.c_size_t(0))
        return total[0]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def check_fits(needed: float, what: str, remedy: str) -> None:
    """Fail now. The system would grant the memory, and kill the process when it came to be used."""
    if needed > host_bytes():
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB, and this machine has "
            f"{host_bytes() / 1e9:,.1f} GB. {remedy}"
        )


def available_bytes() -> float:
    """The memory of the default device."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_bytes()
