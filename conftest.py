"""Settings for the tests and for the examples in docstrings."""

import logging
import os
import time
import zlib
from collections import OrderedDict
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax
from gnep_jax._common.compiling import Outermost
from gnep_jax._common.process import make_room_to_compile
from gnep_jax._kkt import sharing
from gnep_jax._run import tiers
from gnep_jax.problems import _catalogue

# The tests spend nearly all their time compiling. Set XLA_FLAGS="" to test optimised code.
# An unknown flag ends the process without a message, so each goes only where it exists.
_FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--until", type=int, help="skip the tests not begun by this Unix time")


def pytest_collection_modifyitems(config, items):
    """With a deadline the files are shuffled, so that other tests miss it in each run."""
    if until := config.getoption("--until"):
        items.sort(key=lambda item: zlib.crc32(f"{until}{item.path.name}".encode()))


def pytest_runtest_setup(item):
    until = item.config.getoption("--until")
    if until and time.time() > until:
        pytest.skip("out of time")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(gnep=gnep_jax, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _room_to_compile():
    """The tests' own calls of `jax.jit` do not pass the package's guard."""
    make_room_to_compile()


@pytest.fixture(autouse=True)
def _no_fault_is_hidden(caplog):
    """A fault in writing native code is only logged, since XLA then gives the answer."""
    yield
    records = [record for record in caplog.get_records("call") if record.name == "gnep_jax"]
    assert not [record.exc_info for record in records if record.levelno >= logging.WARNING]


@pytest.fixture
def fresh_programs(monkeypatch):
    """No program of an earlier test is reused, and none of this test's is kept."""
    monkeypatch.setattr(sharing, "_known", OrderedDict())
    monkeypatch.setattr(_catalogue, "_load", _catalogue._load.__wrapped__)


@pytest.fixture
def compiled_solves(monkeypatch, fresh_programs):
    """Even a game's first solve is compiled."""
    monkeypatch.setattr(tiers, "NATIVE_SOLVES", 0)
    monkeypatch.setattr(tiers, "XLA_EVALUATIONS", 0)


@pytest.fixture
def compilations():
    """The names of JAX's events of tracing and compiling, as they happen."""
    events = []

    def listen(name, *_, **__):
        events.extend([name] if "compile" in name else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def _allowances():
    """Each program, and the number of calls that it may make before it is compiled."""
    allowances, build = WeakKeyDictionary(), Outermost.__init__

    def noted(program, *inputs):
        build(program, *inputs)
        allowances[program] = program._calls_left

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Outermost, "__init__", noted)
        yield allowances


@pytest.fixture(autouse=True)
def _full_allowances(_allowances):
    """Or the order of the tests would decide in the middle of which one a game is compiled."""
    for program, calls in list(_allowances.items()):
        if program._calls_left > 0:
            program._calls_left = calls
