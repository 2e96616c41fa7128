"""The inputs of a batch: which of them vary from case to case, and how to cut out a chunk."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._batch.starts import Given, Sampled
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._model.args import Args
from gnep_jax._model.game import Game
from gnep_jax._run.plan import Job


@dataclass(frozen=True, eq=False)
class Batch:
    game: Game
    job: Job
    args: Args
    weights: Any  # a row for each solve, or None if the job's serve all
    starts: Given | Sampled
    size: int
    continuation: bool = False

    @property
    def axes(self) -> Parameters:
        """0 for each parameter that varies, and None for the others."""
        fixed = self.job.parameters
        return Parameters(
            tuple(0 if k in self.args.tables else None for k in range(len(fixed.args))),
            (None,) * len(fixed.captured),
            None if self.weights is None else 0,
        )

    @property
    def arrays(self) -> tuple[Any, ...]:
        """All that a transformation could trace."""
        starts = self.starts
        source = starts if isinstance(starts, Given) else (starts.cube.words, starts.radius)
        return *self.job[1:], self.args.tables, self.weights, source

    def varying(self, first: int, stop: int) -> Varying:
        """The rows of the parameters that vary."""
        fixed = self.job.parameters.args
        tables = {
            k: table[first:stop].astype(fixed[k].dtype) for k, table in self.args.tables.items()
        }
        return Varying(tables, None if self.weights is None else self.weights[first:stop])

    def requests(self, first: int, stop: int) -> Any:
        return self.job.request(*self.starts.take(first, stop))


class Varying(NamedTuple):
    tables: dict[int, Any]
    weights: Any

    def into(self, fixed: Parameters) -> Parameters:
        weights = fixed.weights if self.weights is None else self.weights
        return fixed.with_args(self.tables)._replace(weights=weights)


def common_size(sizes: dict[str, int]) -> int:
    """The length that all batched inputs share."""
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size} rows" for name, size in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {listed}. Make them equal. In `sweep`, `in_axes` holds an "
            "array of `args` fixed, and gnep.grid makes every combination."
        )
    name, size = next(iter(sizes.items()))
    if size == 0:
        raise ValueError(f"The batch is empty: {name} has no rows. Give at least one.")
    return size


def split_weights(game: Game, weights: Any) -> tuple[Any, Any]:
    """Weights for one solve, and a table if there is a row of them for each solve."""
    if weights is None or not isinstance(game, Game):
        return weights, None
    variable_layout = game._variable_layout.per_player()
    try:
        return variable_layout.flatten(weights, "`weights`"), None
    except ValueError as single:
        try:
            table = variable_layout.flatten_batch(weights, "`weights`")
        except ValueError:
            raise ValueError(f"{single} A batch has one more leading axis.") from None
    table = game._variable_layout.with_leaders_weights(table)
    # NaN passes: like NaN in any other input, it fails its own case.
    if not is_traced(table) and (bad := (table <= 0) | (table == np.inf)).any():
        row, player = np.argwhere(bad)[0]
        raise ValueError(
            f"`weights` must be positive and finite, but in row {row} that of "
            f"{game._variable_layout.who(int(player))} is {table[row, player]:g}."
        )
    return 1.0, table
