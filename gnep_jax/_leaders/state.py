"""What the stages of a descent hand to each other."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from gnep_jax._kkt.shapes import (
    ByConstraint,
    ByPair,
    ByVariable,
    Count,
    Flag,
    PairMask,
    Residuals,
    Scalar,
)
from gnep_jax._leaders.single_level import Choice
from gnep_jax._leaders.subproblems import Surroundings, Units
from gnep_jax._leaders.tree import Tree
from gnep_jax._solvers.failure import Culprit
from gnep_jax._solvers.history import Counts


class Stage(IntEnum):
    RELAXATION = 0
    BRANCH = 1
    PROBE = 2
    DONE = 3


class Iterate(NamedTuple):
    """A point of the single-level game."""

    choice: Choice
    duals: ByConstraint
    normal: ByVariable  # the multipliers of the leaders' own bounds
    residuals: Residuals
    has_duals: Flag


class Solved(NamedTuple):
    """How one solve of the single-level game ended."""

    status: Count
    culprit: Culprit
    iterate: Iterate
    there: Surroundings


class State(NamedTuple):
    stage: Count
    iterate: Iterate  # the last that was accepted
    units: Units  # there
    # Of the next solve:
    tree: Tree  # its node is the branch
    radius: Scalar
    leader: Count  # who is probed, or whose response the others are to adopt
    # Of the relaxations:
    price: Scalar
    failures: Count
    # Of the last branch:
    kinks: ByPair  # that branch, with the pairs open in which other branches meet it
    is_loose: PairMask  # those of them whose multiplier is not 0, but is not unique either
    branches: Count  # so far
    # Of the whole descent:
    status: Count
    culprit: Culprit  # in the single-level game
    is_open: Flag  # a lean solve has met what only a full one can decide
    solves: Count
    counts: Counts

    def ended(self, status: Count) -> State:
        return self._replace(stage=Stage.DONE, status=status)
