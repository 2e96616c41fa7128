"""Spread work that releases Python's lock over the cores."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any


@cache
def _threads() -> tuple[ThreadPoolExecutor, int]:
    usable = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    return ThreadPoolExecutor(len(usable), "gnep_jax"), len(usable)


def on_every_core(work: Callable[[int, int], Any], cases: int, most: int) -> list[Any]:
    """`work(first, count)` for blocks that cover the cases. The calling thread takes its share."""
    pool, workers = _threads()
    share = min(most, math.ceil(cases / (2 * workers)))
    firsts = range(0, cases, share)
    left, results, helpers = iter(firsts), {}, []

    def take_blocks() -> None:
        try:
            for first in left:
                results[first] = work(first, min(share, cases - first))
        finally:
            deque(left, 0)  # an error or an interrupt stops the other threads too

    # A pool takes no work once the main thread has ended. The caller then does it all.
    with suppress(RuntimeError):
        for _ in range(min(workers, len(firsts)) - 1):
            helpers.append(pool.submit(take_blocks))
    take_blocks()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[first] for first in firsts]
