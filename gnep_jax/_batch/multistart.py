"""`multistart`."""

from __future__ import annotations

import os
from collections.abc import Sequence

from gnep_jax._batch.inputs import Batch, common_size, split_weights
from gnep_jax._batch.run import Client, Device, Options, run
from gnep_jax._batch.starts import read_starts
from gnep_jax._common.progress import silent_if_asked
from gnep_jax._kkt.domains import DEFAULT_RADIUS
from gnep_jax._model.aliases import Key, Point, Points, PyTree, Weights
from gnep_jax._model.args import Args
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution
from gnep_jax._run.credit import warn_if_rescued
from gnep_jax._run.plan import DEFAULT_SOLVER, prepare
from gnep_jax._solvers.methods.abstract import AbstractSolver


@silent_if_asked
def multistart(
    game: Game,
    starts: int | Points | Solution | Sequence[Solution],
    *,
    key: Key | None = None,
    radius: Point = DEFAULT_RADIUS,
    solver: AbstractSolver = DEFAULT_SOLVER,
    args: PyTree = None,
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
    """Solve from many starts. The result has a leading axis, and `sols[i]` is one solution.

    A start that holds NaN spoils no other. The result holds NumPy arrays, except under `jax.jit`,
    `jax.vmap` and `jax.grad`. The arguments not listed here are those of `solve`.

    Args:
        game: the game.
        starts: a count to sample, a `(B, n)` array, the structure of `x` with a leading axis, or
            a batch of solutions for warm starts.
        key: a `jax.random` key or an integer that seeds the sample. The default is 0.
        radius: how far a sample reaches where a bound is missing: this far beyond 0, or beyond
            the other bound if that lies further out. One number, or one for each variable.
            The default is 10.
        weights: as for `solve`, or a row of them for each start.
        chunk_size: the cases solved at a time. It bounds working memory and changes no result.
        progress: show a bar. By default one appears for a long run in a terminal or notebook.
        checkpoint: a folder that keeps each finished chunk. The same call resumes from it.
        client: a `distributed.Client` whose workers solve the chunks.
        devices: the JAX devices that share the chunks. The default is all local ones.

    >>> sols = gnep.multistart(gnep.problems.load("A.11").game, 100, key=0)
    >>> print(sols)
    100 solutions of 2 variables: 100 converged
    >>> print(sols[7].flat.round(6))
    [0.75 0.25]
    """
    weights, weight_rows = split_weights(game, weights)
    job = prepare(game, solver, args, variational, weights, tol, max_steps, history)
    source, count = read_starts(job, starts, key, radius)
    sizes = {"`starts`": count} | ({} if weight_rows is None else {"`weights`": len(weight_rows)})
    batch = Batch(game, job, Args.shared(args), weight_rows, source, common_size(sizes))
    solutions = run(batch, Options(chunk_size, progress, checkpoint, client, devices))
    warn_if_rescued(solver, solutions)
    return solutions
