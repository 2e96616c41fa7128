"""The lines of `verbose=True`."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from gnep_jax._kkt.shapes import Count, Flag, Scalar
from gnep_jax._solvers.attempt import Phase
from gnep_jax._solvers.history import Record
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.status import Status

_HEADER = (
    "step attempt phase               feasibility stationarity complementarity  penalty  length"
)
_LINE = "{:>4} {:>7} {:<19} {:>11} {:>12} {:>15} {:>8} {:>7}"


def begin(problem: Problem) -> None:
    _run(problem, lambda: print(_HEADER, flush=True))


def step(problem: Problem, stepped: Flag, record: Record, phase: Count, fraction: Scalar) -> None:
    """The point from which a step was taken, and the part of Newton's step that it took."""
    figures = record.residuals, record.penalties.max(), fraction
    _run(problem, _print_step, stepped, record.steps, record.attempt, phase, *figures)


def end(problem: Problem, status: Count, steps: Count, residuals: Any) -> None:
    _run(problem, _print_end, status, steps, residuals)


def _run(problem: Problem, function: Any, *inputs: Any) -> None:
    if problem.xp.is_host:
        function(*inputs)
    else:
        jax.debug.callback(function, *inputs, ordered=True)


def _print_step(
    stepped: Any, steps: Any, attempt: Any, phase: Any, residuals: Any, penalty: Any, fraction: Any
) -> None:
    if stepped:
        name = Phase(int(phase)).name.lower().removeprefix("before_").replace("_", "-")
        figures = *map(_short, residuals), _short(penalty), _short(fraction, ".3g")
        print(_LINE.format(int(steps) + 1, int(attempt) + 1, name, *figures), flush=True)


def _print_end(status: Any, steps: Any, residuals: Any) -> None:
    worst, plural = _short(np.max(residuals)), "s" * (int(steps) != 1)
    print(
        f"{Status(int(status))} after {int(steps)} step{plural}, with a KKT residual of {worst}",
        flush=True,
    )


def _short(number: Any, form: str = ".1e") -> str:
    return "-" if np.isnan(number) else format(float(number), form)
