"""States of JAX and of the process that could break a solve, or that it must not change."""

import ctypes
import gc
import logging
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax._backends import process, xla
from gnep_jax._backends.compiled import Compiled
from gnep_jax._backends.llvm import machine
from gnep_jax._kkt import memory

pytestmark = pytest.mark.usefixtures("fresh_programs")


def share():
    """Its equilibrium for a cap of 1 is (0.75, 0.25)."""
    players = [gnep.Player(lambda x: (x[0] - 1) ** 2), gnep.Player(lambda x: (x[1] - 0.5) ** 2)]
    return gnep.Game(players, shared_ineq=lambda x, cap: x[0] + x[1] - cap)


def in_a_child(*arguments):
    """Run Python as a user would, without the flags that make the tests compile quickly."""
    environment = os.environ | {"XLA_FLAGS": "", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_switch_turns_tuning_off(monkeypatch, compilations):
    monkeypatch.setenv("GNEP_JAX_TUNED", "0")
    np.testing.assert_allclose(gnep.solve(share(), args=1.0).flat, [0.75, 0.25], atol=1e-8)
    assert "/jax/core/compile/backend_compile_duration" in compilations
    assert machine._EVENT not in compilations
    monkeypatch.setenv("GNEP_JAX_TUNED", "off")
    with pytest.raises(ValueError, match="GNEP_JAX_TUNED is 'off'"):
        gnep.solve(share(), args=1.0, history=True)


def test_a_refused_program_gives_way_to_a_plain_one(caplog, monkeypatch):
    monkeypatch.setattr(xla, "_quick_options", lambda: {"xla_no_such_option": True})
    with caplog.at_level(logging.INFO, "gnep_jax"):
        assert xla.Jitted(jnp.sin)(1.0) == pytest.approx(np.sin(1))
    assert "xla_no_such_option" in caplog.text


COLLECTED = """
import gc
from gnep_jax._backends.llvm.machine import MachineCode, compiled

for k in range(60):
    code = MachineCode(compiled("define void @run() { ret void }"), [])
    assert code.address
    code.cycle = code
    del code
    gc.collect(k % 3)
"""


def test_native_code_may_be_collected_with_a_cycle(monkeypatch):
    monkeypatch.setenv("MALLOC_PERTURB_", "165")  # glibc then spoils what is freed
    in_a_child("-c", COLLECTED)


FORKED = """
import os, signal, warnings
import jax, numpy as np
import gnep_jax as gnep

warnings.simplefilter("ignore")
jax.config.update("jax_enable_x64", True)
make = lambda: gnep.Game([gnep.Player(lambda x, a: (x[0] - a) ** 2)])

def outcome(call):
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            os._exit(0 if abs(np.asarray(call().flat)[0] - 2) < 1e-8 else 1)
        except RuntimeError as error:
            os._exit(7 if "spawn" in str(error) else 1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

game = make()
assert outcome(lambda: gnep.solve(game, args=2.0)) == 0  # JAX has not started yet
for _ in range(9):
    sol = gnep.solve(game, args=1.0)
gnep.sweep(game, np.ones(2))
# A solve that runs on the calling thread needs nothing that a fork leaves behind.
assert outcome(lambda: gnep.solve(game, args=2.0)) == 0
for call in (
    lambda: gnep.solve(make(), args=2.0, history=True),
    lambda: gnep.sweep(game, np.ones(2)),
    lambda: gnep.multistart(game, 4, args=1.0),
    lambda: gnep.verify(game, sol, args=1.0),
    lambda: gnep.regularity(game, sol, args=1.0),
    lambda: gnep.diagnose(game, sol, args=1.0),
    lambda: gnep.find_equilibria(game, args=1.0),
    lambda: gnep.design(game, lambda sol, a: sol.x[0], 1.0),
):
    assert outcome(call) == 7, call.__code__.co_names
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_process_gets_an_answer_or_an_error():
    in_a_child("-c", FORKED)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_compiled_programs_are_dropped_before_they_fill_the_memory_maps(monkeypatch):
    square = Compiled(lambda x: [x**k for k in range(2, 9)], interprets=False)
    square(np.ones(3))
    gc.collect()
    before = process._share_of_maps_used()
    with monkeypatch.context() as crowded:
        crowded.setattr(process, "_CROWDED", before / 2)
        Compiled(jnp.sin, interprets=False)(1.0)
    assert process._share_of_maps_used() < before
    assert square(np.full(3, 3.0))[0].tolist() == [9, 9, 9]


def test_strict_promotion_is_no_obstacle():
    game, caps = share(), np.array([1.0, 0.5])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        sol = gnep.solve(game, args=1.0)
        path = gnep.sweep(game, caps, continuation=True)
        assert gnep.multistart(game, 4, args=1.0).converged.all()
        assert gnep.verify(game, sol, args=1.0).is_equilibrium
        assert gnep.regularity(game, sol, args=1.0).differentiable
        best = gnep.design(game, lambda sol, cap: (sol.x[0] - 0.5) ** 2, 1.0)
    np.testing.assert_allclose([sol.x[0], *path.x[0], best.params], [0.75, 0.75, 0.5, 0.5], 1e-6)


def test_matrix_products_ask_for_full_precision():
    with jax.default_matmul_precision("bfloat16"):
        program = jax.jit(Compiled(jnp.matmul)).lower(np.eye(2), np.eye(2))
    assert "HIGHEST" in program.as_text()


@pytest.mark.parametrize("system", ["win32", "darwin"])
def test_memory_is_known_on_windows_and_macos(system, monkeypatch):
    def windows(status):
        assert (
            ctypes.cast(status, ctypes.POINTER(ctypes.c_uint32))[0] == ctypes.sizeof(status) == 64
        )
        status[1] = 2**20

    def macos(name, value, size, *rest):
        assert (name, size[0]) == (b"hw.memsize", 8)
        value[0] = 2**20

    library = SimpleNamespace(GlobalMemoryStatusEx=windows, sysctlbyname=macos)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        patch.setattr(ctypes, "windll", SimpleNamespace(kernel32=library), raising=False)
        patch.setattr(ctypes, "CDLL", lambda name: library)
        assert memory.host_bytes.__wrapped__() == 2**20


def test_the_rules_of_arithmetic_hold_under_jit_and_grad():
    game = share()
    with jax.numpy_dtype_promotion("strict"), jax.default_matmul_precision("bfloat16"):
        program = jax.jit(jax.grad(lambda cap: gnep.solve(game, args=cap).flat[0])).lower(1.0)
        assert program.compile()(1.0) == pytest.approx(0.5)
    products = [line for line in program.as_text().splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
