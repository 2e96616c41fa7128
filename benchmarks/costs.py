"""What each feature costs, as a ratio within one run: `python -m benchmarks.costs`."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import gnep_jax as gnep
from benchmarks.independent import FlatGame
from benchmarks.measure import (
    duration,
    in_new_process,
    in_turns,
    peak_gigabytes,
    print_machine,
    print_table,
    timed,
    typical,
)

Row = list[str]


def compared(case: str, first: float, second: float) -> Row:
    return [case, duration(first), duration(second), f"{first / second:.2f}"]


def largest_game() -> Iterator[Row]:
    problem = gnep.problems.load("A.10e")
    sol, first = timed(gnep.solve, problem.game, problem.starts[0])
    assert FlatGame(problem.game).kkt_error(sol.flat) < 1e-8
    repeat = typical(lambda: gnep.solve(problem.game, problem.starts[0]), 9)
    matrix = np.random.default_rng(0).normal(size=(576, 576))
    on_device, solve = jnp.asarray(matrix), jax.jit(jnp.linalg.solve)
    lu = min(
        typical(lambda: solve(on_device, on_device[0]), 30),
        typical(lambda: scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix), matrix[0]), 30),
    )
    yield ["A.10e, first call", duration(first), "", ""]
    yield compared(
        f"A.10e again, against {sol.stats.steps} LU solves", repeat, sol.stats.steps * lu
    )


def _first_call(cache: str) -> float:
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return timed(gnep.multistart, _market(200), np.ones((2, 200)), args={"cap": 75.0, "tax": 0.0})[
        1
    ]


def persistent_cache() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (in_new_process(_first_call, cache) for _ in range(2))
    yield compared("200 firms, first batch of a process: cached against not", warm, cold)


def _batch(count: int) -> Callable[[], Any]:
    game = gnep.problems.load("A.13").game
    starts = np.random.default_rng(0).uniform(0, 10, (count, 3))
    assert gnep.multistart(game, starts[:20_000]).converged.all()
    return partial(gnep.multistart, game, starts)


def _memory(count: int) -> tuple[float, float]:
    """The rise in peak memory, and the size of the results."""
    batch, before = _batch(count), peak_gigabytes()
    results = sum(leaf.nbytes for leaf in jax.tree.leaves(batch())) / 1e9
    return peak_gigabytes() - before, results


def batch_size() -> Iterator[Row]:
    times = in_turns([_batch(500_000), _batch(50_000)], 9)
    yield compared("A.13: 500,000 starts against 50,000", *times)
    rise, results = in_new_process(_memory, 2_000_000)
    sizes = [f"{1e3 * rise:.0f} MB", f"{1e3 * results:.0f} MB", f"{rise / results:.2f}"]
    yield ["2,000,000 starts: the rise in peak memory against the results alone", *sizes]


def _market(firms: int) -> gnep.Game:
    def profit(i: Array, x: Any, p: Any) -> Array:
        unit_cost = 2 + 8 * i / firms + jnp.mean(p["tax"])
        return x[0][i] * ((5000 / x[0].sum()) ** (1 / 1.1) - unit_cost - x[0][i] / 10)

    group = gnep.Group(firms, profit, domain=gnep.Box(0, np.inf), maximize=True)
    return gnep.Game([group], shared_ineq=lambda x, p: x[0].sum() - p["cap"])


def hopeless_lanes() -> Iterator[Row]:
    game, caps = _market(5), np.linspace(50, 200, 8192)
    spoiled = np.where(np.arange(caps.size) % 100 == 0, -1.0, caps)
    assert (gnep.sweep(game, {"cap": spoiled, "tax": 0.0}, 10).converged == (spoiled > 0)).all()
    times = in_turns(
        [partial(gnep.sweep, game, {"cap": c, "tax": 0.0}, 10) for c in (spoiled, caps)], 21
    )
    yield compared("8,192 rows, 1% of them infeasible, against none", *times)


def gradients() -> Iterator[Row]:
    for firms in (5, 200):
        game = _market(firms)

        def loss(tax: Array, game: gnep.Game = game) -> Array:
            return jnp.sum(gnep.solve(game, 10, args={"tax": tax, "cap": 75.0}).flat ** 2)

        value, gradient = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
        for count in (1, 1000):
            tax = jnp.ones(count)
            slope = (value(tax + 1e-3) - value(tax - 1e-3)) / 2e-3
            np.testing.assert_allclose(gradient(tax)[1].sum(), slope, rtol=1e-4, atol=1e-5)
            times = in_turns([partial(gradient, tax), partial(value, tax)], 20_000 // firms)
            yield compared(
                f"{firms} firms, a tax of size {count:,}: solve and gradient against solve", *times
            )


def transformed_batches() -> Iterator[Row]:
    game, caps = _market(5), np.linspace(50, 200, 4096)

    def total(caps: Any) -> Any:
        return gnep.sweep(game, {"cap": caps, "tax": 0.0}, 10).flat.sum()

    ways = {"jit": jax.jit(total), "grad": jax.grad(total)}
    *times, direct = in_turns([partial(way, caps) for way in (*ways.values(), total)], 9)
    for name, seconds in zip(ways, times, strict=True):
        yield compared(f"A sweep of 4,096 under `{name}`, against a direct call", seconds, direct)


CASES = (
    largest_game,
    persistent_cache,
    batch_size,
    hopeless_lanes,
    gradients,
    transformed_batches,
)

if __name__ == "__main__":
    print_machine()
    chosen = [case for case in CASES if case.__name__ in sys.argv or len(sys.argv) == 1]
    print_table(
        ["case", "measured", "against", "ratio"], (row for case in chosen for row in case())
    )
