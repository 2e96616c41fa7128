"""From nothing to the answer, beside IPOPT and Clarabel: `python -m benchmarks.first_answers`.

Each solver runs in a new process with no cache on disk. Its clock starts after the imports and the
reading of the data, and covers the building of the model. The parts are `grids` and `trajectories`.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import casadi
import numpy as np

import gnep_jax as gnep
from benchmarks import grids, networks
from benchmarks.measure import duration, in_new_process, print_machine, print_table

SCENES = 12
TRAJECTORIES = [(3, 30), (5, 20)]  # vehicles and stages

Solve = Callable[[int], Any]  # of a case's number


def series(build: Callable[[], Solve], count: int) -> tuple[float, float, list[Any]]:
    """Seconds to the first answer, the median of the later ones, and all the answers."""
    marks, answers, solve = [time.perf_counter()], [], build()
    for case in range(count):
        answers.append(solve(case))
        marks.append(time.perf_counter())
    return marks[1] - marks[0], float(np.median(np.diff(marks)[1:])), answers


def grid_series(solver: str, case: str, hours: int) -> tuple[float, float, np.ndarray]:
    market = grids.Market(grids.read(case), hours)

    def build() -> Solve:
        if solver == "gnep_jax":
            game = market.game()
            return lambda _: np.asarray(gnep.solve(game, args=grids.INTERCEPT).flat)
        peer = networks.with_clarabel if solver == "Clarabel" else networks.with_ipopt
        solve = peer(market.program(), 1e-8)
        return lambda _: solve()

    first, later, answers = series(build, 6)
    return first, later, market.program().consumption @ answers[0]


def crossing_with_ipopt(vehicles: int, horizon: int) -> Callable[[dict[str, Any]], bool]:
    """`gnep.problems.crossing` as one program. Each cost is its vehicle's own, so their sum has
    the variational equilibria as its KKT points. It starts from the same zero controls."""
    start, goal = casadi.SX.sym("start", 4, vehicles), casadi.SX.sym("goal", 2, vehicles)
    interval, states = 6 / horizon, [start[:, v] for v in range(vehicles)]
    coasting, unknowns, guess, defects, overlaps, cost = list(states), [], [], [], [], 0

    def drive(state: Any, control: Any) -> Any:
        velocity = state[3] * casadi.vertcat(casadi.cos(state[2]), casadi.sin(state[2]))
        return state + interval * casadi.vertcat(velocity, control)

    for _ in range(horizon):
        for v in range(vehicles):
            control, following, rest = casadi.SX.sym("u", 2), casadi.SX.sym("z", 4), casadi.SX(2, 1)
            miss = casadi.sumsqr(states[v][:2] - goal[:, v])
            cost += interval * (casadi.sumsqr(control) + 0.1 * miss)
            defects.append(following - drive(states[v], control))
            states[v], coasting[v] = following, drive(coasting[v], rest)
            unknowns += [control, following]
            guess += [rest, coasting[v]]
        overlaps += [1 - casadi.sumsqr(a[:2] - b[:2]) for a, b in combinations(states, 2)]
    cost += sum(2 * casadi.sumsqr(z[:2] - goal[:, v]) + z[3] ** 2 for v, z in enumerate(states))
    data = casadi.vertcat(casadi.vec(start), casadi.vec(goal))
    problem = {
        "x": casadi.vertcat(*unknowns),
        "p": data,
        "f": cost,
        "g": casadi.vertcat(*defects, *overlaps),
    }
    solver = casadi.nlpsol(
        "crossing", "ipopt", problem, {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    first_guess = casadi.Function("guess", [data], [casadi.vertcat(*guess)])
    limit = np.tile([2, 2, *[np.inf] * 4], vehicles * horizon)
    floor = np.append(np.zeros(4 * len(defects)), np.full(len(overlaps), -np.inf))

    def solve(args: dict[str, Any]) -> bool:
        given = np.append(args["start"], args["goal"])
        solver(x0=first_guess(given), p=given, lbx=-limit, ubx=limit, lbg=floor, ubg=0)
        return solver.stats()["success"]

    return solve


def crossing_series(solver: str, vehicles: int, horizon: int) -> tuple[float, float, int]:
    scenes = [gnep.problems.crossing(vehicles, horizon, seed=1000 + k).args for k in range(SCENES)]

    def build() -> Solve:
        if solver == "IPOPT":
            solve = crossing_with_ipopt(vehicles, horizon)
            return lambda k: solve(scenes[k])
        game = gnep.problems.crossing(vehicles, horizon).game
        return lambda k: bool(gnep.solve(game, args=scenes[k]).converged)

    first, later, solved = series(build, SCENES)
    return first, later, sum(solved)


def cells(results: list[tuple[Any, ...]]) -> list[str]:
    """Our first and later times, and each peer's with our time as a multiple of it."""
    ours, peers = results[0], results[1:]
    return [
        cell
        for k in (0, 1)
        for cell in (
            duration(ours[k]),
            *(f"{duration(p[k])} ({ours[k] / p[k]:.2g}×)" for p in peers),
        )
    ]


def on_grids() -> None:
    solvers = ("gnep_jax", "Clarabel", "IPOPT")

    def rows() -> Iterator[list[Any]]:
        for case, hours in networks.CASES:
            results = [in_new_process(grid_series, solver, case, hours) for solver in solvers]
            apart = np.abs(results[0][2] - results[1][2]).max()
            yield [case, hours, *cells(results), f"{apart:.0e} MW"]

    header = ["grid", "hours", "first answer", *solvers[1:], "repeat", *solvers[1:]]
    print_table([*header, "from Clarabel's answer"], rows())


def on_trajectories() -> None:
    def rows() -> Iterator[list[Any]]:
        for size in TRAJECTORIES:
            results = [in_new_process(crossing_series, s, *size) for s in ("gnep_jax", "IPOPT")]
            yield [*size, *cells(results), " and ".join(str(result[2]) for result in results)]

    header = ["vehicles", "stages", "first answer", "IPOPT", "a later scene", "IPOPT"]
    print_table([*header, f"solved of {SCENES}"], rows())


PARTS = {"grids": on_grids, "trajectories": on_trajectories}

if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
