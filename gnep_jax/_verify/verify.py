"""`verify`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._common.arrays import as_floats, namespace, whole_number
from gnep_jax._common.progress import waiting
from gnep_jax._jaxpr.transformations import is_eager, is_traced
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._kkt.tracing import checked_game, trace
from gnep_jax._model.aliases import InAxes, Key, Point, Points, PyTree
from gnep_jax._model.args import SWEPT, Args, args_by_point
from gnep_jax._model.game import Game
from gnep_jax._model.variable_layout import VariableLayout
from gnep_jax._results.solution import Solution
from gnep_jax._verify import conditions, feedback, leaders, wide
from gnep_jax._verify.allowance import measure_tilts
from gnep_jax._verify.confirm import confirmed
from gnep_jax._verify.lengths import measure
from gnep_jax._verify.problem import over_players
from gnep_jax._verify.response import LOCAL_STARTS, Effort, respond
from gnep_jax._verify.units import checked_tolerance, relative_violations
from gnep_jax._verify.verification import Verification


@waiting()
def verify(
    game: Game,
    x: Point | Points | Solution | Sequence[Solution],
    *,
    args: PyTree = None,
    in_axes: InAxes = None,
    key: Key | None = None,
    tol: float | None = None,
    starts: int = 16,
    max_steps: int = 200,
) -> Verification:
    """Search for a move by which one player gains while the others stay where they are.

    Each player descends on its own cost, within its constraints, from `x`, from random starts
    across its set, and from the best points of a logarithmic scan along each of its variables.
    A move that is found refutes the point. Finding none is evidence and not proof, unless each
    player's problem is convex. What a player takes as given stays as it is at `x`, and a
    `Complementarity` is judged by its own condition. It works under `jax.jit` and `jax.vmap`.

    In a `StackelbergGame` the followers respond to each move of a leader. That search cannot run
    under `jax.jit` or `jax.vmap`.

    Args:
        game: the game.
        x: a number, a flat vector, the structure of `x` or a `Solution`; or a batch of them.
        args: as for `solve`.
        in_axes: as for `sweep`, if each point has its own `args`. By default all share them.
        key: an integer or a JAX key, for other random starts. Without one they are always the same.
        tol: the relative error forgiven in each variable: 1e-6 in float64 and 1e-4 in float32. A
            gain or a violation counts if an error of that size cannot explain it.
        starts: the number of random starts for each player. With 0 the check is local.
        max_steps: the most Newton steps of one search.

    >>> game = gnep.problems.load("A.11").game
    >>> print(gnep.verify(game, gnep.solve(game)).is_equilibrium)
    True
    >>> print(gnep.verify(game, [0.25, 0.5]).message)
    Not an equilibrium: player 0 gains 0.312 by moving to 0.5.
    """
    variable_layout = checked_game(game)._variable_layout
    points = _points(variable_layout, x)
    split = args_by_point(args, in_axes, points.shape[:-1])
    traced_game, parameters = trace(game, split.example)
    if isinstance(x, Solution) and in_axes is None:
        _refuse_broadcast_sweep(traced_game, parameters, x)
    width = max(entry.width for entry in variable_layout.entries)
    cube = _cube(whole_number(starts, "`starts`", least=0), width, traced_game.dtype, key)
    limits = (
        checked_tolerance(tol, traced_game.dtype),
        np.int32(whole_number(max_steps, "`max_steps`")),
    )
    if variable_layout.leaders:
        options = key, starts, tol, max_steps
        return _with_leaders(game, x, points, split, *options)
    program = _program(traced_game)

    def run(item: tuple[Any, dict[int, Any]]) -> Verification:
        return program(item[0], parameters.with_args(item[1]), cube, *limits)

    if points.ndim == 1:
        return run((points, {}))
    items = (points.reshape(-1, variable_layout.size), split.tables)
    if is_eager(items, parameters, cube, limits) and points.size:
        # One program serves every batch size, and no point waits for a slower one.
        checks, count = [], len(items[0])
        for k in range(count):
            program.expect(count - k)
            checks.append(run(jax.tree.map(itemgetter(k), items)))
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *checks)
    else:
        found = jax.lax.map(run, items)
    return jax.tree.map(lambda leaf: leaf.reshape(*points.shape[:-1], *leaf.shape[1:]), found)


def _program(traced_game: TracedGame) -> Compiled:
    check = _run if traced_game.feedback is None else feedback.run
    return traced_game.cached("verify", lambda: Compiled(partial(check, traced_game)))


def leaders_check(
    game: Game,
    args: PyTree,
    variational: bool,
    changed: dict[int, Any] | None = None,
    weights: Any = None,
    key: Key | None = None,
    starts: int = 16,
    tol: float | None = None,
    max_steps: int = 200,
) -> leaders.LeadersCheck:
    """`verify` for a game with leaders, whose `args` have these `changed` arrays."""
    traced_game, parameters = trace(game, args)
    variable_layout, dtype = traced_game.layout.variable_layout, traced_game.dtype
    cube = _cube(starts, max(entry.width for entry in variable_layout.entries), dtype, key)
    error = checked_tolerance(tol, dtype)
    program = _program(traced_game)
    parameters = parameters.with_args(changed or {})

    def check(x: np.ndarray, ignored: np.ndarray) -> Verification:
        return program(x, parameters, cube, error, np.int32(max_steps), ignored)

    responding, given = trace(game, args, variational)
    given = given.with_args(changed or {})._replace(weights=weights)
    whole = _cube(starts, variable_layout.size, dtype, key)
    return leaders.LeadersCheck(responding, given, check, whole, float(error), max_steps)


def _with_leaders(game: Game, x: Any, points: Any, split: Args, *options: Any) -> Verification:
    """The followers respond with the kind of equilibrium that a `Solution` was solved for.

    For a plain point that is the variational kind if they are at one, and otherwise any.
    """
    if not is_eager(points, split.tables, split.example, options):
        raise TypeError(
            "`verify` searches a StackelbergGame on the host. Call it outside jit, vmap and grad."
        )
    rows = np.asarray(points).reshape(-1, points.shape[-1])
    if not len(rows):
        raise ValueError("`x` is an empty batch, so there is nothing to verify.")
    given = x if isinstance(x, list | tuple) else [x]
    kinds: list[tuple[Any, Any]] = [(None, None)] * len(rows)
    if all(isinstance(item, Solution) for item in given):
        kinds = [
            (sol._layout.variational, None if sol._weights is None else sol._weights[index])
            for sol in given
            for index in np.ndindex(sol._batch_shape)
        ]
    checks = []
    for k, (variational, weights) in enumerate(kinds):
        changed = {place: table[k] for place, table in split.tables.items()}
        of_kind = partial(leaders_check, game, split.example)
        check = of_kind(variational is not False, changed, weights, *options)
        is_shared = game.shared_ineq or game.shared_eq
        if variational is None and is_shared and not check.is_response(rows[k]):
            check = of_kind(False, changed, weights, *options)
        checks.append(check(rows[k]))
    shape = points.shape[:-1]
    return jax.tree.map(lambda *v: np.stack(v).reshape((*shape, *np.shape(v[0])))[()], *checks)


def _refuse_broadcast_sweep(
    traced_game: TracedGame, parameters: Parameters, sols: Solution
) -> None:
    """A sweep's `args`, read as one, can turn a constraint into a vector and refute every point."""
    could_be_swept = any(leaf.shape[:1] == sols._batch_shape != () for leaf in parameters.args)
    if (
        could_be_swept
        and sols._layout.variational
        and sols._layout.blocks != traced_game.layout.blocks
    ):
        raise ValueError(f"With these `args` the constraints are not those of `x`. {SWEPT}")


def _points(variable_layout: VariableLayout, x: Any) -> Any:
    """`x` as flat variables, with leading axes if it is a batch."""
    if isinstance(x, Solution):
        if x.flat.shape[-1] != variable_layout.size:
            raise ValueError(
                f"`x` is a solution with {x.flat.shape[-1]} variables, but this game has "
                f"{variable_layout.size}. Pass a solution of the same game."
            )
        return as_floats(x.flat, "`x`")
    if isinstance(x, list | tuple) and x and all(isinstance(item, Solution) for item in x):
        return namespace(x).stack([_points(variable_layout, item) for item in x])
    try:
        return variable_layout.flatten(x, "`x`")
    except ValueError as single:
        try:
            return variable_layout.flatten_batch(x, "`x`")
        except ValueError:
            raise ValueError(f"{single} A batch has one more leading axis.") from None


@lru_cache(maxsize=16)
def _latin_hypercube(count: int, width: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    strata = generator.permuted(np.tile(np.arange(count)[:, None], (1, width)), axis=0)
    return (strata + generator.random((count, width))) / max(count, 1)


def _cube(count: int, width: int, dtype: np.dtype, key: Any) -> Any:
    """Evenly spread points of the unit cube, all shifted around it at random by `key`."""
    cube = _latin_hypercube(count, width).astype(dtype)
    if key is None:
        return cube
    try:
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        shift = jax.random.uniform(key, (1, width), dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`key` must be an integer or one JAX key, not {key!r}.") from error
    return (cube + (shift if is_traced(shift) else np.asarray(shift))) % 1


def _run(
    traced_game: TracedGame,
    x: Array,
    parameters: Parameters,
    cube: Array,
    tol: Array,
    max_steps: Array,
    ignored: Array | None = None,
) -> Verification:
    """`ignored` masks the first constraints, which are the leaders'."""
    x, parameters, tol = jax.lax.stop_gradient((x, parameters, tol))
    system = System(traced_game, parameters)
    units = measure(system, x, tol)
    units = units._replace(tilts=measure_tilts(system, units, tol))
    by_constraint, by_variable = relative_violations(system, units)
    if ignored is not None:
        by_constraint = jnp.where(jnp.pad(ignored, (0, system.m - len(ignored))), 0, by_constraint)
    # Constraints are evaluated inside the domains, so being outside them is blamed first.
    relative = jnp.concatenate([jnp.where(by_variable.max() > tol, 0, by_constraint), by_variable])
    culprit = jnp.argmax(relative)
    amounts = jnp.abs(jnp.concatenate([units.values.constraints, units.outside]))
    feasible = relative[culprit] <= tol

    effort = Effort(cube, tol, max_steps)
    lanes = LOCAL_STARTS + len(cube)
    known = conditions.judged(system, units, tol) | leaders.unexamined(system, units.x)
    known |= wide.over_wide_players(system, units, partial(wide.respond, effort=effort), known)
    moves, found = over_players(system, units, lanes, partial(respond, effort=effort), known=known)
    found = confirmed(system, units, moves, found)
    is_number = jnp.isfinite(x).all()
    failed = found.failed | ~jnp.isfinite(units.values.costs) | ~is_number
    regret = jnp.where(is_number & jnp.isfinite(units.values.costs), found.regret, jnp.nan)
    return Verification(
        is_equilibrium=feasible & ~(found.improves | failed).any(),
        feasible=feasible,
        regret=regret,
        gap=regret.sum(),
        improves=found.improves & is_number,
        failed=failed,
        second_order=found.second_order & is_number,
        _moves=jnp.where(is_number, moves, x),
        _unbounded=found.unbounded,
        _culprit=culprit,
        _violation=amounts[culprit],
        _length=units.length,
        _unmet=None
        if system.variable_layout.has_cost.all()
        else conditions.worst(system, units, moves, found.improves),
        _layout=traced_game.layout,
    )
