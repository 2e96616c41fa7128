"""Time the first and the later solves of one model of real size, and print the seconds as JSON.

`benchmarks.waiting` runs this file under two versions of the package.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import gnep_jax as gnep
from benchmarks import grids
from benchmarks.measure import timed

Build = Callable[[], tuple[gnep.Game, Any]]  # a game and its args

REPEATS, REPLANS = 11, 40


def market(case: str, hours: int) -> Build:
    data = grids.Market(grids.read(case), hours)
    return lambda: (data.game(), grids.INTERCEPT)


# Each reads its data, which is not timed.
MODELS: dict[str, Callable[[], Build]] = {
    "IEEE 118": partial(market, "118_ieee", 1),
    "PEGASE 1354": partial(market, "1354_pegase", 1),
    "IEEE 118, 24 hours": partial(market, "118_ieee", 24),
    "`charging(1000)`": lambda: partial(gnep.problems.charging, 1000),
    "`cournot(10000)`": lambda: partial(gnep.problems.cournot, 10_000),
    "`crossing()`": lambda: gnep.problems.crossing,
}


def replan(game: gnep.TrajectoryGame, sol: gnep.Solution, scene: dict[str, Any]) -> float:
    """The median time to shift a plan and solve from it, one stage on."""
    times = []
    for _ in range(REPLANS):
        scene = {**scene, "start": np.array(game.states(sol, scene))[:, 1]}
        began = time.perf_counter()
        sol = gnep.solve(game, game.shift(sol), args=scene)
        assert sol.converged, sol
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def main(name: str) -> None:
    build = MODELS[name]()
    jnp.zeros(1).block_until_ready()  # JAX's own start-up is nobody's first call
    began = time.perf_counter()
    game, args = build()
    sol = gnep.solve(game, args=args)
    assert sol.converged, sol
    seconds = {"first": time.perf_counter() - began}
    repeats = [timed(gnep.solve, game, args=args)[1] for _ in range(REPEATS)]
    seconds["repeat"] = float(np.median(repeats))
    if isinstance(game, gnep.TrajectoryGame):
        seconds["replan"] = replan(game, sol, args)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(sys.argv[1])
