"""Chunks on a Dask cluster of two worker processes."""

import os
import threading

import jax
import numpy as np
import pytest

import gnep_jax as gnep
from tests.batch.files import solved_rows

distributed = pytest.importorskip("distributed")

GAME = gnep.Game(
    [gnep.Player(lambda x: (x[0] - 1) ** 2), gnep.Player(lambda x: (x[1] - 0.5) ** 2)],
    shared_ineq=lambda x, cap: x[0] + x[1] - cap,
)
CAPS = np.linspace(0, 1.4, 240)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # Without this the scheduler serves its status pages on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster, set_as_default=False, timeout=300) as client:
        yield client


def sweep(caps=CAPS, **options):
    return gnep.sweep(GAME, caps, solver=gnep.Newton(), **options)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_workers_agree_with_one_core_and_compile_once(client):
    def watch():
        import jax

        def note(event, duration, **details):
            jax.compilations += event.endswith(("mlir_module_duration", "backend_compile_duration"))

        jax.compilations = 0
        jax.monitoring.register_event_duration_secs_listener(note)

    def compilations():
        return client.run(lambda: __import__("jax").compilations)

    client.run(watch)
    sols = sweep(client=client, chunk_size=10)
    assert sols.flat.dtype == np.float64
    np.testing.assert_allclose(sols.x[0], 1 - (1.5 - CAPS) / 2, atol=1e-7)
    assert_same(sols, sweep())
    first = compilations()
    assert all(first.values())
    assert_same(sweep(CAPS + 0.01, client=client, chunk_size=10), sweep(CAPS + 0.01))
    assert compilations() == first


def test_sampled_starts_agree_with_one_core(client):
    options = {"key": 4, "args": 1.0, "solver": gnep.Newton()}
    remote = gnep.multistart(GAME, 100, client=client, chunk_size=60, **options)
    assert_same(remote, gnep.multistart(GAME, 100, **options))


def on_write(number, action, monkeypatch):
    """Act while that file is being written. The list that it returns counts all writes."""
    writes, fsync = [], os.fsync

    def counted(descriptor):
        writes.append(descriptor)
        if len(writes) == number:
            action()
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", counted)
    return writes


def test_ctrl_c_keeps_the_finished_chunks(client, tmp_path, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    writes = on_write(4, interrupt, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sweep(client=client, chunk_size=10, checkpoint=tmp_path)
    # The interrupted chunk is written again.
    assert 4 <= len(writes) - 1 == len(list(tmp_path.iterdir())) < 24
    assert_same(sweep(client=client, chunk_size=10, checkpoint=tmp_path), sweep())


def test_a_worker_that_sees_another_game_is_refused(client):
    target = np.array([1.0, 2.0])
    game = gnep.Game([gnep.Player(lambda x: ((x[0] - target) ** 2).sum(), 2)])
    gnep.solve(game, solver=gnep.Newton())
    target += 1
    with pytest.raises(RuntimeError, match="differ in the objective of player 0"):
        gnep.multistart(game, 4, client=client)


def test_bad_input_is_named(client):
    with pytest.raises(TypeError, match=r"pass Client\(cluster\)"):
        sweep(client=client.cluster)
    with pytest.raises(ValueError, match="Drop `devices`"):
        sweep(client=client, devices=jax.local_devices())
    lock = threading.Lock()
    game = gnep.Game([gnep.Player(lambda x, lock=lock: x[0] ** 2)])
    with pytest.raises(TypeError, match="cannot be sent to the workers"):
        gnep.multistart(game, 4, client=client)


def test_a_killed_worker_loses_nothing(client, tmp_path, monkeypatch):
    victim = min(client.run(os.getpid).values())
    writes = on_write(3, lambda: os.kill(victim, 9), monkeypatch)
    with solved_rows(tmp_path) as rows:
        assert_same(sweep(client=client, chunk_size=10, checkpoint=tmp_path), sweep())
    assert len(writes) == 24 and rows == list(range(240))
