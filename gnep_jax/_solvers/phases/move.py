"""What a phase makes of a point."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByConstraint, ByOwner, ByRow, Count, Flag, Scalar
from gnep_jax._solvers.point import Trial
from gnep_jax._solvers.problem import Problem


class Outcome(IntEnum):
    CONTINUE = 0
    NEAR = 1  # the active-set phase may take over. If that fails, this one resumes at its trial.
    GAVE_UP = 2  # another phase is to go on
    CONVERGED = 3
    FAILED = 4  # and so has the attempt
    OUT_OF_STEPS = 5


class Move(NamedTuple):
    outcome: Count
    trial: Trial
    compliance: ByRow  # of the rows at this point, for the test of curvature if the attempt ends
    stepped: Flag = np.False_  # a Newton step was taken,
    fraction: Scalar = np.nan  # and this part of it


class Report(NamedTuple):
    """What the main phases say of a point, for the statistics and the history."""

    y: ByConstraint
    penalties: ByOwner  # those that led here
    accepted: Flag = np.False_
    outer_step: Flag = np.False_
    is_recorded: Flag = np.False_


def no_move(problem: Problem, trial: Trial, outcome: Count = Outcome.CONTINUE) -> Move:
    return Move(outcome, trial, problem.xp.ones(problem.constraints.size, problem.system.dtype))


def no_report(problem: Problem, y: ByConstraint) -> Report:
    system = problem.system
    return Report(y, problem.xp.full(system.variable_layout.players + 1, np.nan, system.dtype))


def first_that_holds(problem: Problem, *cases: tuple[Flag, Outcome]) -> Count:
    """The outcome of the first case whose flag is set, or else `CONTINUE`."""
    found = Outcome.CONTINUE
    for flag, outcome in reversed(cases):
        found = problem.xp.select(flag, outcome, found)
    return found
