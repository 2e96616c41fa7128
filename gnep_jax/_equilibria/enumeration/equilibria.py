"""From a game to its linear complementarity problem, and from the solutions to `Equilibria`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gnep_jax._diagnose.dense_kkt import dense_kkt, own_hessians, stopping_tests
from gnep_jax._equilibria import points
from gnep_jax._equilibria.enumeration import nonconvex
from gnep_jax._equilibria.enumeration.affine import obstacle
from gnep_jax._equilibria.enumeration.lcp import LCP, Solutions, labels, solutions
from gnep_jax._equilibria.enumeration.limits import MOST_UNKNOWNS, OutOfReachError
from gnep_jax._results.equilibria import Equilibria
from gnep_jax._results.solution import Tally
from gnep_jax._run.plan import Job
from gnep_jax._solvers.status import Status

_MOST_FILLING = 512  # points between the corners of continua
_SAME = 1e-13


def enumerate_equilibria(job: Job, radius: np.ndarray, distance: float | None) -> Equilibria:
    """Every isolated equilibrium, every corner of a continuum, and points between the corners.

    An endless continuum is followed for `radius`. It raises `OutOfReachError` if it has no proof.
    """
    traced_game = job.plan.traced_game
    layout, eps = traced_game.layout, float(np.finfo(traced_game.dtype).eps)
    n = layout.variable_layout.size
    lcp = _lcp(job)
    found = solutions(lcp, n, eps)
    corners = np.unique(found.labels, return_index=True)[1]
    corners = corners[_are_equilibria(job, lcp, found, corners, eps)]
    filling = _filling(found, n, radius) if len(corners) else found.vertices[:0]
    z = np.concatenate([found.vertices[corners], filling])
    hits = (np.arange(len(z)) < len(corners)).astype(np.int32)
    isolated = np.pad(found.is_isolated[corners], (0, len(filling)))

    # A corner that the filling meets again comes first, and so stands for both.
    label = labels(z[:, :n], _SAME)
    kept = np.union1d(np.unique(label, return_index=True)[1], np.arange(len(corners)))
    if distance is not None and len(kept):
        where = points.Metric(np.ones(n)).compressed(z[kept, :n])
        owner = points.merge(where, np.full(len(kept), distance), np.arange(len(kept)))
        np.logical_and.at(isolated, kept[owner], isolated[kept])
        kept = kept[np.unique(owner)]
    kept = kept[np.argsort(label[kept], kind="stable")]
    return _equilibria(job, z[kept], hits[kept], isolated[kept])


def _lcp(job: Job) -> LCP:
    traced_game = job.plan.traced_game
    layout = traced_game.layout
    n, m = layout.variable_layout.size, layout.constraints.size
    if reason := obstacle(traced_game, job.parameters):
        raise OutOfReachError(reason)
    if n + m > MOST_UNKNOWNS:
        raise OutOfReachError(
            f"The game has {n + m:,} variables and multipliers, and enumeration takes at most "
            f"{MOST_UNKNOWNS}"
        )
    origin = dense_kkt(traced_game, job.parameters, np.zeros(n), np.zeros(m), inside=False)
    if not all(np.isfinite(part).all() for part in (*origin.values, origin.jacobian)):
        raise OutOfReachError("A coefficient of the game is NaN or infinite")
    if origin.is_empty.any():
        raise OutOfReachError("These `args` make a domain empty")
    signs = np.repeat([1.0, -1.0], [n, m])
    matrix, offset = signs[:, None] * origin.jacobian, signs * np.concatenate(origin.values[:2])
    is_idle = ~matrix[n:].any(axis=1) & (offset[n:] > 0) & ~layout.is_equality
    lower = np.concatenate([origin.lower, np.where(layout.is_equality, -np.inf, 0)])
    return LCP(matrix, offset, lower, np.concatenate([origin.upper, np.where(is_idle, 0, np.inf)]))


def _nonconvex_players(
    job: Job, lcp: LCP, eps: float
) -> Iterator[tuple[nonconvex.Problem, np.ndarray, np.ndarray]]:
    """Each one's problem, and the places of its variables and its multipliers."""
    layout = job.plan.traced_game.layout
    variable_layout, owner = layout.variable_layout, layout.constraints.owner
    hessians = own_hessians(job.plan.traced_game, job.parameters)
    hessians = lcp.matrix if hessians is None else hessians.astype(float)
    is_free = lcp.lower < lcp.upper
    for player in np.flatnonzero(variable_layout.has_cost).tolist():
        own = np.arange(variable_layout.size)[variable_layout.variables(player)]
        own = own[is_free[own]]
        hessian = hessians[np.ix_(own, own)]
        if nonconvex.is_convex(hessian, eps):
            continue
        rows = np.flatnonzero((owner == player) | (owner == variable_layout.players))
        rows = rows[lcp.matrix[own][:, variable_layout.size + rows].any(axis=0)]
        places = variable_layout.size + rows
        problem = nonconvex.Problem(
            variable_layout.who(player),
            hessian,
            lcp.matrix[np.ix_(own, places)].T,
            layout.is_equality[rows],
            lcp.lower[own],
            lcp.upper[own],
            eps,
        )
        yield problem, own, places


def _are_equilibria(
    job: Job, lcp: LCP, found: Solutions, chosen: np.ndarray, eps: float
) -> np.ndarray:
    """For the `chosen` vertices. For a convex player the KKT conditions are enough."""
    n, passed = job.plan.traced_game.layout.variable_layout.size, np.ones(len(chosen), bool)
    players = list(_nonconvex_players(job, lcp, eps))
    if not (players and len(chosen)):
        return passed
    rounding = 16 * eps + found.error
    if not all(nonconvex.is_bounded(problem, rounding) for problem, _, _ in players):
        return ~passed
    if not found.is_isolated.all():
        raise OutOfReachError(
            f"The cost of {players[0][0].who} is not convex, and the KKT points form a continuum"
        )
    x = found.vertices[chosen, :n]
    values = x @ lcp.matrix[:, :n].T + lcp.offset
    errors = rounding * (np.abs(x) @ np.abs(lcp.matrix[:, :n]).T + np.abs(lcp.offset))
    values = np.where(np.abs(values) > errors, values, 0)
    for problem, own, places in players:
        for k in np.flatnonzero(passed):
            slack = np.where(problem.is_equality, 0, np.maximum(values[k, places], 0))
            passed[k] = nonconvex.is_best(problem, x[k, own], values[k, own], errors[k, own], slack)
    return passed


def _filling(found: Solutions, variables: int, radius: np.ndarray) -> np.ndarray:
    """Evenly spaced points on the segments and half-lines. Each half-line gets at least one."""
    vertices, (first, second), (origin, direction) = (
        found.vertices,
        found.segments,
        found.half_lines,
    )
    reach = direction / np.abs(direction[:, :variables] / radius).max(axis=1, keepdims=True)
    starts = vertices[np.concatenate([first, origin])]
    moves = np.concatenate([vertices[second] - vertices[first], reach])
    # Other multipliers may give the same segment again.
    ends = np.hstack([starts[:, :variables], moves[:, :variables]])
    distinct = np.unique(labels(ends, _SAME), return_index=True)[1]
    count = min(round(1 / points.RESOLUTION), _MOST_FILLING // max(len(distinct), 1))
    shares = np.arange(1, count)[:, None, None] / max(count, 1)
    between = starts[distinct] + shares * moves[distinct]
    endless = distinct[distinct >= len(first)]
    return np.concatenate([*between, starts[endless] + moves[endless]])


def _equilibria(job: Job, z: np.ndarray, hits: np.ndarray, isolated: np.ndarray) -> Equilibria:
    """The points, each put to the solvers' stopping test with the game's own functions."""
    traced_game = job.plan.traced_game
    layout, dtype = traced_game.layout, traced_game.dtype
    n, z = layout.variable_layout.size, z.astype(dtype) + 0
    residuals, normal, objectives = stopping_tests(traced_game, job.parameters, z)
    passed = residuals.max(axis=1) <= job.tol
    if not passed[hits > 0].all():
        raise OutOfReachError("Rounding keeps an enumerated point from meeting `tol`")
    tally = np.zeros((len(z), len(Tally)), np.int32)
    tally[:, Tally.STATUS], tally[:, Tally.CULPRIT] = Status.CONVERGED, -1
    return Equilibria(
        flat=z[passed, :n],
        _multipliers=z[passed, n:],
        _normal=normal[passed],
        _objectives=objectives[passed],
        _figures=np.pad(residuals[passed], ((0, 0), (0, 1))),
        _tally=tally[passed],
        _weights=None,
        history=None,
        _layout=layout,
        hits=hits[passed],
        isolated=isolated[passed],
        complete=True,
        _obstacle=None,
    )
