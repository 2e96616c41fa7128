"""The tuned ways of compiling, and the states of JAX and of the process that could break them."""

import ctypes
import gc
import logging
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax._common import process, xla
from gnep_jax._common.compiling import Compiled, Outermost
from gnep_jax._common.native import machine
from gnep_jax._kkt import memory
from gnep_jax._run import tiers

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.usefixtures("fresh_programs")
tuned = pytest.mark.skipif(
    jax.default_backend() != "cpu"
    or (jaxlib.__version__ not in xla.TESTED and os.environ.get("GNEP_JAX_TUNED") != "1"),
    reason="the single kernel is off here",
)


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


def most_kernels(call, folder):
    """How many kernels but copies the busiest program of a repeated call runs, by the profiler."""
    for _ in range(tiers.NATIVE_SOLVES + 1):
        call()
    with jax.profiler.trace(folder):
        jax.block_until_ready(call())
    profile = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    events = [
        dict(e.stats) for plane in profile.planes for line in plane.lines for e in line.events
    ]
    programs = [
        event["hlo_module"]
        for event in events
        if not event.get("hlo_op", "copy").startswith("copy")
    ]
    return max(map(programs.count, set(programs)), default=0)


@tuned
@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
@pytest.mark.parametrize("name", ["A.13", "A.18"])
def test_a_small_game_runs_as_one_kernel_where_llvm_cannot_run(name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    monkeypatch.setattr(tiers, "XLA_EVALUATIONS", 0)
    monkeypatch.setattr(machine, "_llvm", machine._llvm.__wrapped__)
    game = gnep.problems.load(name).game
    assert most_kernels(lambda: gnep.solve(game, 1.0), tmp_path / "one") == 1
    starts = np.ones((1, game.size))
    assert most_kernels(lambda: gnep.multistart(game, starts), tmp_path / "many") == 1


@tuned
def test_no_fallback_is_in_use():
    assert xla._dce_jaxpr and xla._find_top_trace and xla._unvmap_any and xla._has_started
    assert xla._eval_context and xla._canonicalize and xla._executable
    assert xla._put_on_devices and xla._mlir and xla._batchers is not None
    assert xla._quick_options() or jax.__version_info__ >= (0, 11)


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
def test_the_switch_turns_tuning_off(monkeypatch, tmp_path):
    monkeypatch.setenv("GNEP_JAX_TUNED", "0")
    game = share()
    assert most_kernels(lambda: gnep.solve(game, args=1.0), tmp_path) > 1
    np.testing.assert_allclose(gnep.solve(game, args=1.0).flat, [0.75, 0.25], atol=1e-8)
    monkeypatch.setenv("GNEP_JAX_TUNED", "off")
    with pytest.raises(ValueError, match="GNEP_JAX_TUNED is 'off'"):
        gnep.solve(share(), args=1.0, history=True)


def test_an_untested_release_gets_the_single_kernel_only_on_request(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "99.0.0")
    monkeypatch.delenv("GNEP_JAX_TUNED", raising=False)
    assert not xla.has_one_kernel()
    monkeypatch.setenv("GNEP_JAX_TUNED", "1")
    assert xla.has_one_kernel()


def test_a_refused_program_gives_way_to_a_plain_one(caplog):
    refused = jax.jit(jnp.sin, compiler_options={"xla_no_such_option": True})
    with caplog.at_level(logging.INFO, "gnep_jax"):
        assert Outermost(jnp.sin, lambda _: refused, 0)(1.0) == pytest.approx(np.sin(1))
    assert "xla_no_such_option" in caplog.text


def test_the_fallbacks_give_the_same_answers(monkeypatch):
    for name in (
        "_canonicalize",
        "_dce_jaxpr",
        "_eval_context",
        "_find_top_trace",
        "_set_xla_metadata",
        "_unvmap_any",
    ):
        monkeypatch.setattr(xla, name, None)
    game = gnep.Game([gnep.Group(20, lambda i, x, a: x[0][i] * (x[0].sum() - a))])
    np.testing.assert_allclose(gnep.solve(game, args=21.0).flat, 1, atol=1e-8)
    flat = jax.jit(jax.vmap(lambda a: gnep.solve(game, args=a).flat))(np.array([21.0, 42.0]))
    np.testing.assert_allclose(flat[:, 0], [1, 2], atol=1e-8)


def test_one_file_leans_on_internals():
    marks = r"jax\._src|jax\.interpreters|jaxlib\b.*import|import jaxlib|equinox\.internal|xla_cpu"
    paths = (ROOT / "gnep_jax").rglob("*.py")
    assert [p.name for p in paths if re.search(marks, p.read_text("utf-8"))] == ["xla.py"]


def test_odd_args_and_dead_code_never_abort():
    in_a_child(str(ROOT / "tests" / "odd_games.py"), "0", "7")


COLLECTED = """
import gc
from gnep_jax._common.native.machine import MachineCode, compiled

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
expected = 0 if gnep._common.xla.is_tuned() else 7
assert outcome(lambda: gnep.solve(game, args=2.0)) == expected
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
    monkeypatch.setenv("GNEP_JAX_TUNED", "0")
    game = share()
    gnep.solve(game, args=1.0)
    gc.collect()
    before = process._share_of_maps_used()
    with monkeypatch.context() as crowded:
        crowded.setattr(process, "_CROWDED", before / 2)
        Compiled(jnp.sin, interpreted=0)(1.0)
    assert process._share_of_maps_used() < before
    np.testing.assert_allclose(gnep.solve(game, args=1.0).flat, [0.75, 0.25], atol=1e-8)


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
