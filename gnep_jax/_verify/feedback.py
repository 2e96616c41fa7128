"""`verify` for a game with feedback: one agent moves, and its rivals follow their policies.

A policy is u = clip(ū + K (z - z̄)) around the given path. Only the gains K come from the Riccati
recursion. A move's cost is simulated through the game's own functions, and is lowered by projected
gradient steps, with the gradient from the chain rule along that simulation.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._derivatives.policies import Around
from gnep_jax._kkt.stage_game import Path
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._solvers.feedback import conditions, riccati
from gnep_jax._verify.verification import Verification

_ROUNDINGS = 64  # of the costs' terms: a smaller gain may be noise
_NEAR = 1e-2  # of a control's length: the first moves that look for a way off a saddle
_LEAST_FRACTION = 2.0**-30  # of a step


class _Start(NamedTuple):
    move: Array  # (T, m): of the controls
    stage: Array  # the agent keeps to its policy before this one, and counts its costs from it on


class _Search(NamedTuple):
    path: Path
    costs: Array  # (T + 1,): in current values
    direction: Array
    fraction: Array  # of `direction`, for the next trial
    steps: Array
    done: Array


class _Found(NamedTuple):
    regret: Array
    improves: Array
    finished: Array
    path: Path


def run(
    traced_game: TracedGame,
    x: Array,
    parameters: Parameters,
    cube: Array,
    tol: Array,
    max_steps: Array,
) -> Verification:
    """As `_run` in `verify.py`."""
    x, tol = jax.lax.stop_gradient((x, tol))
    around = Around.of(traced_game, parameters, x)
    game, terms, agents = around.game, around.terms(), np.arange(around.game.agents)
    amounts, relative = _violations(around, terms, x)
    culprit = jnp.argmax(jnp.nan_to_num(relative, nan=2))
    feasible = relative[culprit] <= tol

    errors = conditions.stationarity(game, around.path, around.sweep, terms)
    responder = _Responder(around, terms, tol, max_steps)

    def respond(agent: Array) -> tuple[Array, ...]:
        starts = _starts(around, jnp.where(game.owner == agent, errors, 0), cube)
        found = jax.vmap(responder.search, (None, 0))(agent, starts)
        best = jnp.lexsort((found.regret, found.improves))[-1]
        move = game.flat(jax.tree.map(lambda table: table[best], found.path))
        return found.regret[best], found.improves[best], found.finished[0], move

    regret, improves, finished, moves = jax.lax.map(respond, agents)
    is_number = jnp.isfinite(x).all() & jnp.isfinite(responder.costs).all()
    failed = ~is_number | ~(finished | improves)
    owner = traced_game.layout.variables.owner
    pivots = conditions.least_pivots(game, around.sweep, jnp.zeros_like(errors))
    is_minimum = ((errors <= tol) & (pivots >= -tol)).all(axis=0) | (game.owner != agents[:, None])
    regret = jnp.where(is_number, regret, jnp.nan)
    return Verification(
        is_equilibrium=feasible & ~(improves | failed).any(),
        feasible=feasible,
        regret=regret,
        gap=regret.sum(),
        improves=improves & is_number,
        failed=failed,
        second_order=is_minimum.all(axis=1) & is_number,
        _moves=jnp.where(is_number, moves[owner, np.arange(len(x))], x),
        _unbounded=jnp.zeros(game.agents, bool),
        _culprit=culprit,
        _violation=amounts[culprit],
        _length=game.flat(terms.sizes),
        _unmet=None,
        _layout=traced_game.layout,
    )


def _violations(around: Around, terms: conditions.Terms, x: Array) -> tuple[Array, Array]:
    """Of the constraints and then the variables' bounds: in the user's units, and relative."""
    game, domains = around.game, around.game.system.domains
    defects = around.expansion.stages.following[:, game.copies] - x[game.state_places]
    if around.expansion.partings is not None:
        defects += around.expansion.partings
    outside = x - jnp.clip(x, domains.lower, domains.upper)
    amounts = abs(jnp.concatenate([game.by_constraint(defects), outside]))
    # A control on a bound of 0 has no size of its own.
    controls = jnp.broadcast_to(terms.sizes.controls.max(axis=0), terms.sizes.controls.shape)
    sizes = (
        game.by_constraint(terms.dynamics[:, game.copies]),
        game.flat(Path(terms.sizes.states, controls)),
    )
    return amounts, conditions.relative(game, amounts, jnp.concatenate(sizes))


def _starts(around: Around, errors: Array, cube: Array) -> _Start:
    """The path itself, the same from its worst stage on, two moves nearby, and the seeded ones.

    A late stage has too little weight to show in the whole cost, so it gets a search of its own.
    """
    game, controls = around.game, around.path.controls
    length, count = riccati.lengths(game, controls), len(cube)
    nudge = _NEAR * length * (4 * riccati.irregular(controls.shape, controls.dtype) - 3)

    # Seeded starts take turns: each stage moves on its own, all move alike, or one moves alone.
    stages, kind = np.arange(game.horizon)[:, None], np.arange(count)[:, None, None] % 3
    rank = np.arange(game.m) - np.searchsorted(game.owner, game.owner)
    draws = cube[:, stages * np.array(game.traced.control_sizes)[game.owner] + rank]
    draws = jnp.where(kind == 0, draws, draws[:, :1])
    reach = length * np.geomspace(0.3, 10, count, dtype=controls.dtype)[:, None, None]
    width = game.upper - game.lower
    moves = jnp.where(
        jnp.isfinite(width), game.lower + draws * width - controls, (2 * draws - 1) * reach
    )
    chosen = jnp.floor(game.horizon * cube[:, -1:, None] ** 2)
    moves = jnp.where((kind == 2) & (stages != chosen), 0, moves)

    first = jnp.zeros(4 + count, np.int32).at[1].set(errors.max(axis=1).argmax().astype(np.int32))
    return _Start(jnp.concatenate([jnp.stack([0 * nudge, 0 * nudge, nudge, -nudge]), moves]), first)


class _Responder:
    """Searches for one agent's better response."""

    def __init__(
        self, around: Around, terms: conditions.Terms, tol: Array, max_steps: Array
    ) -> None:
        self._around, self._terms, self._tol, self._max_steps = around, terms, tol, max_steps
        game, stages, sweep = around.game, around.expansion.stages, around.sweep
        self._game = game
        # Gains are measured from the policies' own path, so that no defect counts as one.
        self._path, self.costs = self._simulate(around.path, sweep.gains)

        # With its own gains in use, an agent's Hessian has a block G for each stage and no more.
        curvature = abs(sweep.diagonal)
        linear = terms.gradient / riccati.lengths(game, around.path.controls)
        self._curvature = jnp.where(curvature > 0, curvature, jnp.where(linear > 0, linear, 1))

        sizes = jnp.hstack([terms.sizes.states[:-1], terms.sizes.controls])[:, None]
        slopes = (abs(stages.quadratics[:, :, 0, 1:]) * sizes).sum(axis=2)
        last = abs(around.expansion.terminal[:, 0, 1:]) @ terms.sizes.states[-1]
        self._noise = _ROUNDINGS * game.system.eps * (abs(self.costs) + jnp.vstack([slopes, last]))

    def search(self, agent: Array, start: _Start) -> _Found:
        game, around, base = self._game, self._around, self._path
        delay = (np.arange(game.horizon + 1) - start.stage).astype(base.controls.dtype)
        weights = jnp.where(delay >= 0, around.discount ** jnp.maximum(delay, 0), 0)
        is_own = (game.owner == agent) & (delay[:-1, None] >= 0)
        noise = weights @ self._noise[:, agent]

        def one_step(search: _Search) -> _Search:
            # The agent's own feedback keeps a trial near its last path, as in differential
            # dynamic programming. Its rivals respond to the distance from the given one.
            move = search.fraction * search.direction
            drift = (around.sweep.gains * (search.path.states - base.states)[:-1, None]).sum(axis=2)
            usual = jnp.where(is_own, search.path.controls + move, base.controls + drift)
            gains = jnp.where(
                (is_own & ~self._is_inside(search.path))[..., None], 0, around.sweep.gains
            )
            path, costs = self._simulate(Path(search.path.states, usual), gains)
            costs, gradient = costs[:, agent], self._gradient(agent, path)
            is_better = (search.steps == 0) | (weights @ (costs - search.costs) < 0)
            is_better &= jnp.isfinite(costs).all() & jnp.isfinite(gradient).all()

            target = jnp.clip(path.controls - gradient / self._curvature, game.lower, game.upper)
            direction = jnp.where(is_own, target - path.controls, 0)
            promise = -weights[:-1] @ (gradient * direction).sum(axis=1)
            is_level = promise <= noise + game.system.eps * (weights @ abs(costs))
            fraction = jnp.where(search.steps == 0, 1, jnp.minimum(2 * search.fraction, 1e6))
            better = _Search(path, costs, direction, fraction, search.steps + 1, is_level)
            worse = search._replace(
                fraction=search.fraction / 4,
                steps=search.steps + (search.steps > 0),
                done=search.fraction < _LEAST_FRACTION,
            )
            return jax.tree.map(lambda a, b: jnp.where(is_better, a, b), better, worse)

        costs, one = self.costs[:, agent], jnp.ones((), base.controls.dtype)
        first = _Search(base, costs, start.move, one, jnp.int32(0), jnp.asarray(False))
        end = jax.lax.while_loop(lambda s: ~s.done & (s.steps <= self._max_steps), one_step, first)

        # An error of `tol` in each variable tilts the gradient, and lets each control move so far.
        gain, terms = weights @ (costs - end.costs), self._terms
        feedback = (around.sweep.gains * (end.path.states - base.states)[:-1, None]).sum(axis=2)
        distance = jnp.where(is_own, abs(end.path.controls - base.controls - feedback), 0)
        forgiven = self._tol * terms.gradient * distance + abs(around.sweep.rows[..., 0]) * (
            jnp.minimum(distance, self._tol * terms.sizes.controls)
        )
        improves = gain > noise + weights[:-1] @ forgiven.sum(axis=1)
        regret = jnp.maximum(gain, 0) * around.discount**start.stage
        path = jax.tree.map(lambda a, b: jnp.where(gain > 0, a, b), end.path, base)
        return _Found(regret, improves, end.done & (end.steps > 0), path)

    def _is_inside(self, path: Path) -> Array:
        return (path.controls > self._game.lower) & (path.controls < self._game.upper)

    def _simulate(self, usual: Path, gains: Array) -> tuple[Path, Array]:
        """The path under these policies, and each agent's cost at each stage and at the end."""
        game = self._game
        path = game.rollout(usual, gains, jnp.zeros_like(usual.states[1:]))
        costs = jax.vmap(game.stage_costs)(game.stage_numbers, path.states[:-1], path.controls)
        return path, jnp.vstack([costs, game.terminal_costs(path.states[-1])])

    def _gradient(self, agent: Array, path: Path) -> Array:
        """Of the agent's cost from each stage on, in that stage's controls. Later ones respond."""
        game, discount = self._game, self._around.discount

        def stage(number: Array, state: Array, control: Array) -> Array:
            inputs = number, state, control
            return jnp.append(game.stage_costs(*inputs)[agent], game.dynamics(*inputs))

        def backward(costate: Array, item: Any) -> tuple[Array, Array]:
            (by_state, by_control), gains = item
            weights = jnp.append(1, discount * costate)
            gradient = weights @ by_control
            return weights @ by_state + gradient @ gains, gradient

        inputs = game.stage_numbers, path.states[:-1], path.controls
        jacobians = jax.vmap(jax.jacfwd(stage, (1, 2)))(*inputs)
        gains = jnp.where(self._is_inside(path)[..., None], self._around.sweep.gains, 0)
        last = jax.grad(lambda state: game.terminal_costs(state)[agent])(path.states[-1])
        return jax.lax.scan(backward, last, (jacobians, gains), reverse=True)[1]
