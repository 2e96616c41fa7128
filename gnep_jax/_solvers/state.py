"""What goes into a solve, and the record of its course."""

from __future__ import annotations

from typing import Any, NamedTuple

from gnep_jax._kkt.shapes import ByConstraint, ByVariable, Count, Flag, Scalar

# The three parts of a solve that users see. Every step after the first attempt counts as rescue.
MAIN, FINISH, RESCUE = range(3)
PHASES = ("main", "finish", "rescue")


class Request(NamedTuple):
    """What differs between two solves of one game, apart from the parameters."""

    x: ByVariable
    y: ByConstraint
    warm: Flag  # the multipliers are those of an earlier solution
    tol: Scalar
    max_steps: Count


class Trail(NamedTuple):
    """The history: tables with a row for each record. Pickled solutions name this class."""

    length: Count
    x: Any
    y: Any
    residuals: Any
    penalty: Any
    steps: Any
    phase: Any
    attempt: Any
