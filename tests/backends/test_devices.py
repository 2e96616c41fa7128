"""The engine for accelerators, and batches on several devices. CPUs stand in for them."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax._run import engines
from gnep_jax._run.plan import prepare


def test_the_accelerator_path_agrees_with_the_cpu_path():
    game = gnep.problems.load("A.6").game
    job = prepare(game, gnep.HALA(), None, True, None, None, None, False)
    requests = job.request(np.random.default_rng(0).uniform(0, 10, (70, 7)))
    axes = jax.tree.map(lambda _: None, job.parameters)
    results = engines.Vectorised(job.plan, axes, None)(requests, job.parameters)
    assert results.converged.all()
    assert results.stats.steps.max() > engines._FIRST_PASS_STEPS
    np.testing.assert_allclose(results.flat, gnep.multistart(game, requests[:, :7]).flat, atol=1e-7)


ON_DEVICES = """
import jax, numpy as np
import gnep_jax as gnep
from gnep_jax._batch import pools

used, solve_many = set(), pools.solve_many
pools.solve_many = lambda *inputs: (used.add(inputs[-1]), solve_many(*inputs))[1]
game = gnep.problems.load("A.11").game
with jax.enable_x64(True):  # which holds for this thread alone
    run = lambda **options: gnep.multistart(game, 600, key=2, solver=gnep.Newton(), **options)
    everywhere = run()
    assert used == set(jax.local_devices()) and len(used) == 3
    assert everywhere.flat.dtype == np.float64 and everywhere.converged.all()
    for count in (1, 2):
        some = run(devices=jax.local_devices()[:count], chunk_size=70)
        jax.tree.map(np.testing.assert_array_equal, some, everywhere)
"""


@pytest.mark.slow
def test_results_agree_across_device_counts():
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run(
        [sys.executable, "-c", ON_DEVICES], env=env, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
