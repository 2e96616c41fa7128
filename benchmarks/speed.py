"""Time the default solver beside its peers on A.11 to A.18: `python -m benchmarks.speed`."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import gnep_jax as gnep
from benchmarks.independent import FlatGame
from benchmarks.measure import (
    duration,
    geometric_mean,
    in_new_process,
    peak_gigabytes,
    print_machine,
    print_table,
    timed,
)
from benchmarks.peers import SOLVERS
from gnep_jax._kkt import sharing

GAMES = gnep.problems.names()[15:]
OURS = "gnep_jax"
ACCURACY = 1e-6  # of the independent test; every solver aims at 1e-8 or better
SINGLE_STARTS, ROUNDS, CHECKED = 24, 7, 128
RECOMPILES = "NashOpt"  # at every call, so a few starts say all there is to say


class Result(NamedTuple):
    setting: str
    first: float
    first_ten: float
    times: np.ndarray  # for each single start
    solved: np.ndarray
    steps: float
    per_start: float  # in a batch; a solver with no batch mode loops over its single solve
    threaded: float  # the same, or less if threads help a solver that has none of its own
    batch_solved: float
    memory: float

    @property
    def repeat(self) -> float:
        return float(np.median(self.times))


def random_starts(game: gnep.Game, count: int) -> np.ndarray:
    starts = np.random.default_rng(0).uniform(0, 10, (count, game.size))
    return np.clip(starts, *FlatGame(game).bounds())


def batch_time(solve: Callable[[np.ndarray], Any], starts: np.ndarray) -> float:
    """The median of as many runs as fit in half a second, 25 at most."""
    times: list[float] = []
    while sum(times) < 0.5 and len(times) < 25:
        times.append(timed(solve, starts)[1])
    return float(np.median(times))


def measure(solver: str, setting: str, name: str, batch: int) -> tuple[Result, Callable[[], float]]:
    """The figures, and a way to time the batch with threads, which only the best setting needs."""
    game = gnep.problems.load(name).game
    check = FlatGame(game)
    starts = random_starts(game, batch)
    singles = starts[: 2 if solver == RECOMPILES else SINGLE_STARTS]
    model, building = timed(SOLVERS[solver][setting], game)
    first = building + timed(model.one, starts[0])[1]
    # gnep_jax compiles at its ninth call, so the first ten are counted apart for everyone.
    early = [timed(model.one, start)[1] for start in singles[:9]]
    first_ten = first + 9 * np.mean(early)
    runs = [timed(model.one, start) for start in singles]
    times = np.array([seconds for _, seconds in runs])
    steps = float(np.median([count() for (_, count), _ in runs]))
    points, per_start = [x for (x, _), _ in runs], times.mean()
    batch_points = points
    if model.many is not None:
        batch_points, _ = model.many(starts)
        per_start = batch_time(model.many, starts) / batch

    def threaded() -> float:
        if model.threaded is None:
            return per_start
        model.threaded(starts)
        return min(per_start, batch_time(model.threaded, starts) / batch)

    memory = peak_gigabytes()
    solved, in_batch = (
        np.array([check.kkt_error(x) < ACCURACY for x in found[:CHECKED]])
        for found in (points, batch_points)
    )
    return Result(
        setting,
        first,
        first_ten,
        times,
        solved,
        steps,
        per_start,
        per_start,
        in_batch.mean(),
        memory,
    ), threaded


def measure_solver(solver: str, games: list[str], batch: int) -> dict[str, Result]:
    """For each game and figure, the best of the solver's settings that solve the most."""
    # Imports and JAX's own start-up are nobody's first call.
    for build in SOLVERS[solver].values():
        build(gnep.Game([gnep.Player(lambda x: jnp.cosh(x[0]), domain=gnep.Box(-1, 1))])).one(
            np.ones(1)
        )
    best = {}
    for name in games:
        sharing._known.clear()  # or A.16b would find its programs ready after A.16a
        runs = [measure(solver, setting, name, batch) for setting in SOLVERS[solver]]
        most = max(result.solved.mean() for result, _ in runs)
        runs = [run for run in runs if run[0].solved.mean() >= most - 0.1]
        quickest, threaded = min(runs, key=lambda run: run[0].per_start)
        best[name] = kept = min(runs, key=lambda run: run[0].repeat)[0]._replace(
            per_start=quickest.per_start, threaded=threaded(), batch_solved=quickest.batch_solved
        )
        figures = (kept.first, kept.first_ten, kept.repeat, kept.per_start, kept.threaded)
        print(f"{solver}, {name}:", *map(duration, figures), sep="  ", file=sys.stderr, flush=True)
    return best


def call_time(solve: Callable[[np.ndarray], Any], start: np.ndarray) -> float:
    """Every solver returns a NumPy array, so the wait in `timed` would only add its own time."""
    began = time.perf_counter()
    point, _ = solve(start)
    seconds = time.perf_counter() - began
    assert isinstance(point, np.ndarray)
    return seconds


def repeats_in_turns(name: str, settings: dict[str, str]) -> dict[str, np.ndarray]:
    """Each solver's time from each start. They take turns, so a slow spell slows them all."""
    game = gnep.problems.load(name).game
    starts = random_starts(game, SINGLE_STARTS)
    models = [SOLVERS[solver][setting](game) for solver, setting in settings.items()]
    rounds = [
        [[call_time(model.one, start) for start in starts] for model in models]
        for _ in range(1 + ROUNDS)
    ]
    return dict(zip(settings, np.median(rounds[1:], axis=0), strict=True))


def report(results: dict[str, dict[str, Result]], batch: int) -> None:
    def summary(solver: str) -> list[str]:
        mine, ours = results[solver].values(), results[OURS].values()
        cells = [solver]
        for figure in ("first", "first_ten", "repeat", "per_start", "threaded"):
            value, base = (geometric_mean(getattr(r, figure) for r in rs) for rs in (mine, ours))
            ratio = f" ({float(f'{value / base:.3g}'):,g}×)" * (solver != OURS)
            cells.append(duration(value) + ratio)
        return [
            *cells,
            f"{np.median([r.steps for r in mine]):.0f}",
            f"{max(r.memory for r in mine):.1f} GB",
            f"{np.mean([r.batch_solved for r in mine]):.1%}",
        ]

    header = [
        "solver",
        "first call",
        "first ten",
        "repeat call",
        f"per start of {batch:,}",
        "with threads",
        "steps",
        "peak memory",
        "solved",
    ]
    print_table(header, map(summary, results))
    rows = [
        [
            name,
            *(
                f"{duration(r[name].repeat)} / {duration(r[name].per_start)}"
                for r in results.values()
            ),
        ]
        for name in results[OURS]
    ]
    print_table(["repeat / per start", *results], rows)


def draw_profile(results: dict[str, dict[str, Result]], path: Path) -> None:
    """Dolan and Moré's profile: the share of runs solved within a factor of the fastest."""
    import matplotlib.pyplot as plt

    costs = {
        solver: np.concatenate(
            [
                np.resize(np.where(r.solved, r.times, np.inf), SINGLE_STARTS)
                for r in by_game.values()
            ]
        )
        for solver, by_game in results.items()
    }
    fastest, factors = np.min(list(costs.values()), axis=0), np.logspace(0, 5, 400)
    plt.style.use("tableau-colorblind10")
    figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    for (solver, cost), dashes in zip(costs.items(), ("-", ":", "--", "-.", "-"), strict=False):
        shares = [np.mean(cost <= factor * fastest) for factor in factors]
        ax.semilogx(factors, shares, dashes, label=solver, linewidth=2)
    ax.set(
        xlabel="time of one repeat solve, over the fastest solver's", ylabel="share of runs solved"
    )
    figure.legend(loc="outside upper center", ncols=3, fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=GAMES)
    parser.add_argument("--peers", nargs="*", default=list(SOLVERS), choices=list(SOLVERS))
    parser.add_argument("--batch", type=int, default=4096)
    parser.add_argument(
        "--profile", type=Path, default=Path("profile.png"), help="where to draw it"
    )
    options = parser.parse_args()
    print_machine()
    results = {
        solver: in_new_process(measure_solver, solver, options.games, options.batch)
        for solver in dict.fromkeys([OURS, *options.peers])
    }
    for name in options.games:
        settings = {
            solver: r[name].setting for solver, r in results.items() if solver != RECOMPILES
        }
        for solver, times in in_new_process(repeats_in_turns, name, settings).items():
            results[solver][name] = results[solver][name]._replace(times=times)
    report(results, options.batch)
    draw_profile(results, options.profile)


if __name__ == "__main__":
    main()
