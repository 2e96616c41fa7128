"""Chunks on the workers of a Dask cluster."""

from __future__ import annotations

import pickle
import threading
import time
import uuid
from collections import OrderedDict
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax

from gnep_jax._batch.digests import changed, game_digests, versions
from gnep_jax._batch.inputs import Batch, Varying
from gnep_jax._common.extras import require
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._kkt.tracing import trace
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import Plan
from gnep_jax._run.tiers import solve_many

_GAMES_KEPT = 8
_RECOUNT_SECONDS = 5.0

_tokens: WeakKeyDictionary[Game, str] = WeakKeyDictionary()


@dataclass(frozen=True)
class Parcel:
    """What all the chunks of a batch share. Pickles wait until the worker's precision is set."""

    token: str  # names the game, so that later batches reuse its compiled programs
    x64: bool
    game: bytes
    settings: bytes
    versions: str
    digests: dict[str, str]


class _Settings(NamedTuple):
    args: Any
    variational: bool
    weights: Any
    solver: Any
    history: int
    on_host: bool | None
    axes: Parameters


def count_workers(client: Any) -> int:
    """The number of chunks that the cluster can solve at once."""
    if not isinstance(client, require("distributed", "dask").Client):
        raise TypeError(
            f"`client` must be a distributed.Client, not a {type(client).__name__}. For a "
            "cluster, pass Client(cluster)."
        )
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise ValueError(f"`client` is {state}. Pass a running, blocking distributed.Client.")
    return max(1, sum(client.nthreads().values()))


class ClusterPool:
    def __init__(self, batch: Batch, client: Any, workers: int) -> None:
        self._client, self._workers, self._counted = client, workers, time.monotonic()
        # As a task's result it reaches each worker once and, unlike scattered data, outlives them.
        self._parcel = client.submit(pickle.loads, pickle.dumps(_pack(batch)), pure=False)
        self._executor = client.get_executor(pure=False)

    def capacity(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:  # a cluster may grow
            self._workers, self._counted = count_workers(self._client), time.monotonic()
        return 2 * self._workers + 1

    def submit(self, requests: Any, rows: Varying) -> Future[Solution]:
        return self._executor.submit(solve_chunk, self._parcel, requests, rows)

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._parcel.release()


def _pack(batch: Batch) -> Parcel:
    dumps, plan = require("cloudpickle", "dask").dumps, batch.job.plan
    traced_game, how = plan.traced_game, (plan.solver, plan.history, plan.on_host, batch.axes)
    variational, weights = traced_game.layout.variational, batch.job.parameters.weights
    settings = _Settings(batch.args.example, variational, weights, *how)
    try:
        pickles = dumps(batch.game), dumps(settings)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The game or `args` cannot be sent to the workers of `client`: {error}. Let the "
            "functions close over arrays and plain data only."
        ) from error
    return Parcel(
        _tokens.setdefault(batch.game, uuid.uuid4().hex),
        jax.enable_x64.value,
        *pickles,
        versions(),
        game_digests(traced_game, batch.job.parameters),
    )


@dataclass
class _Resident:
    """A game on a worker. Its lock keeps the worker's threads from compiling side by side."""

    game: Game
    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: set[Any] = field(default_factory=set)


_residents: OrderedDict[str, _Resident] = OrderedDict()
_residents_lock = threading.Lock()


def solve_chunk(parcel: Parcel, requests: Any, rows: Varying) -> Solution:
    """Runs on a worker."""
    with jax.enable_x64(parcel.x64):
        resident, settings = _resident(parcel), pickle.loads(parcel.settings)
        with resident.lock:
            traced_game, fixed = trace(resident.game, *settings[:3])
            plan = Plan(traced_game, settings.solver, settings.history, on_host=settings.on_host)
            inputs = (plan, requests, rows.into(fixed), settings.axes)
            if (plan, settings.axes) not in resident.compiled:
                _check_same_game(parcel, game_digests(traced_game, fixed))
                solved = solve_many(*inputs)
                resident.compiled.add((plan, settings.axes))
                return solved
        return solve_many(*inputs)


def _resident(parcel: Parcel) -> _Resident:
    with _residents_lock:
        if parcel.token not in _residents:
            _residents[parcel.token] = _Resident(pickle.loads(parcel.game))
        _residents.move_to_end(parcel.token)
        while len(_residents) > _GAMES_KEPT:
            _residents.popitem(last=False)
        return _residents[parcel.token]


def _check_same_game(parcel: Parcel, digests: dict[str, str]) -> None:
    if parcel.versions == versions() and (names := changed(parcel.digests, digests)):
        raise RuntimeError(
            f"A worker sees another game than the client: they differ in {', '.join(names)}. "
            "Install the same code on the workers, and build the game anew if a value that its "
            "functions close over has changed since its first solve."
        )
