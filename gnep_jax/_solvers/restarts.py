"""The rescue: where and how the next attempt is made. The sequence is fixed, so it is repeatable.

| the last attempt ended | next |
|---|---|
| at a player's saddle | the main method from nearby, going downhill |
| with a scan that found a better point | the main method from there |
| otherwise | the next row of a table, from the start or from a point around it |
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import ByVariable, Count, Flag, Scalar
from gnep_jax._solvers import attempt, general_position
from gnep_jax._solvers.attempt import Attempt
from gnep_jax._solvers.point import Point
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.strategy import Strategy

MOST_ATTEMPTS = 20


class _Row(NamedTuple):
    homotopy: bool = False
    barrier_only: bool = False
    gauss_newton: bool = False


# Attempt k takes row k mod the table's length. Two homotopies never run in a row: the second
# attempt then uses the main method, with the row's other columns.
_TABLE = (
    _Row(barrier_only=True),
    _Row(homotopy=True),
    _Row(barrier_only=True, gauss_newton=True),
    _Row(),
    _Row(homotopy=True, barrier_only=True),
    _Row(gauss_newton=True),
)
# In a trajectory game the homotopy is slow, and Gauss–Newton steps do better among obstacles.
_TABLE_FOR_STAGES = (
    *[_Row(barrier_only=True, gauss_newton=True)] * 7,
    _Row(homotopy=True, barrier_only=True, gauss_newton=True),
)

# How far a new start lies from the old one, in lengths.
_SPREAD = 1.0
_SPREAD_FOR_STAGES = 0.03  # a point further out breaks the dynamics
_SPREAD_AT_SADDLE = 0.1  # times the square of the number of saddles so far
# A trajectory with a scaled residual this low has sorted out who passes whom, which is kept.
_ALL_BUT_SOLVED = 1e-2


class Ending(NamedTuple):
    """How the last attempt ended."""

    point: Point
    length: ByVariable  # at its start
    at_saddle: Flag
    saddles: Scalar  # in all attempts so far
    scan_moved: Flag
    scan_best: ByVariable


def first_strategy(problem: Problem) -> Strategy:
    return Strategy(gauss_newton=np.bool_(problem.has_stages))


def restart(problem: Problem, last: Strategy, ending: Ending) -> tuple[Strategy, Attempt]:
    xp, system, number = problem.xp, problem.system, last.number + 1
    x = xp.select(ending.scan_moved, ending.scan_best, _next_start(problem, number, ending))
    length = xp.select(ending.scan_moved, abs(x), xp.maximum(abs(x), ending.length))
    fresh = attempt.init(problem, x, xp.zeros(system.m, system.dtype), length)
    return _next_strategy(problem, last, number, ending), fresh


def _next_strategy(problem: Problem, last: Strategy, number: Count, ending: Ending) -> Strategy:
    table = _TABLE_FOR_STAGES if problem.has_stages else _TABLE
    row = _Row(*problem.xp.asarray(np.array(table))[number % len(table)])
    is_anew = ~ending.at_saddle & ~ending.scan_moved
    after_saddle = ending.saddles > 0
    # The first failure that is no saddle is followed by the homotopy, whatever its row.
    wants_path = row.homotopy | ((number - ending.saddles == 1) & (not problem.has_stages))
    return Strategy(
        number=number,
        homotopy=is_anew & wants_path & ~last.homotopy,
        barrier_only=row.barrier_only & (is_anew | problem.has_stages),
        gauss_newton=row.gauss_newton & ~after_saddle,
        uneven_weights=is_anew & (number > 1),
        after_saddle=after_saddle,
    )


def _next_start(problem: Problem, number: Count, ending: Ending) -> ByVariable:
    xp, system, point = problem.xp, problem.system, ending.point
    stays = ending.at_saddle | (
        point.is_finite & (point.residual < _ALL_BUT_SOLVED) & problem.has_stages
    )
    centre = xp.select(stays, point.x, problem.start)
    spread = xp.select(
        (number > 1) & ~stays, _SPREAD_FOR_STAGES if problem.has_stages else _SPREAD, 0.0
    )
    reach = ending.length * xp.select(
        ending.at_saddle, _SPREAD_AT_SADDLE * ending.saddles**2, spread
    )
    low, high = (
        xp.clip(centre + side * reach, system.domains.lower, system.domains.upper)
        for side in (-1, 1)
    )
    return low + (high - low) * general_position.uniform(system, number, system.n)
