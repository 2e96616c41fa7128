"""The best responses of two players who each have one variable."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._backends.compiled import Compiled
from gnep_jax._kkt.system import System
from gnep_jax._kkt.tracing import checked_game, refuse_leaders, trace
from gnep_jax._model.aliases import Numbers, PyTree
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution, checked_solution
from gnep_jax.plot._legend import labelled
from gnep_jax.plot._style import COLOURS, SHADE, Axes, axes, ink, mesh, plain

_JUMP = 0.1  # a best response that moves this much of the window at once may have a gap
_BEYOND = 40  # points on each side of the window, out to `_REACH` times its width
_REACH = 100
_MARGIN = 0.03
# The second curve runs inside the first where they coincide, as along a shared constraint.
_STROKES = ({"linewidth": 6, "alpha": 0.7}, {"linewidth": 2})


def best_responses(
    game: Game,
    limits: Numbers,
    sol: Solution | None = None,
    *,
    args: PyTree = None,
    resolution: int = 400,
    ax: Axes | None = None,
) -> Axes:
    """The feasible region and both best-response curves of a game of two scalar players.

    `limits` is `(low, high)`, or one such pair for each axis. Responses are the best on a grid
    that reaches far beyond them, so a curve may leave the picture. For a price taker or a
    `Complementarity`, the curve is where its condition holds. `sol`, a solution or a batch, is
    drawn on top.

    >>> game = gnep.problems.load("A.11").game
    >>> len(gnep.plot.best_responses(game, (0, 1.2), gnep.solve(game)).lines)
    2
    """
    if (checked_game(game).num_players, game.size) != (2, 2):
        raise ValueError(f"This plot needs two players with one variable each, not {game!r}.")
    points = np.zeros((0, 2)) if sol is None else _points(sol)
    ticks, variable_layout = mesh(limits, resolution), game._variable_layout
    wide = tuple(map(_extended, ticks))
    costs, allowed = _tabulate(game, args, wide)
    ax, window, feasible = axes(ax), slice(_BEYOND, -_BEYOND), allowed[0] & allowed[1]
    if feasible.any() and not feasible[window, window].all():
        ax.contourf(*wide, feasible.T, levels=[0.5, 1.5], colors=[SHADE])
        ax.fill([], [], color=SHADE, linewidth=0, label="feasible")
    shown = []
    for player in range(2):
        table = np.moveaxis(np.where(allowed[player], costs[player], np.inf), player, 0)
        curve = _curve(table[:, window], wide[player], ticks[1 - player], np.ptp(ticks[player]))
        noun = "best response" if variable_layout.has_cost[player] else "condition"
        label = plain(f"{noun} of {variable_layout.name(player)}")
        ax.plot(*curve[:: 1 - 2 * player], color=COLOURS[player], label=label, **_STROKES[player])
        shown.append(curve[0])
    if len(points):
        label, size = "equilibrium" if len(points) == 1 else "equilibria", 45
        style = {"color": ink(ax), "edgecolors": ax.get_facecolor(), "linewidths": 0.6, "zorder": 5}
        if len(points) >= 20:
            size, style["linewidths"] = 8, 0
        ax.scatter(*points.T, size, label=label, **style)
    ax.set_xlim(_view(ticks[0], shown[0], points[:, 0]))
    ax.set_ylim(_view(ticks[1], shown[1], points[:, 1]))
    return labelled(ax, *map(variable_layout.variable_name, range(2)))


def _points(sol: Solution) -> np.ndarray:
    if checked_solution(sol, "`sol`").flat.shape[-1] != 2:
        raise ValueError(f"`sol` has {sol.flat.shape[-1]} variables. Pass a solution of `game`.")
    return np.asarray(sol.flat).reshape(-1, 2)[np.ravel(sol.converged)]


def _extended(ticks: np.ndarray) -> np.ndarray:
    steps = np.geomspace(ticks[1] - ticks[0], _REACH * np.ptp(ticks), _BEYOND)
    return np.concatenate([ticks[0] - steps[::-1], ticks, ticks[-1] + steps])


def _curve(
    table: np.ndarray, own: np.ndarray, rival: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's best row, with a gap where the player leaps over worse choices."""
    best = table.argmin(axis=0)
    response = np.where(np.isfinite(table.min(axis=0)), own[best], np.nan)
    gaps = []
    for k in np.flatnonzero(np.abs(np.diff(response)) > _JUMP * width):
        low, high = sorted(best[k : k + 2])
        between = table[low : high + 1, k : k + 2]
        # A player who is indifferent, as over mixed strategies, passes through all the choices.
        if not np.all(np.isfinite(between) & (between <= np.maximum(between[0], between[-1]))):
            gaps.append(k + 1)
    return np.insert(response, gaps, np.nan), np.insert(rival, gaps, np.nan)


def _view(ticks: np.ndarray, responses: np.ndarray, points: np.ndarray) -> tuple[float, float]:
    """The limits, with a margin where the frame would hide a curve along it, or a point."""
    margin = _MARGIN * np.ptp(ticks)

    def room(edge: float) -> float:
        is_along = np.count_nonzero(np.abs(responses - edge) < margin / 4) > len(responses) / 20
        return margin * bool(is_along or np.any(np.abs(points - edge) < margin / 2))

    return ticks[0] - room(ticks[0]), ticks[-1] + room(ticks[-1])


def _tabulate(
    game: Game, args: PyTree, ticks: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each player's cost at each point of the grid, and whether the point is open to it."""
    refuse_leaders(game, "best_responses", "Draw it for a gnep.Game of the same players.")
    traced_game, parameters = trace(game, args, variational=False)
    layout = traced_game.layout

    def at(x: jax.Array) -> tuple[jax.Array, ...]:
        system = System(traced_game, parameters)
        kept = system.domains.keep(x)
        return (*system.evaluate(kept, jnp.zeros(system.m)), kept == x)

    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).astype(traced_game.dtype)
    gradients, constraints, costs, inside = (
        np.moveaxis(np.array(a), -1, 0) for a in Compiled(jax.vmap(jax.vmap(at)))(points)
    )
    allowed = inside.all(axis=0) & np.isfinite(costs)
    system = System(traced_game, parameters)
    # Far beyond the window, a function may overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        for player in range(2):
            if system.holds(traced_game.entries[layout.variable_layout.locate(player)[0]].cost):
                costs[player] = _integral(gradients[player], ticks[player], player)
        for values, owner, equality in zip(
            constraints, layout.constraints.owner, layout.is_equality, strict=True
        ):
            # A grid never meets an equality, so the cells that it crosses stand in for it.
            allowed[owner] &= (
                np.abs(values) <= np.abs(np.gradient(values, axis=owner)) / 2
                if equality
                else values <= 0
            )
    return costs, allowed & np.isfinite(costs)


def _integral(gradient: np.ndarray, ticks: np.ndarray, axis: int) -> np.ndarray:
    """A cost with this gradient, summed outwards so that far values do not swamp near ones."""
    slopes, middle = (
        np.moveaxis(np.where(np.isnan(gradient), 0, gradient), axis, 0),
        len(ticks) // 2,
    )
    areas = (slopes[1:] + slopes[:-1]) / 2 * np.diff(ticks)[:, None]
    below, above = -np.cumsum(areas[:middle][::-1], axis=0)[::-1], np.cumsum(areas[middle:], axis=0)
    return np.moveaxis(np.concatenate([below, np.zeros_like(areas[:1]), above]), 0, axis)
