"""A long wait shows a clock on a terminal, and nothing anywhere else."""

import io
import sys
import threading
import time

import jax
import numpy as np
import pytest

import gnep_jax as gnep


@pytest.fixture(autouse=True)
def fast_time(monkeypatch):
    """For a thread that the test starts, two seconds pass in 10 ms."""
    wait, older = threading.Event.wait, threading.enumerate()

    def hurried(event, timeout=None):
        is_new = threading.current_thread() not in older
        return wait(event, timeout / 200 if timeout and is_new else timeout)

    monkeypatch.setattr(threading.Event, "wait", hurried)


def slow_game():
    def cost(x, a):
        time.sleep(0.1)  # tracing is part of the wait
        return (x[0] - a) ** 2

    return gnep.Game([gnep.Player(cost)])


def shown(call, is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    jax.block_until_ready(call(slow_game()))
    return stream.getvalue()


@pytest.mark.parametrize(
    "call", [lambda game: gnep.solve(game, args=1.0), lambda game: gnep.sweep(game, np.ones(2))]
)
def test_a_terminal_sees_a_clock_that_is_then_erased_and_a_pipe_sees_nothing(call, monkeypatch):
    text = shown(call, True, monkeypatch)
    assert "gnep_jax is working" in text
    assert not text.rstrip("\r").rpartition("\r")[2].strip()
    assert shown(call, False, monkeypatch) == ""


@pytest.mark.usefixtures("fresh_programs")
def test_progress_false_silences_the_clock(monkeypatch):
    assert shown(lambda game: gnep.sweep(game, np.ones(2), progress=False), True, monkeypatch) == ""
