"""One run, record by record."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gnep_jax._common.extras import require
from gnep_jax._results.records import History
from gnep_jax._results.solution import Solution, checked_solution
from gnep_jax._solvers.state import FINISH, MAIN
from gnep_jax.plot._legend import labelled
from gnep_jax.plot._style import COLOURS, MOST_LINES, SHADE, Axes, axes, ink, line_style, plain

_ORDINARY = (1e-3, 1e5)  # numbers in this range are shorter written out than as powers of ten


def residuals(sol: Solution, *, ax: Axes | None = None) -> Axes:
    """The largest KKT residual against Newton steps, and a marker for each of the three.

    `sol` must come from `solve(..., history=True)`. A residual below rounding level has no marker.
    Ticks along the top mark updates of the multipliers (outer steps), a shaded band marks the
    last Newton steps on the binding constraints (the finish), and a dotted line is a restart.

    >>> sol = gnep.solve(gnep.problems.load("A.11").game, history=True)
    >>> gnep.plot.residuals(sol).get_ylabel()
    'KKT residual'
    """
    history = _history(sol)
    ax, table, floor = axes(ax), np.stack(history.residuals), np.finfo(sol.flat.dtype).eps
    size = 6 if len(history) < 60 else 3
    # Each of the three may drop to 0 and come back, so joining them up would only zigzag.
    for name, values, colour, marker in zip(
        history.residuals._fields, table, COLOURS, "so^", strict=False
    ):
        shown = np.where(values > floor, values, np.nan)
        ax.plot(history.steps, shown, marker, color=colour, markersize=size, label=name, zorder=3)
    largest = np.maximum(table.max(axis=0), floor)
    ax.plot(*_by_attempt(history, largest), color=ink(ax), linewidth=1.2, marker=".", markersize=2)
    return _framed(ax, history, "KKT residual")


def multipliers(sol: Solution, *, ax: Axes | None = None) -> Axes:
    """The size of the multipliers against Newton steps. Of many, it draws the seven largest.

    >>> sol = gnep.solve(gnep.problems.load("A.11").game, history=True)
    >>> gnep.plot.multipliers(sol).get_legend().get_texts()[0].get_text()
    'shared_ineq'
    """
    history, layout = _history(sol), sol._layout

    table = np.abs(np.asarray(history._trail.y)[: len(history)])
    return _lines(ax, history, table, layout.constraint_name, "|multiplier|")


def penalties(sol: Solution, *, ax: Axes | None = None) -> Axes:
    """The penalty ρ of each player that has constraints, and of the shared ones.

    >>> sol = gnep.solve(gnep.problems.load("A.11").game, history=True)
    >>> gnep.plot.penalties(sol).get_yscale()
    'log'
    """
    history, variable_layout = _history(sol), sol._layout.variable_layout
    owners = np.unique(sol._layout.constraints.owner).tolist() or list(
        range(variable_layout.players)
    )

    def name(column: int) -> str:
        return (
            variable_layout.name(owners[column])
            if owners[column] < variable_layout.players
            else "shared"
        )

    return _lines(ax, history, np.asarray(history.penalties)[:, owners], name, "penalty ρ")


def _history(sol: Solution) -> History:
    history = checked_solution(sol, "`sol`").history
    if history is None or sol._batch_shape:
        raise ValueError("`sol` must be one solution with a history: use solve(..., history=True).")
    return history


def _lines(
    ax: Axes, history: History, table: np.ndarray, name: Callable[[int], str], ylabel: str
) -> Axes:
    ax = axes(ax)
    chosen = np.sort(np.argsort(-table[-1:].ravel(), kind="stable")[:MOST_LINES])
    for place, column in enumerate(chosen):
        values = np.where(table[:, column] > 0, table[:, column], np.nan)
        style = {"marker": "o", "markersize": 3, "label": plain(name(int(column)))}
        ax.plot(*_by_attempt(history, values), **style, **line_style(place))
    title = f"the {MOST_LINES} largest of {table.shape[1]:,}" * (table.shape[1] > MOST_LINES)
    if not np.any(table > 0):
        ax.text(0.5, 0.5, "none is above 0", transform=ax.transAxes, ha="center", color=ink(ax))
        ax.set_ylim(0.1, 10)
    return _framed(ax, history, ylabel, title)


def _by_attempt(history: History, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps and `values`, with a gap at each restart, since no step leads across it."""
    restarts = np.flatnonzero(np.diff(history.attempt)) + 1
    steps = np.asarray(history.steps, float)
    return np.insert(steps, restarts, np.nan), np.insert(values, restarts, np.nan)


def _framed(ax: Axes, history: History, ylabel: str, title: str = "") -> Axes:
    """Mark the outer steps along the top, shade the finish, and rule a line at each restart."""
    steps, phase, attempt = map(np.asarray, (history.steps, history.phase, history.attempt))
    edge = ax.get_xaxis_transform()
    ax.set_yscale("log")
    if (outer := np.unique(steps[1:][phase[1:] == MAIN])).size:
        top = ax.secondary_xaxis("top")
        top.set_xticks(outer, [""] * len(outer))
        top.set_xlabel("outer steps", fontsize="small", loc="left", labelpad=0)
    changes = np.flatnonzero(np.diff(np.pad(phase[1:] == FINISH, 1)))
    spans = steps[changes].reshape(-1, 2)
    for first, last in spans:
        ax.axvspan(first, last, color=SHADE, linewidth=0, zorder=0)
    if len(spans):
        middle = spans[np.ptp(spans, axis=1).argmax()].mean()
        where = {"xycoords": edge, "xytext": (0, -3), "textcoords": "offset points", "va": "top"}
        ax.annotate("finish", (middle, 1), ha="center", fontsize="small", color=ink(ax), **where)
    if (restarts := steps[1:][np.diff(attempt) > 0]).size:
        style = {"color": ink(ax), "linewidth": 0.8, "linestyle": ":", "label": "restart"}
        ax.vlines(restarts, 0, 1, transform=edge, zorder=0, **style)
    ax.margins(y=0.1)
    _write_out_ordinary_ticks(ax)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return labelled(ax, "Newton steps", ylabel, title)


def _write_out_ordinary_ticks(ax: Axes) -> None:
    """Label a logarithmic axis of ordinary numbers with "4", where matplotlib has "4 × 10⁰"."""
    low, high = ax.get_ylim()
    if low < _ORDINARY[0] or high > _ORDINARY[1]:
        return
    ticker = require("matplotlib.ticker", "plot")
    # A short axis holds too few powers of ten to read values from.
    if high < 10 * low:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=(1, 2, 5, 10)))
    elif high < 300 * low:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.12g}"))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
