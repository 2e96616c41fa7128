"""Many solutions at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gnep_jax._model.aliases import Numbers
from gnep_jax._results.solution import Solution, checked_solution
from gnep_jax.plot._legend import labelled
from gnep_jax.plot._style import (
    COLOURS,
    MOST_LINES,
    Axes,
    Variable,
    axes,
    ink,
    line_style,
    plain,
    plane,
    variable_indices,
)

_FEW_CASES = 30  # each gets a dot


def equilibria(
    sols: Solution, *, variables: Sequence[Variable] = (0, 1), ax: Axes | None = None
) -> Axes:
    """The converged points of a batch, such as `find_equilibria`'s, in two of the variables.

    A variable is given by its index in `flat` or by a name such as "firms[2]".

    >>> sols = gnep.multistart(gnep.problems.load("A.11").game, 8)
    >>> gnep.plot.equilibria(sols).get_xlabel()
    'x[0]'
    """
    indices, names = plane(checked_solution(sols, "`sols`")._layout.variable_layout, variables)
    ax, points = axes(ax), np.asarray(sols.flat).reshape(-1, sols.flat.shape[-1])[:, indices]
    kinds = {"KKT point": np.ravel(sols.converged)}
    if hasattr(sols, "isolated"):
        kinds = {"in a continuum": ~np.ravel(sols.isolated), "isolated": np.ravel(sols.isolated)}
    for (label, chosen), colour, marker, size in zip(
        kinds.items(), COLOURS, "oD", (16, 45), strict=False
    ):
        if chosen.any():
            ax.scatter(*points[chosen].T, size, color=colour, marker=marker, label=label)
    return labelled(ax, *names)


def sweep(
    values: Numbers,
    sols: Solution,
    *,
    variables: Sequence[Variable] | None = None,
    xlabel: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the variables of a batch against the swept `values`. Failed solves leave gaps.

    Args:
        values: one number for each solution.
        sols: the result of `gnep.sweep`.
        variables: indices in `flat`, or names. The name of a player, a group or a block such as
            "north.plants" stands for all its variables. The default is the first seven.
        xlabel: the default is the name of `values` if it is a named pandas Series or Index, and
            "parameter" otherwise.
        ax: the axes to draw on.

    >>> game, wishes = gnep.Game([gnep.Player(lambda x, a: (x[0] - a) ** 2)]), np.arange(3.0)
    >>> print(gnep.plot.sweep(wishes, gnep.sweep(game, wishes)).lines[0].get_ydata().round(6))
    [0. 1. 2.]
    """
    variable_layout = checked_solution(sols, "`sols`, the second argument,")._layout.variable_layout
    if xlabel is None:
        name = getattr(values, "name", None)
        xlabel = "parameter" if name is None else str(name)
    values = np.asarray(values)
    if values.ndim != 1 or values.shape != sols._batch_shape:
        raise ValueError(
            f"`values` has shape {values.shape}, but the batch has shape {sols._batch_shape}. "
            "Give one number for each solution."
        )
    chosen = range(min(variable_layout.size, MOST_LINES)) if variables is None else variables
    listed = [chosen] if isinstance(chosen, Variable) else chosen
    indices = [
        index for variable in listed for index in variable_indices(variable_layout, variable)
    ]
    ax, order, failed = axes(ax), np.argsort(values, kind="stable"), ~np.asarray(sols.converged)
    table = np.where(failed[:, None], np.nan, sols.flat)[order]
    # A case between two failures is on no line, so it needs its dot.
    gaps = np.pad(failed[order], 1, constant_values=True)
    dotted = (gaps[:-2] & gaps[2:]) | (len(values) <= _FEW_CASES)
    is_listed = len(indices) <= len(COLOURS)
    for place, index in enumerate(indices):
        label = plain(variable_layout.variable_name(index)) if is_listed else None
        dots = {"marker": "o", "markersize": 3.5, "markevery": dotted} if dotted.any() else {}
        ax.plot(values[order], table[:, index], label=label, **dots, **line_style(place))
    if failed.any():
        floor, style = np.full(failed.sum(), 0.03), {"color": ink(ax), "label": "not converged"}
        ax.plot(values[failed], floor, "x", transform=ax.get_xaxis_transform(), **style)
    title = "" if is_listed else f"{len(indices):,} variables"
    if variables is None and variable_layout.size > MOST_LINES:
        title = f"the first {MOST_LINES} of {variable_layout.size:,} variables"
    return labelled(ax, xlabel, "equilibrium", title)
