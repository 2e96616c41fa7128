"""What a solve keeps as it goes: its best point, its counts, and on request its iterates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._common.namespaces import Namespace
from gnep_jax._kkt.shapes import (
    ByConstraint,
    ByOwner,
    ByPlayer,
    ByVariable,
    Count,
    Flag,
    Residuals,
    Scalar,
)
from gnep_jax._solvers.phases.move import Report
from gnep_jax._solvers.point import PROMISING, Point
from gnep_jax._solvers.problem import Problem
from gnep_jax._solvers.state import FINISH, MAIN, RESCUE, Trail


class Answer(NamedTuple):
    x: ByVariable
    y: ByConstraint
    normal: ByVariable
    costs: ByPlayer
    residuals: Residuals
    found_in: Count  # `MAIN`, `FINISH` or `RESCUE`
    rank: Scalar  # the lower the better


class Counts(NamedTuple):
    main_steps: Count = np.int32(0)
    finish_steps: Count = np.int32(0)
    rescue_steps: Count = np.int32(0)
    outer_steps: Count = np.int32(0)
    evaluations: Count = np.int32(0)
    largest_penalty: Scalar = 0.0

    @property
    def steps(self) -> Count:
        return self.main_steps + self.finish_steps + self.rescue_steps

    def with_pass(self, stepped: Flag, part: Count) -> Counts:
        return self._replace(
            main_steps=self.main_steps + (stepped & (part == MAIN)),
            finish_steps=self.finish_steps + (stepped & (part == FINISH)),
            rescue_steps=self.rescue_steps + (stepped & (part == RESCUE)),
            evaluations=self.evaluations + 1,
        )

    def plus(self, other: Counts, xp: Namespace) -> Counts:
        """The work of two solves."""
        sums = (a + b for a, b in zip(self[:-1], other[:-1], strict=True))
        return Counts._make([*sums, xp.fmax(self.largest_penalty, other.largest_penalty)])

    def with_report(self, problem: Problem, report: Report) -> Counts:
        penalty = problem.xp.select(report.accepted, report.penalties.max(), 0.0)
        return self._replace(
            outer_steps=self.outer_steps + report.outer_step,
            largest_penalty=problem.xp.fmax(self.largest_penalty, penalty),
        )


class Record(NamedTuple):
    """One row of a `Trail`."""

    x: ByVariable
    y: ByConstraint
    residuals: Residuals
    penalties: ByOwner
    steps: Count
    part: Count
    attempt: Count


def part_of_solve(problem: Problem, attempt: Count, is_active_set: Flag) -> Count:
    within = problem.xp.select(is_active_set & problem.solver.finish, FINISH, MAIN)
    return problem.xp.select(attempt > 0, RESCUE, within)


def no_answer(problem: Problem) -> Answer:
    xp, system, dtype = problem.xp, problem.system, problem.system.dtype
    costs = xp.full(system.variable_layout.players, np.nan, dtype)
    residuals = xp.full(3, np.inf, dtype)
    normal = xp.zeros(system.n, dtype)
    return Answer(
        problem.start, problem.request.y, normal, costs, residuals, MAIN, dtype.type(np.inf)
    )


def answer(point: Point, found_in: Count, rank: Scalar) -> Answer:
    errors, costs = point.errors, point.linear.values.costs
    return Answer(point.x, point.y, errors.normal, costs, errors.summary, found_in, rank)


def replaces(point: Point, rank: Scalar, best: Answer, accepted: Flag) -> Flag:
    """A solve that fails returns its last accepted point, unless another came near an answer."""
    is_nearer = (rank < best.rank) & (rank < PROMISING)
    is_later = (accepted | (best.rank == np.inf)) & (best.rank > PROMISING)
    return point.is_finite & (is_nearer | is_later)


def empty_trail(problem: Problem) -> Trail:
    xp, system, capacity = problem.xp, problem.system, problem.records
    widths = (system.n, system.m, 3, system.variable_layout.players + 1)
    numbers = (xp.full((capacity, width), np.nan, system.dtype) for width in widths)
    return Trail(np.int32(0), *numbers, *(xp.full(capacity, -1, np.int32) for _ in range(3)))


def append(problem: Problem, trail: Trail, record: Record, wanted: Flag) -> Trail:
    """`trail` with one more record if that is `wanted`. A full trail has its last replaced."""
    xp, capacity = problem.xp, len(trail.x)
    place = xp.minimum(trail.length, capacity - 1)
    tables = (
        xp.with_row(table, place, xp.select(wanted, value, table[place]))
        for table, value in zip(trail[1:], record, strict=True)
    )
    return Trail(xp.minimum(trail.length + wanted, capacity), *tables)
