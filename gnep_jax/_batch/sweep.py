"""`sweep`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import jax

from gnep_jax._batch.inputs import Batch, common_size, split_weights
from gnep_jax._batch.run import Client, Device, Options, run
from gnep_jax._batch.starts import Given, given_batch
from gnep_jax._common.caller import warn
from gnep_jax._common.progress import silent_if_asked
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.layout import Layout
from gnep_jax._model.aliases import InAxes, Points, PyTree, Weights
from gnep_jax._model.args import split_args
from gnep_jax._model.game import Game
from gnep_jax._model.signatures import ModelError
from gnep_jax._results.solution import Solution
from gnep_jax._results.swept import empty_cell, has_table, swept_labels
from gnep_jax._run.credit import warn_if_rescued
from gnep_jax._run.plan import DEFAULT_SOLVER, prepare, single_start
from gnep_jax._solvers.methods.abstract import AbstractSolver


@silent_if_asked
def sweep(
    game: Game,
    args: PyTree,
    x0: Points | Solution | Sequence[Solution] | None = None,
    *,
    in_axes: InAxes = 0,
    continuation: bool = False,
    solver: AbstractSolver = DEFAULT_SOLVER,
    variational: bool = True,
    weights: Weights | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    devices: Sequence[Device] | None = None,
) -> Solution:
    """Solve for each row of `args`. The result has a leading axis, and `sols[i]` is one solution.

    A case that holds NaN spoils no other. The arguments not listed here are those of `multistart`.

    Args:
        game: the game.
        args: any pytree. Each array has a leading batch axis; scalars, and leaves that are not
            numbers, are the same for every case. `grid` makes every combination. A data frame,
            or a list of dicts, is read as a dict of columns.
        x0: one start or `Solution` for all cases, or a batch of either with one for each.
        in_axes: as for `jax.vmap`: the batch axis of each part of `args`, or None to hold it fixed.
            Keys that a dict leaves out are held fixed.
        continuation: solve the cases in order, each warm-started from the last that converged,
            so as to stay on one branch of equilibria. `x0` starts the path.
        weights: as for `solve`, or a row of them for each solve. `args` may then be None.

    >>> game = gnep.Game(
    ...     [gnep.Player(lambda x: (x[0] - 1) ** 2), gnep.Player(lambda x: (x[1] - 0.5) ** 2)],
    ...     shared_ineq=lambda x, cap: x[0] + x[1] - cap,
    ... )
    >>> print(gnep.sweep(game, np.array([1.0, 1.2, 2.0])).x[0].round(6))
    [0.75 0.85 1.  ]
    """
    split = split_args(args, in_axes)
    weights, weight_rows = split_weights(game, weights)
    sizes = split.sizes | ({} if weight_rows is None else {"`weights`": len(weight_rows)})
    if not sizes and hasattr(args, "columns") and not jax.tree.leaves(split.example):
        raise ValueError(
            f"No column of `args` holds numbers: its columns are {list(args.columns)!r:.80}. If "
            "it was read from a file, check `sep`, `decimal`, `thousands` and `header`. Convert "
            "numbers saved as text with pd.to_numeric."
        )
    if not sizes:
        raise ValueError(
            "`args` has no array to sweep over. Give at least one with a leading batch axis, "
            "such as np.linspace(0, 1, 11), or use gnep.solve."
        )
    common_size(sizes)  # before tracing, whose error would be less clear
    try:
        job = prepare(game, solver, split.example, variational, weights, tol, max_steps, history)
    except ModelError as error:
        error.add_note(
            f"`sweep` passes one row of {', '.join(sizes)}. `in_axes` holds arrays fixed."
        )
        raise
    starts = _read_x0(job.plan.traced_game.layout, x0)
    if starts.x.ndim > 1:
        if continuation:
            raise ValueError("With `continuation`, `x0` starts the path. Give one, not a batch.")
        sizes["`x0`"] = len(starts.x)
    batch = Batch(game, job, split, weight_rows, starts, common_size(sizes), bool(continuation))
    labels = swept_labels(args, split)
    solutions = run(batch, Options(chunk_size, progress, checkpoint, client, devices))
    warn_if_rescued(solver, solutions)
    is_known = not is_traced(solutions._tally)
    if is_known and has_table(args) and (cell := empty_cell(labels, ~solutions.converged)):
        warn(f"In `args`, {cell}, where the solve failed. Fill it in, or drop that row.")
    return solutions._labelled(labels and labels.copied())


def _read_x0(layout: Layout, x0: Any) -> Given:
    if isinstance(x0, Solution):
        return (
            given_batch(layout, x0, "`x0`") if x0._batch_shape else Given(*single_start(layout, x0))
        )
    if isinstance(x0, list | tuple) and x0 and isinstance(x0[0], Solution):
        return given_batch(layout, x0, "`x0`")
    try:
        layout.variable_layout.flatten(0 if x0 is None else x0, "`x0`")
    except ValueError as single:
        try:
            return given_batch(layout, x0, "`x0`")
        except ValueError as batched:
            raise ValueError(f"{single} As a batch, {batched}") from None
    return Given(*single_start(layout, x0))
