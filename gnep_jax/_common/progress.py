"""Signs of life, for a terminal or a notebook. Anywhere else nothing is shown unless asked for."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial, wraps
from importlib.util import find_spec
from typing import Any, ParamSpec, TypeVar

Inputs = ParamSpec("Inputs")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0
_TICK_SECONDS = 1.0

_one_clock = threading.Lock()


def progress_bar(total: int, unit: str, show: bool | None = None, done: int = 0) -> Any:
    """A tqdm bar. With `show=None` it appears only on a terminal or in a notebook, and late."""
    bar = partial(_bar_class(_has_widgets()), total=total, unit=unit, initial=done)
    if show is None:
        return bar(delay=_QUIET_SECONDS, disable=not _is_watched(), leave=False)
    return bar(disable=not show)


@cache
def _bar_class(as_widget: bool) -> Any:
    """`tqdm.auto` would warn in a notebook without widgets, where text serves as well."""
    if as_widget:
        from tqdm.notebook import tqdm
    else:
        from tqdm.std import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no thread that outlives the bar

    # tqdm's own lock would fix how `multiprocessing` starts processes, which is the user's choice.
    Bar.set_lock(threading.RLock())
    return Bar


@contextmanager
def waiting(show: bool = True) -> Iterator[bool]:
    """Show a running clock if the block takes long, and say whether anyone may see it.

    Only the outermost of nested blocks counts, so `show=False` silences all that is inside.
    """
    if not _is_watched() or not _one_clock.acquire(blocking=False):
        yield False
        return
    over = threading.Event()
    # A notebook sends a thread's output to the cell that began it, so each wait has its own.
    clock = threading.Thread(target=_tick if show else None, args=(over,), daemon=True)
    try:
        with suppress(RuntimeError):  # Python may refuse a thread once the main one has ended
            clock.start()
        yield show
    finally:
        over.set()
        _one_clock.release()
        if clock.is_alive():
            clock.join()


def silent_if_asked(function: Callable[Inputs, Result]) -> Callable[Inputs, Result]:
    """`function`, with no clock if it is called with `progress=False`."""

    @wraps(function)
    def call(*inputs: Inputs.args, **named: Inputs.kwargs) -> Result:
        with waiting(show=False) if named.get("progress") is False else nullcontext():
            return function(*inputs, **named)

    return call


def _tick(over: threading.Event) -> None:
    """Not a tqdm bar: beside another, that would move the cursor, which a notebook cannot do."""
    began, line, pause = time.monotonic(), "", _QUIET_SECONDS
    while not over.wait(pause):
        line, pause = f"gnep_jax is working: {time.monotonic() - began:.0f} s", _TICK_SECONDS
        print(f"\r{line}", end="", file=sys.stderr, flush=True)
    if line:
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _has_widgets() -> bool:
    return _is_notebook() and find_spec("ipywidgets") is not None


def _is_watched() -> bool:
    if _is_notebook():
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
