"""Settings for the tests and for the examples in docstrings."""

import gc
import logging
import math
import os
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax
from gnep_jax._backends.process import make_room_to_compile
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
# Tracing makes millions of small objects that live on. Python need not look through them so often.
gc.set_threshold(100_000, 20, 100)


def pytest_sessionfinish():
    gc.freeze()  # or pytest would search all the traced programs for garbage, five times over


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(gnep=gnep_jax, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _room_to_compile():
    """The tests' own calls of `jax.jit` do not pass the package's guard."""
    make_room_to_compile()


@pytest.fixture(autouse=True)
def _no_fault_is_hidden(caplog):
    """A fault in a back end, or a failed probe, is only logged, since XLA then gives the answer."""
    yield
    records = [record for record in caplog.get_records("call") if record.name == "gnep_jax"]
    assert not [
        record.exc_info or record for record in records if record.levelno >= logging.WARNING
    ]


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


@pytest.fixture(params=["numpy", "native", "xla"])
def back_end(request, monkeypatch, fresh_programs):
    """Every solve of a new game runs there. A game that native code refuses goes to XLA."""
    if request.param == "xla":
        monkeypatch.setenv("GNEP_JAX_TUNED", "0")
    else:
        for name in ("NATIVE_SOLVES", "XLA_EVALUATIONS"):
            monkeypatch.setattr(tiers, name, math.inf if request.param == "numpy" else 0)
    return request.param


@pytest.fixture
def compilations():
    """The names of JAX's events of tracing and compiling, as they happen."""
    events = []

    def listen(name, *_, **__):
        events.extend([name] if "compile" in name else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
