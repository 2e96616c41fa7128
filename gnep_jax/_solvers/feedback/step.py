"""From one path to the next: the damping, the acceleration, and the test of a trial."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import Count, Flag, Numbers, Scalar
from gnep_jax._kkt.stage_game import Expansion, Path, StageGame, Table
from gnep_jax._linear import direct
from gnep_jax._solvers.feedback.riccati import Sweep, lengths, own_rows
from gnep_jax._solvers.termination import rounding_level

_DEPTH = 5  # earlier steps that Anderson's method combines
_MISMATCH = 0.25  # of the terms of a Taylor expansion: how far a trusted step may leave it
_SLACK = 1e-3  # of a function's values: a mismatch this small is always trusted


class Memory(NamedTuple):
    """The last paths and their k, newest first, of which `count` are in use."""

    count: Count
    states: Numbers
    controls: Numbers
    steps: Numbers


def no_memory(game: StageGame) -> Memory:
    def blank(*shape: int) -> Numbers:
        return game.xp.zeros((1 + _DEPTH, game.horizon, *shape), game.system.dtype)

    return Memory(np.int32(0), blank(game.n), blank(game.m), blank(game.m))


def remember(game: StageGame, memory: Memory, path: Path, sweep: Sweep, keeps: Flag) -> Memory:
    """`memory` with this path first. Unless it `keeps` them, the others go out of use."""
    xp, newest = game.xp, (path.states[:-1], path.controls, sweep.policy[..., 0])
    pairs = zip(newest, memory[1:], strict=True)
    count = xp.select(keeps, xp.minimum(memory.count, _DEPTH) + 1, 1)
    return Memory(count, *(xp.concatenate([new[None], old[:-1]]) for new, old in pairs))


def accelerated(game: StageGame, memory: Memory, sweep: Sweep, relaxation: Scalar) -> Table:
    """The change of the controls at the present states, by Anderson's method.

    The gains change with the path, which a step does not foresee, so plain steps converge only
    linearly, or not at all. This mixes the last paths so that their mixed k is least, and takes
    the part `relaxation` of that k from there. A pinned control goes straight to its bound.
    """
    xp, dtype = game.xp, game.system.dtype
    in_use = np.arange(1, 1 + _DEPTH) < memory.count
    states, controls, steps = (
        xp.where(in_use[:, None, None], table[1:] - table[0], 0) for table in memory[1:]
    )
    step, unit = memory.steps[0], _unit(game, memory)
    columns = (steps / unit).reshape(_DEPTH, -1)
    normal = columns @ columns.T
    ridge = game.system.eps**0.6 * normal.diagonal() + (normal.diagonal() == 0)
    mix = direct.solve(
        normal + np.eye(_DEPTH, dtype=dtype) * ridge, -columns @ (step / unit).ravel()
    )

    def mixed(table: Numbers) -> Table:
        return (mix[:, None, None] * table).sum(axis=0)

    feedback = (sweep.gains * mixed(states)[:, None]).sum(axis=2)
    change = mixed(controls) - feedback + relaxation * (step + mixed(steps))
    return xp.where(sweep.pinned, step, change)


def turn(game: StageGame, memory: Memory) -> tuple[Scalar, Scalar]:
    """The newest k over the one before: its component along that one, and its length."""
    now, before = (memory.steps[:2] / _unit(game, memory)).reshape(2, -1)
    return (now @ before) / (before @ before), game.xp.sqrt((now @ now) / (before @ before))


def damping_unit(game: StageGame, path: Path, expansion: Expansion) -> Table:
    """A curvature for each control: that of its stage cost, or else a cost over a length²."""
    xp, own, stages = game.xp, np.arange(game.m), expansion.stages
    curvature = abs(own_rows(game, stages.quadratics)[:, own, 1 + game.n + own])
    length = lengths(game, path.controls)
    size = xp.concatenate([abs(path.states).max(axis=0), length])
    cost = (abs(stages.quadratics[:, :, 0, 1:]) @ size).mean(axis=0)
    cost = cost + abs(expansion.terminal[:, 0, 1:]) @ size[: game.n]
    return xp.where(curvature > 0, curvature, xp.where(cost > 0, cost, 1)[game.owner] / length**2)


def is_trusted(
    game: StageGame, path: Path, expansion: Expansion, trial: Path, there: Expansion
) -> Flag:
    """Whether the costs and the dynamics at `trial` are about as the `expansion` foretold.

    A game has no merit function. This keeps a step where its linear-quadratic game is valid.
    """
    xp, before, after = game.xp, expansion.stages, there.stages
    moved = trial.states - path.states
    change = xp.hstack([moved[:-1], trial.controls - path.controls])

    def misfit(old: Table, new: Table, slopes: Table, hessians: Table, change: Table) -> Numbers:
        """Summed over the stages: the model's error, its terms, and the values."""
        first = slopes * change[:, None]
        second = ((hessians * change[:, None, None]).sum(axis=3) * change[:, None]).sum(axis=2) / 2
        error = abs(new - old - first.sum(axis=2) - second)
        return xp.stack([error, abs(first).sum(axis=2) + abs(second), abs(old)]).sum(axis=1)

    def parts(quadratics: Table) -> tuple[Table, Table]:
        return quadratics[..., 0, 1:], quadratics[..., 1:, 1:]

    found = misfit(before.costs, after.costs, *parts(before.quadratics), change)
    last = expansion.terminal_costs[None], there.terminal_costs[None]
    found = found + misfit(*last, *parts(expansion.terminal[None]), moved[-1:])
    if before.curvature is not None:
        derivatives = before.transition[:, 1:, 1:], before.curvature[..., 1:, 1:]
        found = xp.hstack([found, misfit(before.following, after.following, *derivatives, change)])
    error, terms, values = found
    # A function with no terms says nothing of how far to go, nor does a step within rounding.
    is_tiny = xp.largest(change) <= rounding_level(game.system) ** 0.5 * xp.largest(path.controls)
    return is_tiny | ((error <= _MISMATCH * terms + _SLACK * values) | (terms == 0)).all()


def _unit(game: StageGame, memory: Memory) -> Numbers:
    """Each control's size, but at least a millionth of the largest."""
    size = (abs(memory.controls[0]) + abs(memory.steps[0])).max(axis=0)
    return game.xp.where(size.max() > 0, game.xp.maximum(size, 1e-6 * size.max()), 1)
