"""Continuation: each solve starts from the last one that converged."""

from __future__ import annotations

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._backends.process import refuse_if_forked
from gnep_jax._batch.inputs import Batch, Varying
from gnep_jax._common.arrays import select
from gnep_jax._common.progress import waiting
from gnep_jax._derivatives.implicit import solve_request
from gnep_jax._jaxpr.shards import on_each_shard
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import Job
from gnep_jax._run.tiers import solve_one


class NextStart(NamedTuple):
    """Where the next solve starts."""

    x: Any
    y: Any
    warm: Any


def next_start(batch: Batch, before: Solution | None = None) -> NextStart:
    """The last of the cases `before` that converged, or else the start of the path."""
    if before is not None and (good := np.flatnonzero(before.converged)).size:
        return NextStart(before.flat[good[-1]], before._multipliers[good[-1]], np.True_)
    (x, y), traced_game = batch.starts.take(0, 1), batch.job.plan.traced_game
    if y is None:
        return NextStart(
            x[0], np.zeros(traced_game.layout.constraints.size, traced_game.dtype), np.False_
        )
    return NextStart(x[0], y[0], np.True_)


def follow(job: Job, start: NextStart, rows: Varying) -> Solution:
    """Solve for each of `rows` in order, under `jit`, `vmap` or `grad`."""

    def path(fixed: Parameters, start: NextStart, rows: Varying) -> Solution:
        def step(last: NextStart, row: Varying) -> tuple[NextStart, Solution]:
            request = jnp.where(last.warm, job.request(last.x, last.y), job.request(last.x))
            solution = solve_request(job.plan, request, row.into(fixed))
            reached = NextStart(solution.flat, solution._multipliers, np.True_)
            return select(solution.converged, jax.lax.stop_gradient(reached), last), solution

        return jax.lax.scan(step, start, rows)[1]

    return on_each_shard(path)(job.parameters, start, rows)


@waiting()
def follow_chunk(batch: Batch, start: NextStart, first: int, stop: int, device: Any) -> Solution:
    """Cases `first` to `stop` of a concrete path, as NumPy arrays."""
    refuse_if_forked()
    job, rows, solved = batch.job, batch.varying(first, stop), []
    x, y = np.asarray(start.x), np.asarray(start.y) if start.warm else None
    with jax.default_device(device):
        for case in range(stop - first):
            parameters = jax.tree.map(itemgetter(case), rows).into(job.parameters)
            solution = solve_one(job.plan, job.request(x, y), parameters, often=True)
            if solution.converged:
                x, y = np.asarray(solution.flat), np.asarray(solution._multipliers)
            solved.append(solution)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solved)
