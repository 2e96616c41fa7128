"""A solution as named arrays. These names are the file format: add to them, and change none."""

from __future__ import annotations

from typing import Any

import numpy as np

from gnep_jax._results.archive import Arrays, Header
from gnep_jax._results.labels import encode_labels
from gnep_jax._results.layouts import describe, multiplier_columns, version_for
from gnep_jax._results.message import names_a_variable
from gnep_jax._solvers.status import Status

RESIDUALS = ("feasibility", "stationarity", "complementarity")
COUNTS = (
    "main_steps",
    "finish_steps",
    "rescue_steps",
    "outer_steps",
    "evaluations",
    "restarts",
    "phase",
)
# The stored name of each field of `Trail` that is kept as it is.
TRAIL = {
    "length": "history.length",
    "x": "history.x",
    "penalty": "history.penalties",
    "steps": "history.steps",
    "phase": "history.phase",
    "attempt": "history.attempt",
}


def encode(solution: Any) -> tuple[Header, Arrays]:
    """`solution` is a `Solution` in host memory."""
    layout, stats, residuals = solution._layout, solution.stats, solution.residuals
    columns = dict(multiplier_columns(layout))
    arrays = {
        "x": solution.flat,
        "objectives": solution._objectives,
        "status": np.asarray(solution.status, np.int32),
        "culprit": solution._culprit,
        "multipliers.domain": solution._normal,
        **{name: solution._multipliers[..., rows] for name, rows in columns.items()},
        **{name: getattr(residuals, name) for name in RESIDUALS},
        **{name: getattr(stats, name) for name in (*COUNTS, "max_penalty")},
        **{name: getattr(solution, name) for name in solution._extra_columns},
    }
    if solution._weights is not None:
        arrays["weights"] = solution._weights
    if solution.history is not None:
        trail = solution.history._trail
        arrays |= {name: getattr(trail, field) for field, name in TRAIL.items()}
        arrays |= {f"history.{name}": trail.y[..., rows] for name, rows in columns.items()}
        arrays |= {f"history.{name}": trail.residuals[..., k] for k, name in enumerate(RESIDUALS)}
    # Version 3 added a status, and variables as culprits.
    is_new = (arrays["status"] == Status.SADDLE) | names_a_variable(layout, arrays["culprit"])
    header = {"version": max(3 if np.any(is_new) else 1, version_for(layout)), **describe(layout)}
    if hasattr(solution, "complete"):
        header |= {"complete": solution.complete, "obstacle": solution._obstacle}
    if solution._labels is not None:
        names, labels = encode_labels(solution._labels)
        header, arrays = header | names, arrays | labels
    return header, {name: np.asarray(array) for name, array in arrays.items()}
