"""`kkt`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._common.text import first_few, short
from gnep_jax._diagnose.dense_kkt import DenseKKT, dense_kkt
from gnep_jax._diagnose.geometry import Geometry
from gnep_jax._jaxpr.transformations import is_eager
from gnep_jax._kkt.layout import Layout
from gnep_jax._kkt.memory import check_fits
from gnep_jax._kkt.traced_game import TracedEntry
from gnep_jax._kkt.tracing import refuse_feedback, refuse_leaders
from gnep_jax._model.aliases import ByPlayer, Point, PyTree, Weights
from gnep_jax._model.game import Game
from gnep_jax._results.records import Multipliers, Residuals, multipliers_from
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import Job, prepare

# Beyond `tol`, constraints within each of these relative distances are tried as the active ones.
_NEARNESS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_COPIES = 8  # of the dense Jacobian


@dataclass(frozen=True, eq=False, repr=False)
class KKTCheck:
    """What `kkt` reads at a point.

    Attributes:
        satisfied: whether all three residuals are within `tol`.
        residuals: the relative `Residuals`, as for a `Solution`.
        multipliers: the `Multipliers` that fit the point best.
        gradient: each player's Lagrangian gradient with those multipliers, structured like `x`.
        message: the verdict, which names the equation that is furthest from holding.

    >>> gnep.kkt(gnep.problems.load("A.11").game, [0.75, 0.25]).message
    'The KKT conditions hold.'
    """

    satisfied: bool
    residuals: Residuals
    multipliers: Multipliers
    gradient: ByPlayer
    message: str
    _summary: str

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {v:.0e}" for name, v in self.residuals._asdict().items())
        return "\n  ".join(filter(None, [self.message, self._summary, figures]))


class _Fit(NamedTuple):
    at: DenseKKT
    y: np.ndarray
    errors: np.ndarray  # a row for each residual, and a column for each variable, then constraint


def kkt(
    game: Game,
    x: Point | Solution,
    *,
    args: PyTree = None,
    variational: bool = True,
    weights: Weights | None = None,
    tol: float | None = None,
) -> KKTCheck:
    """The KKT residuals at a point of your own, and the multipliers that fit it best.

    Nothing is solved. The multipliers come from least squares, with the right signs, over the
    constraints that are active or nearly so. Where several sets of them fit, it gives one.
    It forms full matrices of the variables and constraints, and cannot run under `jax.jit`.

    Args:
        game: the game.
        x: one point: a number, a flat vector, the structure of `x` or a `Solution`.
        args, variational, weights: as for `solve`.
        tol: as for `solve`. For a point from a less accurate source, raise it to that accuracy.

    >>> game = gnep.problems.load("A.11").game
    >>> check = gnep.kkt(game, [0.6, 0.4], variational=False)
    >>> print(check.satisfied, check.multipliers.shared_ineq.round(6))
    True [0.8 0.2]
    >>> gnep.kkt(game, [0.6, 0.4]).satisfied  # no one multiplier suits both players
    False
    """
    if not is_eager(x, args):
        raise TypeError("`kkt` needs values. Call it outside jit, vmap and grad.")
    refuse_leaders(game, "kkt", "Use `verify`, or `solve` from this point.")
    refuse_feedback(game, "kkt", "Use `verify`, or the residuals of solve(game, x, max_steps=0).")
    job = prepare(game, args=args, variational=variational, weights=weights, tol=tol)
    layout = job.plan.traced_game.layout
    point = _point(layout, x)
    unknowns = len(point) + layout.constraints.size
    check_fits(
        8 * _COPIES * unknowns**2,
        f"The dense KKT system of {unknowns:,} unknowns",
        "For a large game, read the residuals of solve(game, x, max_steps=0).",
    )
    best = None
    for fit in _fits(job, point):
        if best is None or _rank(fit) < _rank(best):
            best = fit
        if best.errors.max() <= job.tol:
            break
    assert best is not None
    return _result(layout, best, float(job.tol))


def _point(layout: Layout, x: Any) -> np.ndarray:
    if isinstance(x, Solution) and x._batch_shape:
        raise ValueError("`x` is a batch of solutions. Pick one with sols[i].")
    point = layout.variable_layout.flatten(x.flat if isinstance(x, Solution) else x, "`x`")
    if not np.isfinite(point).all():
        name = layout.variable_layout.variable_name(int(np.argmin(np.isfinite(point))))
        raise ValueError(f"`x` has NaN or infinity in {name}. Give a finite point.")
    return point


def _rank(fit: _Fit) -> list[float]:
    return sorted(fit.errors.max(axis=1).tolist(), reverse=True)


def _fits(job: Job, point: np.ndarray) -> Iterator[_Fit]:
    """A fit for each choice of active constraints, from the strictest."""
    traced_game, parameters = job.plan.traced_game, job.parameters
    layout, n = traced_game.layout, len(point)
    no_multipliers, equality = np.zeros(layout.constraints.size), layout.is_equality
    first = dense_kkt(traced_game, parameters, point, no_multipliers)
    _refuse_undefined(layout, first)
    outside = _relative_move(layout, first, point)
    bound = np.where(first.x - first.lower <= first.upper - first.x, first.lower, first.upper)
    room = _relative_move(layout, first, np.where(np.isfinite(bound), bound, first.x))
    is_projected = any(map(_is_projected, traced_game.entries))
    tried = set()
    for near in (float(job.tol), *(near for near in _NEARNESS if near > job.tol)):
        moved = np.isfinite(bound) & (room <= near)
        at = dense_kkt(traced_game, parameters, np.where(moved, bound, first.x), no_multipliers)
        if not _is_finite(at).all():
            at, moved = first, np.zeros(n, bool)
        active = equality | (at.values.constraints > 0) | (at.errors.value <= near)
        if (key := (moved.tobytes(), active.tobytes())) in tried and not is_projected:
            continue
        tried.add(key)
        y = no_multipliers.copy()
        if active.any():
            normals = _normals(job, at, near) if is_projected else np.zeros((n, 0))
            y[active] = _multipliers(at, active, equality[active], normals)
            at = dense_kkt(traced_game, parameters, at.x, y)
        g, value = at.values.constraints, at.errors.value
        errors = np.zeros((3, n + len(y)))
        errors[0] = [*outside, *np.where(equality | (g > 0), value, 0)]
        errors[1, :n] = at.errors.gradient
        errors[2] = [*(room * moved), *np.where(~equality & (g < 0) & (y != 0), value, 0)]
        yield _Fit(at, y, np.nan_to_num(errors, nan=1))


def _is_projected(entry: TracedEntry) -> bool:
    return any(region.is_projected for region in entry.regions)


def _is_finite(at: DenseKKT) -> np.ndarray:
    """For each gradient and each constraint. Second derivatives need not be finite."""
    return np.isfinite(np.concatenate(at.values[:2])) & np.isfinite(at.jacobian).all(axis=1)


def _refuse_undefined(layout: Layout, at: DenseKKT) -> None:
    variable_layout, is_finite = layout.variable_layout, _is_finite(at)
    if at.is_empty.any():
        who = variable_layout.who(int(at.is_empty.argmax()))
        raise ValueError(f"With these `args` the domain of {who} is empty. Check its bounds.")
    if not (is_finite.all() and np.isfinite(at.values.costs).all()):
        constraints = np.flatnonzero(~np.isfinite(at.values.constraints))
        is_bad = ~np.isfinite(at.values.costs)
        is_bad[layout.variables.owner[~is_finite[: variable_layout.size]]] = True
        what = (
            f"`{layout.constraint_name(int(constraints[0]))}`"
            if constraints.size
            else f"a function of {variable_layout.who(int(is_bad.argmax()))}, or its derivative,"
        )
        raise ValueError(f"At `x`, {what} is NaN or infinite. Give a point where it is smooth.")


def _relative_move(layout: Layout, at: DenseKKT, target: np.ndarray) -> np.ndarray:
    """How much it matters to move each variable to `target`, from 0 to 1.

    Near 0 a variable's own size is no measure. There the move is small if it is so beside the
    largest variable, and hardly changes its player's cost or any equation.
    """
    n, owner, size = len(target), layout.variables.owner, np.abs(at.x)
    move, slopes = np.abs(target - at.x), np.abs(at.jacobian[:, :n])
    terms = slopes @ size + np.abs(np.concatenate(at.values[:2]))
    rates = np.abs(at.values.gradient)
    stakes = np.abs(at.values.costs) + np.bincount(owner, rates * size, len(at.values.costs))
    effects = [
        _ratio(slopes * move, terms[:, None]).max(axis=0),
        _ratio(rates * move, stakes[owner]),
        _ratio(move, size.max()),
    ]
    return np.minimum(_ratio(move, size), np.max(effects, axis=0))


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(part > 0, np.maximum(part, whole), 1)


def _normals(job: Job, at: DenseKKT, near: float) -> np.ndarray:
    """Columns that generate the normal cones of the domains that are not boxes or simplices."""
    traced_game = job.plan.traced_game
    variable_layout = traced_game.layout.variable_layout
    geometry, columns = Geometry(traced_game, job.parameters, at.x, near), []
    for player in range(variable_layout.players):
        if _is_projected(traced_game.entries[variable_layout.locate(player)[0]]):
            normals, lines, _ = geometry.cone(player)
            columns.append(np.zeros((variable_layout.size, len(normals) + 2 * len(lines))))
            columns[-1][variable_layout.variables(player)] = np.vstack([normals, lines, -lines]).T
    return np.hstack(columns)


def _multipliers(
    at: DenseKKT, active: np.ndarray, is_equality: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Nonnegative least squares, with each equation relative to its own terms."""
    from scipy.optimize import nnls  # slow to import

    n, gradient = len(at.x), at.values.gradient.astype(float)
    pulls, axes = at.jacobian[:n, n:][:, active], np.eye(n)
    bounds = [-axes[:, at.x == at.lower], axes[:, at.x == at.upper]]
    columns = np.hstack([pulls, -pulls[:, is_equality], normals])
    terms = np.abs(at.jacobian[:n, :n]) @ np.abs(at.x) + np.abs(gradient)
    # An equation with no cost in it takes its size from the multipliers that it shares.
    while True:
        units = _inverse(np.abs(columns * _inverse(terms)[:, None]).max(axis=0))
        borrowed = np.where(terms > 0, terms, np.abs(columns) @ units)
        if np.array_equal(borrowed > 0, terms > 0):
            break
        terms = borrowed
    weights = _inverse(terms)
    matrix = np.hstack([columns * units * weights[:, None], *bounds])
    found = nnls(matrix, -gradient * weights, maxiter=30 * matrix.shape[1])[0]
    found = np.where(found > 64 * np.finfo(float).eps, found, 0)[: len(units)] * units
    y = found[: len(is_equality)]
    y[is_equality] -= found[len(y) : len(y) + is_equality.sum()]
    return y


def _inverse(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _result(layout: Layout, fit: _Fit, tol: float) -> KKTCheck:
    at, variable_layout = fit.at, layout.variable_layout
    y, satisfied = fit.y.astype(at.x.dtype), bool(fit.errors.max() <= tol)
    binding = (f"{layout.constraint_name(k)} {short(y[k])}" for k in np.flatnonzero(y).tolist())
    return KKTCheck(
        satisfied,
        Residuals(*fit.errors.max(axis=1)),
        multipliers_from(layout, y, at.errors.normal),
        variable_layout.unflatten(at.values.gradient + at.errors.normal),
        "The KKT conditions hold." if satisfied else _complaint(layout, fit, tol),
        f"multipliers: {', '.join(first_few(binding, 3))}" * bool(y.any()),
    )


def _complaint(layout: Layout, fit: _Fit, tol: float) -> str:
    # A point that is infeasible is told so first, since the multipliers then mean little.
    worst = fit.errors.max(axis=1)
    kind = 0 if worst[0] > max(tol, worst.max() * 1e-3) else int(worst.argmax())
    place, n = int(fit.errors[kind].argmax()), layout.variable_layout.size
    if place < n:
        name = layout.variable_layout.variable_name(place)
        faults = (
            f"{name} is outside its domain",
            f"the gradient in {name} is not balanced",
            f"{name} is not on the bound that holds it",
        )
    else:
        name = f"`{layout.constraint_name(place - n)}`"
        faults = (f"{name} is violated", "", f"{name} needs a multiplier but is not active")
    return (
        f"The KKT conditions do not hold to {tol:g}: {faults[kind]}, by a relative "
        f"{worst[kind]:.2g}."
    )
