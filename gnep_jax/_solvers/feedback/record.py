"""What `history=True` keeps of a feedback game's solve, and what `verbose=True` prints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gnep_jax._common.namespaces import Namespace
from gnep_jax._kkt.shapes import Count, Residuals, Scalar
from gnep_jax._kkt.system import System
from gnep_jax._solvers.history import Answer
from gnep_jax._solvers.state import Trail
from gnep_jax._solvers.status import Status


def empty_trail(system: System, capacity: int) -> Trail:
    widths = (system.n, system.m, 3, system.variable_layout.players + 1)
    numbers = (system.xp.full((capacity, width), np.nan, system.dtype) for width in widths)
    integers = (system.xp.full(capacity, -1, np.int32) for _ in range(3))
    return Trail(np.int32(0), *numbers, *integers)


def append(xp: Namespace, trail: Trail, answer: Answer, steps: Count, attempt: Count) -> Trail:
    """There is no penalty, so that is recorded as 0."""
    penalty = xp.zeros_like(trail.penalty[0])
    row = answer.x, answer.y, answer.residuals, penalty, steps, answer.found_in, attempt
    pairs = zip(trail[1:], row, strict=True)
    return Trail(trail.length + 1, *(xp.with_row(table, trail.length, v) for table, v in pairs))


def print_header(xp: Namespace) -> None:
    _print(xp, lambda: "step attempt feasibility stationarity  damping   length")


def print_step(
    xp: Namespace, steps: Count, attempt: Count, residuals: Residuals, *figures: Scalar
) -> None:
    """A path that was reached, its damping, and the part of a whole step that led to it."""

    def line(steps: Any, attempt: Any, residuals: Any, damping: Any, fraction: Any) -> str:
        return (
            f"{int(steps):>4} {int(attempt) + 1:>7} {residuals[0]:>11.1e} {residuals[1]:>12.1e} "
            f"{float(damping):>8.1e} {float(fraction):>8.3g}"
        )

    _print(xp, line, steps, attempt, residuals, *figures)


def print_end(xp: Namespace, status: Count, steps: Count, residuals: Residuals) -> None:
    def line(status: Any, steps: Any, residuals: Any) -> str:
        taken = f"{int(steps)} step" + "s" * (int(steps) != 1)
        return f"{Status(int(status))} after {taken}, with a residual of {np.max(residuals):.1e}"

    _print(xp, line, status, steps, residuals)


def _print(xp: Namespace, line: Callable[..., str], *inputs: Any) -> None:
    def show(*values: Any) -> None:
        print(line(*map(np.asarray, values)), flush=True)

    if xp.is_host:
        show(*inputs)
    else:
        jax.debug.callback(show, *inputs, ordered=True)
