"""Where the solver ends, from each start of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnep_jax._batch.multistart import multistart
from gnep_jax._common.extras import require
from gnep_jax._kkt.tracing import checked_game
from gnep_jax._model.aliases import Numbers, Point
from gnep_jax._model.game import Game
from gnep_jax.plot._legend import labelled
from gnep_jax.plot._style import COLOURS, Axes, Variable, axes, ink, mesh, plain, plane

_SAME = 1e-3  # the part of the window within which two end points count as one
_CELLS = 40  # along each axis: when end points are too many to list, one is marked in each cell
_RAMP = "viridis"  # it stays in order under colour blindness, and in grey
_PALEST = 0.65  # the most white that is mixed into a colour
_WIDE = 0.2  # end points that spread over this part of their range, across a curve, fill an area


def basins(
    game: Game,
    limits: Numbers,
    *,
    variables: Sequence[Variable] = (0, 1),
    x0: Point = 0,
    resolution: int = 100,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Colour each start of a grid by the point that the solver reaches from it.

    Up to 20 end points each have a colour and a line in the legend. With more, as in a continuum,
    a colour bar gives the coordinate in which the end points differ most. If they fill an area,
    paler colours and a second bar give the other coordinate. A ring marks each end point.

    `limits` is `(low, high)`, or one such pair for each axis. The other variables start at `x0`,
    and `options` go to `multistart`.

    >>> ax = gnep.plot.basins(gnep.problems.load("A.11").game, (0, 1), resolution=5)
    >>> ax.get_legend().get_texts()[0].get_text()
    '(0.75, 0.25)'
    """
    indices, names = plane(checked_game(game)._variable_layout, variables)
    across, up = mesh(limits, resolution)
    starts = np.tile(game._variable_layout.flatten(x0, "`x0`"), (resolution**2, 1))
    starts[:, indices] = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    sols = multistart(game, starts, **options)
    reached, window = np.asarray(sols.flat)[sols.converged], np.ptp([across, up], axis=1)
    sizes = np.maximum(np.abs(reached).max(axis=0, initial=0), window.min())
    sizes[indices] = window

    ax, rgba = axes(ax), require("matplotlib.colors", "plot").to_rgba_array
    if (listed := _commonest(reached / sizes)) is not None:
        first, basin = listed
        ends, colours = reached[first][:, indices], rgba(COLOURS)[: len(first)]
        shades, heading = colours[basin], "ends at"
        for label, colour in zip(_coordinates(ends, window), colours, strict=True):
            ax.fill([], [], color=colour, label=label)
    else:
        shades = _shades_with_bars(ax, reached[:, indices], window, names)
        cells = np.round(reached[:, indices] / window * _CELLS)
        first = np.unique(cells, axis=0, return_index=True)[1]
        ends, colours, heading = reached[first][:, indices], shades[first], ""
        ax.scatter([], [], 30, color="none", edgecolors=ink(ax), label="end point, in its colour")
    if not sols.converged.all():
        ax.fill([], [], facecolor="none", edgecolor=ink(ax), label="not converged")
    image = np.zeros((len(starts), 4))
    image[sols.converged] = shades
    ax.pcolormesh(across, up, image.reshape(resolution, resolution, 4), rasterized=True)
    view = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    # A dark ring in a light one shows on every colour.
    for ring, width in (("white", 3), ("black", 1)):
        ax.scatter(*ends.T, 36, color=colours, edgecolors=ring, linewidths=width, zorder=5)
    ax.set(**view)
    across_label, up_label = (f"start of {name}" for name in names)
    return labelled(ax, across_label, up_label, heading=heading)


def _commonest(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """One point of each cluster, largest first, and each point's cluster; or None for too many."""
    basin, first = np.full(len(points), -1), list[int]()
    while (rest := np.flatnonzero(basin < 0)).size:
        if len(first) == len(COLOURS):
            return None
        _, index, counts = np.unique(
            np.round(points[rest] / _SAME), axis=0, return_index=True, return_counts=True
        )
        end = rest[index[counts.argmax()]]
        basin[rest[np.abs(points[rest] - points[end]).max(axis=1) <= _SAME]] = len(first)
        first.append(end)
    return np.array(first, int), basin


def _coordinates(ends: np.ndarray, window: np.ndarray) -> list[str]:
    """Each end point as text, with as many digits as it takes to tell them apart."""
    ends = np.where(np.abs(ends) > _SAME**2 * window, ends, 0)
    options = [[f"({a:.{n}g}, {b:.{n}g})" for a, b in ends] for n in range(3, 9)]
    return next((labels for labels in options if len(set(labels)) == len(labels)), options[0])


def _shades_with_bars(
    ax: Axes, points: np.ndarray, window: np.ndarray, names: Sequence[str]
) -> np.ndarray:
    """A colour for each end point. The colour bars that explain them go beside the axes."""
    colors, cm = (require(f"matplotlib.{name}", "plot") for name in ("colors", "cm"))
    # A few end points far from the rest would leave all the others one colour.
    lower, middle, upper = np.percentile(points, (25, 50, 75), axis=0, method="nearest")
    is_near = np.abs(points - middle) <= np.maximum(2 * (upper - lower), window)
    near = np.where(is_near, points, middle)
    low, extent = near.min(axis=0), np.maximum(np.ptp(near, axis=0), _SAME * window)
    share = np.clip((points - low) / extent, 0, 1)
    # Rounding keeps the first variable where the two tie, as along x + y = 1.
    main = int(np.round(extent / window, 2).argmax())
    other = 1 - main

    def bar(axis: int, ramp: Any, pad: float) -> Any:
        scale = cm.ScalarMappable(colors.Normalize(low[axis], low[axis] + extent[axis]), ramp)
        label, arrows = plain(f"end of {names[axis]}"), not is_near[:, axis].all()
        ax.figure.colorbar(
            scale, ax=ax, label=label, pad=pad, extend="both" if arrows else "neither"
        )
        return scale

    strips = np.round(share[:, main] * _CELLS)
    fills_area = any(np.ptp(share[strips == k, other]) > _WIDE for k in np.unique(strips))
    if fills_area:  # first, since each further bar goes nearer to the axes
        room = 0.02 if ax.figure.get_layout_engine() else 0.12  # for the inner bar's labels
        bar(other, colors.LinearSegmentedColormap.from_list("paler", ["0.3", "0.9"]), room)
    shades = bar(main, _RAMP, 0.05).to_rgba(points[:, main])
    return shades + fills_area * _PALEST * share[:, [other]] * (1 - shades)
