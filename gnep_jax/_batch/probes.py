"""A game's values at fixed points, which stay the same when an upgrade changes its trace.

Checkpoints store these numbers, so the points and the sums must never change.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._batch.digests import SHARED, part_names
from gnep_jax._batch.inputs import Batch
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame

# The radius around the origin of each point at which the functions are compared.
_RADII = (0.1, 1, 1, 1, 10, 10, 100, 1000)


def probe(batch: Batch) -> dict[str, list[list[float]]]:
    """For each part of the game and each probe point, a weighted sum of values, and its size."""
    traced_game = batch.job.plan.traced_game
    usable = np.ones(batch.size, bool)
    for table in batch.args.tables.values():
        usable &= ~np.isnan(table).reshape(batch.size, -1).any(axis=1)
    case = int(usable.argmax())
    varying = jax.tree.map(lambda table: table[0], batch.varying(case, case + 1))
    parameters = varying.into(batch.job.parameters)._replace(weights=None)
    program = traced_game.cached(
        "probes", lambda: Compiled(lambda given: _evaluate(traced_game, given))
    )
    x, costs, constraints = (np.stack(pair) for pair in jax.device_get(program(parameters)))

    layout, variable_layout = traced_game.layout, traced_game.layout.variable_layout
    tables = {SHARED: constraints[..., layout.common]}
    for k, entry in enumerate(variable_layout.entries):
        spans = (
            variable_layout.player_spans[k],
            layout.constraints.spans[k],
            variable_layout.variable_spans[k],
        )
        for name, table, span in zip(
            part_names(entry.who), (costs, constraints, x), spans, strict=True
        ):
            tables[name] = table[..., span]
    return {name: _summary(*table) for name, table in tables.items()}


def _evaluate(traced_game: TracedGame, parameters: Parameters) -> Any:
    """The probe points, costs and constraints, each with its change along an irregular move."""
    system = System(traced_game, parameters, as_written=True)

    def values(x: Array) -> tuple[Array, Array, Array]:
        gradient, constraints, costs = system.evaluate(x, jnp.zeros(system.m, traced_game.dtype))
        if not (has_cost := system.variable_layout.has_cost).all():
            weighted = gradient * (1 + _scattered(system.n)).astype(traced_game.dtype)
            costs = jnp.where(has_cost, costs, system.layout.variables.sum(weighted))
        return x, costs, constraints

    def at(point: tuple[Array, Array]) -> Any:
        x = jnp.asarray(system.domains.sample(*point))
        move = x * _scattered(system.n).astype(traced_game.dtype)
        return list(zip(*jax.jvp(values, (x,), (move,)), strict=True))

    cube = _scattered(len(_RADII) * system.n).reshape(-1, system.n)
    return jax.lax.map(at, (cube.astype(traced_game.dtype), np.array(_RADII, traced_game.dtype)))


def _scattered(count: int) -> np.ndarray:
    """Irregular numbers in (0, 1), from integer arithmetic so that they never change."""
    index = np.arange(1, count + 1, dtype=np.int64)
    return ((index * index % 1009 * 389 + index * 617) % 1009 + 0.5) / 1009


def _summary(values: np.ndarray, changes: np.ndarray) -> list[list[float]]:
    """The size counts the changes too, since a value that cancels to 0 is all rounding error."""
    both = np.stack([values, changes]).astype(float)
    terms = np.where(np.abs(both) < 1e100, both, 0) * (1 + _scattered(values.shape[1]))
    return [terms[0].sum(axis=1).tolist(), np.abs(terms).sum(axis=(0, 2)).tolist()]


def moved(before: dict[str, Any], now: dict[str, Any], precision: str) -> list[str]:
    """The parts whose probes differ by more than rounding."""
    slack = float(np.finfo(precision).eps) ** 0.7

    def differs(name: str) -> bool:
        (old, _), (new, size) = np.array(before[name]), np.array(now[name])
        return bool((np.abs(new - old) > slack * np.maximum(size, np.median(size))).any())

    names = [name for name in now if differs(name)]
    # The probe points lie in the domains, so a new domain moves every value.
    return [name for name in names if name.startswith("the domain")] or names
