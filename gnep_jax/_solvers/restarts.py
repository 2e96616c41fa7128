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
# A path can go round for ever. So an attempt gets a part of `max_steps`, but always so many steps.
_FIRST_SHARE, _LATER_SHARE, _LEAST_STEPS = 0.6, 0.35, 200


class _Row(NamedTuple):
    homotopy: bool = False
    barrier_only: bool = False
    gauss_newton: bool = False
    full_steps: bool = False


# Attempt k takes row k mod the table's length. Two homotopies never run in a row: the second
# attempt then uses the main method, with the row's other columns.
_TABLE = (
    _Row(barrier_only=True),
    _Row(homotopy=True),
    _Row(barrier_only=True, full_steps=True),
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

_FROM_THE_START = 2  # the last attempt that begins where the first did
# How far a new start lies from the old one, in lengths.
_SPREAD = 1.0
_SPREAD_FOR_STAGES = 0.03  # a point further out breaks the dynamics
# Times k², where k counts the saddles so far, less one if a probe found a better point.
_SPREAD_AT_SADDLE = 0.1
# A trajectory with a scaled residual this low has sorted out who passes whom, which is kept.
_ALL_BUT_SOLVED = 1e-2


class Ending(NamedTuple):
    """How the last attempt ended."""

    point: Point
    length: ByVariable  # at its start
    at_saddle: Flag
    saddles: Scalar  # in all attempts so far
    scan_moved: Flag
    better: ByVariable  # what a scan or the probes of a saddle found, or else the point itself


def first_strategy(problem: Problem) -> Strategy:
    return Strategy(gauss_newton=np.bool_(problem.has_stages))


def deadline(problem: Problem, steps: Count | None = None) -> Scalar:
    """The step at which an attempt ends, if it begins after `steps`. The first has None."""
    xp, budget = problem.xp, problem.request.max_steps
    if not problem.solver.rescue:
        return budget
    if steps is None:
        return xp.minimum(xp.maximum(_FIRST_SHARE * budget, _LEAST_STEPS), budget)
    return xp.minimum(steps + xp.maximum(_LATER_SHARE * budget, _LEAST_STEPS), budget)


def restart(problem: Problem, last: Strategy, ending: Ending) -> tuple[Strategy, Attempt]:
    xp, system, number = problem.xp, problem.system, last.number + 1
    x = xp.select(ending.scan_moved, ending.better, _next_start(problem, number, ending))
    following = _next_strategy(problem, last, number, ending)
    is_own_length = ending.scan_moved | following.full_steps
    length = xp.select(is_own_length, abs(x), xp.maximum(abs(x), ending.length))
    fresh = attempt.init(problem, x, xp.zeros(system.m, system.dtype), length)
    return following, fresh


def _next_strategy(problem: Problem, last: Strategy, number: Count, ending: Ending) -> Strategy:
    table = _TABLE_FOR_STAGES if problem.has_stages else _TABLE
    row = _Row(*problem.xp.asarray(np.array(table))[number % len(table)])
    is_anew = ~ending.at_saddle & ~ending.scan_moved
    after_saddle = ending.saddles > 0
    # The first failure that is no saddle is followed by the homotopy, whatever its row.
    wants_path = row.homotopy | ((number - ending.saddles == 1) & (not problem.has_stages))
    homotopy = is_anew & wants_path & ~last.homotopy
    full_steps = is_anew & row.full_steps & ~homotopy
    return Strategy(
        number=number,
        homotopy=homotopy,
        barrier_only=row.barrier_only & (is_anew | problem.has_stages),
        gauss_newton=row.gauss_newton & ~after_saddle,
        full_steps=full_steps,
        uneven_weights=is_anew & (number > 1) & ~full_steps,
        after_saddle=after_saddle,
        keeps_gain=ending.point.is_finite & (ending.better != ending.point.x).any(),
    )


def _next_start(problem: Problem, number: Count, ending: Ending) -> ByVariable:
    xp, system, point = problem.xp, problem.system, ending.point
    stays = ending.at_saddle | (
        point.is_finite & (point.residual < _ALL_BUT_SOLVED) & problem.has_stages
    )
    centre = xp.select(stays, ending.better, problem.start)
    spread = xp.select(
        (number > (1 if problem.has_stages else _FROM_THE_START)) & ~stays,
        _SPREAD_FOR_STAGES if problem.has_stages else _SPREAD,
        0.0,
    )
    returns = ending.saddles - (ending.better != point.x).any()
    reach = ending.length * xp.select(ending.at_saddle, _SPREAD_AT_SADDLE * returns**2, spread)
    low, high = (
        xp.clip(centre + side * reach, system.domains.lower, system.domains.upper)
        for side in (-1, 1)
    )
    return low + (high - low) * general_position.uniform(system, number, system.n)
