"""What a solve keeps as it goes: its best point, and its iterates if they are wanted."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gnep_jax._kkt.system import System
from gnep_jax._solvers.evaluation import PROMISING, Evaluation
from gnep_jax._solvers.state import FINISH, MAIN, RESCUE, Answer, Trail


class Record(NamedTuple):
    """One entry of a `Trail`."""

    x: Array
    y: Array
    residuals: Array
    penalty: Array
    steps: Array
    phase: Array
    attempt: Array


def phase(attempt: Array, finishing: Array) -> Array:
    return jnp.where(attempt > 0, RESCUE, jnp.where(finishing, FINISH, MAIN)).astype(np.int32)


def answer(evaluation: Evaluation, phase: Array, rank: Array | np.ndarray) -> Answer:
    errors, costs = evaluation.errors, evaluation.linear.values.costs
    return Answer(evaluation.x, evaluation.y, errors.normal, costs, errors.summary, phase, rank)


def replaces(evaluation: Evaluation, best: Answer, stands: Array) -> Array:
    """A solve that fails returns its last point that `stands`, unless another came near."""
    nearer = evaluation.distance < jnp.minimum(best.rank, PROMISING)
    later = (stands | jnp.isinf(best.rank)) & (best.rank > PROMISING)
    return evaluation.finite & (nearer | later)


def empty(system: System, capacity: int) -> Trail:
    widths = (system.n, system.m, 3, system.variable_layout.players + 1)
    x, y, residuals, penalty = (jnp.full((capacity, w), np.nan, system.dtype) for w in widths)
    marks = jnp.full(capacity, -1, np.int32)
    return Trail(np.int32(0), x, y, residuals, penalty, marks, marks, marks)


def appended(trail: Trail, record: Record, wanted: Array) -> Trail:
    """`trail` with one more record if that is `wanted`. A full trail has its last replaced."""
    capacity = len(trail.x)
    place = jnp.minimum(trail.length, capacity - 1)
    tables = [
        lax.dynamic_update_index_in_dim(
            table, jnp.where(wanted, value, table[place]).astype(table.dtype), place, 0
        )
        for table, value in zip(trail[1:], record, strict=True)
    ]
    return Trail(jnp.minimum(trail.length + wanted, capacity), *tables)
