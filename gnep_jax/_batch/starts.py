"""Where the solves of a batch start: at given points, or at sampled ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._backends.compiled import Compiled
from gnep_jax._batch.sobol import Cube
from gnep_jax._common.arrays import namespace, whole_number
from gnep_jax._jaxpr.transformations import is_eager, is_traced
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.layout import Layout
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import Job, warm_start

_PROJECTED_POINTS = 256


class Given(NamedTuple):
    """Flat starts, with multipliers if they are warm. Without a leading axis, one serves all."""

    x: Any
    y: Any = None

    def take(self, first: int, stop: int) -> tuple[Any, Any]:
        def rows(table: Any) -> Any:
            if table.ndim == 1:
                return namespace(table).broadcast_to(table, (stop - first, len(table)))
            return table[first:stop]

        return rows(self.x), None if self.y is None else rows(self.y)


class Sampled:
    """Starts spread over the players' domains. A start depends on its index, not on its chunk."""

    def __init__(self, job: Job, key: Any, radius: Any) -> None:
        self._traced_game, self._parameters = (
            job.plan.traced_game,
            job.parameters._replace(weights=None),
        )
        variable_layout = self._traced_game.layout.variable_layout
        self.cube = Cube(variable_layout.size, key, self._traced_game.dtype)
        self.radius = variable_layout.flatten(radius, "`radius`")
        if not is_traced(self.radius) and not np.all((self.radius > 0) & (self.radius < np.inf)):
            raise ValueError(f"`radius` must be positive and finite, not {radius!r:.60}.")

    def take(self, first: int, stop: int) -> tuple[Any, None]:
        u = self.cube.take(first, stop)
        return place(self._traced_game, self._parameters, u, self.radius), None


def place(traced_game: TracedGame, parameters: Parameters, u: Any, radius: Any) -> Any:
    """Points of the unit cube, mapped into the players' domains."""

    def mapped(parameters: Parameters, u: Any, radius: Any) -> Any:
        return Domains(traced_game, parameters).sample(u, radius)

    if not is_eager(parameters, u, radius) or not traced_game.has_custom_domain:
        return mapped(parameters, u, radius)
    # One block size means one compilation, and the same rounding wherever a chunk begins.
    program = traced_game.cached("place", lambda: Compiled(mapped, interprets=False))
    padded = np.pad(u, ((0, -len(u) % _PROJECTED_POINTS), (0, 0)), mode="edge")
    blocks = padded.reshape(-1, _PROJECTED_POINTS, u.shape[1])
    return np.concatenate([program(parameters, block, radius) for block in blocks])[: len(u)]


def given_batch(layout: Layout, points: Any, what: str) -> Given:
    """A batch of points or of solutions."""
    if isinstance(points, list | tuple) and points and all(isinstance(p, Solution) for p in points):
        if any(p._batch_shape for p in points):
            raise ValueError(f"{what} is a list of batches. Pass one batch, or single solutions.")
        xs, ys = zip(*(warm_start(layout, p, what) for p in points), strict=True)
        xp = namespace(xs, ys)
        return Given(xp.stack(xs), None if any(y is None for y in ys) else xp.stack(ys))
    if not isinstance(points, Solution):
        return Given(layout.variable_layout.flatten_batch(points, what))
    if len(points._batch_shape) != 1:
        raise ValueError(
            f"{what} must be solutions with one batch axis, but their batch shape is "
            f"{points._batch_shape}. For one solution use gnep.solve, or pass [sol]."
        )
    return Given(*warm_start(layout, points, what))


def read_starts(job: Job, starts: Any, key: Any, radius: Any) -> tuple[Given | Sampled, int]:
    """The `starts` of `multistart`, and how many they are."""
    if isinstance(starts, np.ndarray | jax.Array) and starts.ndim == 0:
        if is_traced(starts):
            raise TypeError("A count of `starts` sizes the result, so it must be static under jit.")
        starts = starts.item()
    if isinstance(starts, int | float | np.number):
        return Sampled(job, key, radius), whole_number(starts, "A count of `starts`")
    given = given_batch(job.plan.traced_game.layout, starts, "`starts`")
    return given, len(given.x)
