"""Run a batch in chunks: here, on several devices or on a cluster."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gnep_jax._batch import continuation
from gnep_jax._batch.budget import check_batch_fits, default_chunk
from gnep_jax._batch.checkpoint import Checkpoint
from gnep_jax._batch.cluster import ClusterPool, count_workers
from gnep_jax._batch.gather import Results
from gnep_jax._batch.inputs import Batch
from gnep_jax._batch.pools import DevicePool, local_devices, spread
from gnep_jax._common.arrays import whole_number
from gnep_jax._common.progress import progress_bar
from gnep_jax._derivatives.implicit import solve_requests
from gnep_jax._jaxpr.transformations import is_eager, is_traced
from gnep_jax._results.solution import Solution
from gnep_jax._run.tiers import for_batch, solve_many

# Dask is optional, and JAX gives its devices no type that checkers can read.
Client: TypeAlias = Any  # a `distributed.Client`
Device: TypeAlias = Any  # a `jax.Device`


class Options(NamedTuple):
    """How a batch is run. None of these changes its result."""

    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: Any = None
    client: Any = None
    devices: Any = None


def run(batch: Batch, options: Options) -> Solution:
    _check(batch, options)
    job, size, client = batch.job, batch.size, options.client
    if not is_eager(batch.arrays) or is_traced(job.parameters):
        return _run_traced(batch, options)

    devices = local_devices(options.devices)[: 1 if batch.continuation else None]
    batch = replace(batch, job=job._replace(plan=for_batch(job.plan, size, devices[0])))
    workers = len(devices) if client is None else count_workers(client)
    chunk = int(options.chunk_size or default_chunk(job.plan, size, workers, batch.continuation))
    check_batch_fits(job.plan, size, chunk * workers)
    if size <= chunk and client is None and options.checkpoint is None and not options.progress:
        return _solve(batch, 0, size, None, devices[0])

    folder = None if options.checkpoint is None else Checkpoint(options.checkpoint, batch)
    results = Results(size, folder)
    with progress_bar(size, "solve", options.progress, results.count) as results.bar:
        spans = results.missing(chunk)
        if results.count == size:
            return results.solution
        if client is not None:
            spread(batch, spans, ClusterPool(batch, client, workers), results.keep)
        elif workers > 1:
            spread(batch, spans, DevicePool(batch, devices), results.keep)
        else:
            for first, stop in spans:
                before = results.solution[:first] if first else None
                results.keep(first, _solve(batch, first, stop, before, devices[0]))
    return results.solution


def _check(batch: Batch, options: Options) -> None:
    if options.chunk_size is not None:
        whole_number(options.chunk_size, "`chunk_size`")
    if not isinstance(options.progress, bool | np.bool_ | None):
        raise TypeError(f"`progress` must be True, False or None, not {options.progress!r:.60}.")
    if options.client is not None and options.devices is not None:
        raise ValueError("With `client`, each worker uses its own default device. Drop `devices`.")
    if options.client is not None and batch.continuation:
        raise ValueError("`continuation` solves one case after another. Drop `client`.")


def _solve(batch: Batch, first: int, stop: int, before: Solution | None, device: Any) -> Solution:
    """One chunk. A path goes on from the cases `before` it."""
    if batch.continuation:
        return continuation.follow_chunk(
            batch, continuation.next_start(batch, before), first, stop, device
        )
    parameters = batch.varying(first, stop).into(batch.job.parameters)
    return solve_many(batch.job.plan, batch.requests(first, stop), parameters, batch.axes, device)


def _run_traced(batch: Batch, options: Options) -> Solution:
    for name in ("checkpoint", "client"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"`{name}` cannot be used under jit, vmap or grad. Drop it, or make this call "
                "outside them."
            )
    job = batch.job
    check_batch_fits(job.plan, batch.size)
    rows = batch.varying(0, batch.size)
    if batch.continuation:
        return continuation.follow(job, continuation.next_start(batch), rows)
    requests, width = batch.requests(0, batch.size), int(options.chunk_size or batch.size)
    return solve_requests(job.plan, requests, rows.into(job.parameters), batch.axes, width)
