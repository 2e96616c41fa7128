"""Who solves the chunks: the local devices, with a thread for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any, Protocol

import jax

from gnep_jax._batch.inputs import Batch, Varying
from gnep_jax._results.solution import Solution
from gnep_jax._run.tiers import solve_many

Span = tuple[int, int]


class Pool(Protocol):
    def capacity(self) -> int:
        """How many chunks it should hold at a time."""

    def submit(self, requests: Any, rows: Varying) -> Future[Solution]: ...

    def close(self) -> None: ...


def local_devices(devices: Any) -> list[Any]:
    """The devices to use. None among them stands for JAX's default."""
    if devices is None:
        chosen = jax.default_device.value is not None or jax.local_device_count() == 1
        return [None] if chosen else jax.local_devices()
    listed = list(devices) if isinstance(devices, Sequence) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"`devices` is {devices!r:.60}. Give a list of JAX devices, such as "
            "jax.local_devices()[:2]."
        )
    return listed


class DevicePool:
    def __init__(self, batch: Batch, devices: list[Any]) -> None:
        self._batch, self._count = batch, len(devices)
        self._x64 = jax.enable_x64.value
        self._threads = ThreadPoolExecutor(len(devices), thread_name_prefix="gnep-device")
        self._idle: SimpleQueue[Any] = SimpleQueue()
        for device in devices:
            self._idle.put(device)

    def capacity(self) -> int:
        return self._count + 1

    def submit(self, requests: Any, rows: Varying) -> Future[Solution]:
        try:
            return self._threads.submit(self._solve, requests, rows)
        except RuntimeError:  # a pool takes no work once the main thread has ended
            done: Future[Solution] = Future()
            done.set_result(self._solve(requests, rows))
            return done

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _solve(self, requests: Any, rows: Varying) -> Solution:
        job, device = self._batch.job, self._idle.get()
        try:
            # A `with jax.enable_x64()` around the call holds for the caller's thread alone.
            with jax.enable_x64(self._x64):
                parameters = rows.into(job.parameters)
                return solve_many(job.plan, requests, parameters, self._batch.axes, device)
        finally:
            self._idle.put(device)


def spread(
    batch: Batch, spans: Iterable[Span], pool: Pool, keep: Callable[[int, Solution], None]
) -> None:
    """Solve the chunks on `pool`, making each only when there is room for it."""
    running: dict[Future[Solution], int] = {}

    def collect() -> None:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            solved = future.result()
            keep(running.pop(future), solved)

    try:
        for first, stop in spans:
            running[pool.submit(batch.requests(first, stop), batch.varying(first, stop))] = first
            while len(running) >= pool.capacity():
                collect()
        while running:
            collect()
    finally:
        # After Ctrl-C or an error in one chunk, the others that have finished are still kept.
        for future in running:
            future.cancel()
        pool.close()
        for future, first in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(first, future.result())
