"""The batches of solves that a search runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gnep_jax._batch.checkpoint import checkpoint_path
from gnep_jax._batch.inputs import Batch
from gnep_jax._batch.run import Options, run
from gnep_jax._batch.starts import Given
from gnep_jax._kkt.layout import Layout
from gnep_jax._model.aliases import PyTree
from gnep_jax._model.args import Args
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution, Tally
from gnep_jax._run.plan import Job, prepare

SHARED = ("shared_ineq", "shared_eq")
# Rosen weights are drawn over this many decades.
_DECADES = 3


@dataclass(frozen=True)
class Batches:
    """Solutions come in the layout of `job`, where each player may have its own multipliers."""

    game: Game
    args: PyTree
    job: Job
    options: Options

    def solve(self, starts: Given, stage: str | None = None) -> Solution:
        """Only a named `stage` is checkpointed: the others start from computed points."""
        if not self._weights_suffice or (stage and self._was_begun(stage)):
            return self._run(self.job, starts, stage)
        layout = self.job.plan.traced_game.layout
        weights = np.ones((len(starts.x), layout.variable_layout.players), starts.x.dtype)
        if starts.y is not None:
            y, weights = _tied(starts.y, layout, self._tied_job.plan.traced_game.layout)
            starts = Given(starts.x, y)
        return _restated(
            self._run(self._tied_job, starts, stage and "variational", weights), layout
        )

    def normalised(self, x: np.ndarray, cube: np.ndarray) -> Solution:
        """Rosen's equilibria for random weights, restated with a multiplier for each player."""
        weights = 10 ** (_DECADES * (cube - 0.5))
        weights[0] = 1  # a variational equilibrium
        solved = self._run(self._tied_job, Given(x), "rosen", weights)
        restated = _restated(solved, self.job.plan.traced_game.layout)
        return self.solve(Given(restated.flat, restated._multipliers))

    @cached_property
    def _tied_job(self) -> Job:
        job = self.job
        return prepare(
            self.game, job.plan.solver, self.args, True, 1.0, job.tol, job.max_steps, False
        )

    @cached_property
    def _weights_suffice(self) -> bool:
        """With one shared inequality, every equilibrium is Rosen's for some weights.

        Then the program of `multistart` and `sweep` serves, and no second solver is compiled.
        """
        layout = self.job.plan.traced_game.layout
        if layout.variable_layout.leaders:  # they choose among the followers' multipliers
            return False
        copies = [layout.constraints_from(name).sum() for name in SHARED]
        return not layout.variational and copies == [layout.variable_layout.players, 0]

    def _was_begun(self, stage: str) -> bool:
        """A checkpoint that has this stage goes on with it."""
        folder = self.options.checkpoint
        return folder is not None and (checkpoint_path(folder) / stage).exists()

    def _run(self, job: Job, starts: Given, stage: str | None, weights: Any = None) -> Solution:
        folder = self.options.checkpoint
        folder = None if folder is None or stage is None else checkpoint_path(folder) / stage
        shown = self.options.progress if stage or not self.options.progress else None
        batch = Batch(self.game, job, Args.shared(self.args), weights, starts, len(starts.x))
        return run(batch, self.options._replace(checkpoint=folder, progress=shown))


def _places(free: Layout, tied: Layout) -> Iterator[tuple[np.ndarray, np.ndarray, slice | None]]:
    """Each function's multipliers in both layouts, and for a shared one the players who pay."""
    variable_layout, positions = free.variable_layout, np.arange(tied.constraints.size)
    common = dict(tied.cut(positions, len(variable_layout.entries)))
    for index, span in enumerate(variable_layout.player_spans):
        own = (columns for _, columns in tied.cut(positions, index))
        for block, columns in free.cut(np.arange(free.constraints.size), index):
            is_shared = block.name in SHARED
            yield (columns, common[block], span) if is_shared else (columns, next(own), None)


def _heaviest(dtype: np.dtype) -> float:
    """The weight of a player who pays nothing."""
    return float(np.finfo(dtype).eps) ** -2


def _tied(y: np.ndarray, free: Layout, tied: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers and weights at which each player pays its own multiplier of one inequality."""
    paid = np.fmax(np.nan_to_num(y[:, free.constraints_from(*SHARED)]), 0)
    most = paid.max(axis=1, keepdims=True)
    multipliers = np.empty((len(y), tied.constraints.size), y.dtype)
    for source, target, payers in _places(free, tied):
        multipliers[:, target] = y[:, source] if payers is None else most[..., None]
    share = np.where(most > 0, paid / np.where(most > 0, most, 1), 1)
    return multipliers, 1 / np.maximum(share, 1 / _heaviest(y.dtype))


def _restated(solved: Solution, free: Layout) -> Solution:
    """Normalised equilibria, with the multipliers that each player pays."""
    tied, dtype = solved._layout, solved.flat.dtype
    share = np.where(solved._weights < _heaviest(dtype), 1 / solved._weights, 0)
    multipliers = np.empty((len(solved), free.constraints.size), dtype)
    for target, source, payers in _places(free, tied):
        factor = 1 if payers is None else share[:, payers, None]
        multipliers[:, target] = solved._multipliers[:, source] * factor
    # A player is blamed by its number after all the constraints.
    tally = np.array(solved._tally)
    player = tally[:, Tally.CULPRIT] - tied.constraints.size
    tally[:, Tally.CULPRIT] = np.where(player >= 0, free.constraints.size + player, -1)
    return replace(solved, _multipliers=multipliers, _tally=tally, _weights=None, _layout=free)
