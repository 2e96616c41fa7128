"""`find_equilibria`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gnep_jax._batch.inputs import common_size
from gnep_jax._batch.run import Client, Device, Options
from gnep_jax._batch.sobol import Cube
from gnep_jax._batch.starts import Given, Sampled, read_starts
from gnep_jax._common.arrays import as_floats
from gnep_jax._common.caller import warn
from gnep_jax._common.progress import silent_if_asked, waiting
from gnep_jax._equilibria import leaders, points
from gnep_jax._equilibria.batches import SHARED, Batches
from gnep_jax._equilibria.descent import descend
from gnep_jax._equilibria.enumeration.equilibria import enumerate_equilibria
from gnep_jax._equilibria.enumeration.limits import OutOfReachError
from gnep_jax._equilibria.equilibrium_set import EquilibriumSet, default_distance, joined
from gnep_jax._jaxpr.transformations import is_eager
from gnep_jax._kkt.domains import DEFAULT_RADIUS, Domains
from gnep_jax._kkt.memory import check_fits
from gnep_jax._kkt.tracing import refuse_feedback
from gnep_jax._model.aliases import Key, Point, Points, PyTree
from gnep_jax._model.game import Game
from gnep_jax._results.equilibria import Equilibria
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import DEFAULT_SOLVER, Job, prepare, solution_bytes
from gnep_jax._solvers.methods.abstract import AbstractSolver

_STARTS = 256
_FILLING_ROUNDS = 8
_FEWEST_GUESSES = 128
# Each start is solved in up to four ways, and the results are copied while they are merged.
_COPIES = 16


@silent_if_asked
def find_equilibria(
    game: Game,
    starts: int | Points | Solution | None = None,
    *,
    key: Key | None = None,
    radius: Point = DEFAULT_RADIUS,
    distance: float | None = None,
    solver: AbstractSolver = DEFAULT_SOLVER,
    args: PyTree = None,
    variational: bool = False,
    tol: float | None = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    devices: Sequence[Device] | None = None,
) -> Equilibria:
    """Find the equilibria: all of them where that can be proved, and otherwise by a search.

    A small game with quadratic costs and affine constraints, such as a bimatrix game, is
    enumerated, and the result is `complete`. Small is at most 31 bounds and multipliers of
    inequalities.

    Any other game is solved from many starts. Points that coincide are merged, those that fail
    `verify` are dropped, and gaps in a continuum are filled in. Like any search, it can miss an
    equilibrium, and it warns if the counts of hits suggest that it has.

    For a `StackelbergGame` with one leader it returns the best point found, by default from
    16 starts, or 4 if it is large. That is `complete` if branch and bound proves it to be the
    global optimum.

    The arguments not listed are those of `multistart`.

    Args:
        game: the game.
        starts: a count to sample, or a batch of points. By default a search samples 256. An
            enumeration needs none, and solves from those that you give only to count `hits`.
        distance: points are the same if no variable differs by more than this, relative to its
            size where that is above 1. By default it is 1e-5 in float64 and 1e-3 in float32, and
            each variable's typical size takes the place of that 1.
        variational: look only for variational equilibria. Unlike in `solve`, the default is
            False: every equilibrium counts.

    Returns:
        A batched `Solution` that also has `complete`, `hits` and `isolated`.

    >>> game = gnep.problems.load("A.11").game
    >>> found = gnep.find_equilibria(game)
    >>> print(found.x[0].min().round(2), found.x[0].max().round(2), found.isolated.any())
    0.5 1.0 False
    >>> found.complete
    True
    """
    if not is_eager(starts, args):
        raise TypeError(
            "`find_equilibria` cannot be used under jit, vmap or grad, since the size of its "
            "result depends on values. Call it outside, and pass what it finds to gnep.solve."
        )
    refuse_feedback(game, "find_equilibria", "Use `multistart`, and `verify` what it finds.")
    frees = not variational and any(getattr(game, name, None) for name in SHARED)
    has_leaders = game._variable_layout.leaders
    max_steps = leaders.MAX_STEPS if has_leaders and max_steps is None else max_steps
    job = prepare(game, solver, args, not frees, None, tol, max_steps, False)
    default = leaders.default_starts(job) if has_leaders else _STARTS
    source, count = read_starts(job, default if starts is None else starts, key, radius)
    needed = _COPIES * common_size({"`starts`": count}) * solution_bytes(job.plan)
    check_fits(needed, f"A search from {count:,} starts", "Use fewer `starts`.")
    search = Batches(game, args, job, Options(chunk_size, progress, checkpoint, client, devices))
    distance = _checked(distance)
    if has_leaders:
        with waiting():
            given = Given(*source.take(0, count))
            return leaders.find_with_leaders(search, given, starts is not None, key, distance)
    try:
        with waiting():
            found = enumerate_equilibria(job, Sampled(job, key, radius).radius, distance)
    except OutOfReachError as error:
        obstacle = str(error)
    else:
        if starts is None or not found:
            return found
        return _with_hits(found, search.solve(Given(*source.take(0, count)), "plain"), distance)
    found = _searched(search, Given(*source.take(0, count)), key, distance, frees)
    _warn_if_more_are_likely(found, count)
    return replace(found, _obstacle=obstacle)


def _with_hits(found: Equilibria, solved: Solution, distance: float | None) -> Equilibria:
    """Enumerated equilibria, with a count of the solves that ended at each."""
    scale = np.abs(found.flat).max(axis=0)
    metric = points.Metric(np.where(scale > 0, scale, 1))
    ends = solved.flat[solved.converged]
    nearest = points.nearest(metric.compressed(ends), metric.compressed(found.flat))
    apart = metric.separation(ends, found.flat[nearest])
    landed = nearest[apart <= (distance or default_distance(found.flat.dtype))]
    hits = np.maximum(np.bincount(landed, minlength=len(found)), 1) * (found.hits > 0)
    return replace(found, hits=hits.astype(np.int32))


def _searched(
    search: Batches, given: Given, key: Key | None, distance: float | None, frees: bool
) -> Equilibria:
    """Solve from each start in up to four ways.

    As `solve` would; by a local method with random multipliers, from that very point and from the
    boundary near it, which reaches mixed, unstable and pure equilibria; and, where each player
    has its own shared multipliers (`frees`), with random Rosen weights.
    """
    job, count, progress = search.job, len(given.x), search.options.progress
    found = EquilibriumSet(search.game, search.args, job, search.solve, distance, progress)
    layout, dtype = job.plan.traced_game.layout, job.plan.traced_game.dtype
    n, players = layout.variable_layout.size, layout.variable_layout.players
    # Dimensions after those of the starts, so that the draws do not move with them.
    cube = Cube(2 * n + players + layout.constraints.size + 1, key, dtype).take(0, count)
    _, level, weights, multipliers, draws = np.split(
        cube, np.cumsum([n, 1, players, layout.constraints.size]), axis=1
    )
    batches = [search.solve(given, "plain")]
    # Half of the inequalities start with a multiplier, and half without.
    multipliers = np.maximum(2 * multipliers - 1, 0) * ~layout.is_equality
    on_faces = _on_faces(job, given.x, level, draws)
    origins = [given.x] if on_faces is None else [given.x, on_faces]
    descents = [descend(job, Given(x, multipliers)) for x in origins]
    batches += map(search.solve, descents)
    if frees:
        batches.append(search.normalised(given.x, weights))
    found.begin(joined(*batches), joined(*descents), count)
    _fill(found, search, max(count, _FEWEST_GUESSES))
    found.attach_ends()
    return found.equilibria()


def _warn_if_more_are_likely(found: Equilibria, starts: int) -> None:
    """Good and Turing: a new start finds something new about as often as one was alone in it."""
    once = int(np.sum(found.isolated & (found.hits <= 1)))
    if once:
        warn(
            f"More equilibria are probably left to find: {once} of the {found.isolated.sum()} "
            f"isolated ones had at most one hit, so about {once} in {max(starts, once)} further "
            "starts would reach a new one. Raise `starts`."
        )


def _checked(distance: Any) -> float | None:
    if distance is None:
        return None
    value = as_floats(distance, "`distance`")
    if value.ndim or not 0 < value < np.inf:
        raise ValueError(f"`distance` must be one positive, finite number, not {distance!r:.60}.")
    return float(value)


def _on_faces(job: Job, x: np.ndarray, level: np.ndarray, draws: np.ndarray) -> np.ndarray | None:
    """The starts with some variables moved onto their nearest bound, or None if there is none.

    From inside a set, few paths end in a corner, where pure strategies lie. `level` decides how
    many variables of a start move; in a third of the starts, all do that can.
    """
    domains = Domains(job.plan.traced_game, job.parameters)
    lower, upper = np.asarray(domains.lower), np.asarray(domains.upper)
    if not np.isfinite([lower, upper]).any():
        return None
    with np.errstate(invalid="ignore"):  # a start may be infinite
        bound = np.where(x - lower <= upper - x, lower, upper)
    blocks = np.stack([job.plan.traced_game.layout.variables.owner, domains.block], axis=1)
    block = np.unique(blocks, axis=0, return_inverse=True)[1].ravel()
    largest = np.full((block.max() + 1, len(x)), -np.inf)
    np.fmax.at(largest, block, x.T)
    largest = largest[block].T
    level = np.minimum(1.5 * level, 1)
    moves = np.where(domains.on_simplex, x < level * largest, draws < level)
    return np.where(moves & np.isfinite(bound) & np.isfinite(x), bound, x)


def _fill(found: EquilibriumSet, search: Batches, limit: int) -> None:
    """Solve from the gaps of a continuum and from beyond its ends, until no new point turns up."""
    size = 0.0
    for _ in range(_FILLING_ROUNDS):
        solutions, _, _, verified, isolated = found.distinct
        known, on_continuum = solutions[verified], ~isolated[verified]
        if not on_continuum.any() or len(known) < 2:
            return
        flat = known.flat / found.length
        # Fixed at first sight, or a continuum without end would be chased ever faster.
        size = size or points.extent(flat[on_continuum]) or points.extent(flat)
        guesses = points.gaps(flat, on_continuum, size, limit)
        if not len(guesses.origin):
            return
        starts = Given(guesses.of(known.flat), guesses.of(known._multipliers, extrapolate=False))
        found.add(search.solve(descend(search.job, starts, found.length)))
        if found.distinct.verified.sum() == len(known):
            return
