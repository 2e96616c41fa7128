"""First calls, and memory: `python -m benchmarks.waiting`."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import gnep_jax as gnep
from benchmarks import first_calls, first_solves
from benchmarks.measure import (
    duration,
    geometric_mean,
    in_new_process,
    peak_gigabytes,
    print_machine,
    print_table,
    timed,
)

ROOT = Path(__file__).parents[1]
PARTS = ["calls", "sizes", "memory"]


@contextmanager
def packages(commit: str | None) -> Iterator[list[Path | str]]:
    """The folder of today's package, and one that holds it as it was at `commit`, if any."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            files = subprocess.check_output(["git", "archive", commit, "gnep_jax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield [ROOT, folder] if commit else [ROOT]


def run_with(package: Path | str, *arguments: str) -> bytes:
    """The output of a new process that imports the package from that folder."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    return subprocess.check_output([sys.executable, *arguments], env=environment, cwd=package)


def seconds(package: Path | str, game: str) -> dict[str, float]:
    times = json.loads(run_with(package, first_calls.__file__, game))
    return times | {"the six together": sum(times.values()) - times["edited"]}


def print_calls(commit: str | None) -> None:
    with packages(commit) as folders:
        runs = [[seconds(folder, name) for name in first_calls.GAMES] for folder in folders]
    rows = (
        [call, *(duration(geometric_mean(times[call] for times in run)) for run in runs)]
        for call in runs[0][0]
    )
    print_table(["first call", "time", f"at {commit}"][: 1 + len(runs)], rows)


def print_sizes(commit: str | None) -> None:
    def rows(folders: list[Path | str]) -> Iterator[list[str]]:
        for name in first_solves.MODELS:
            runs = [json.loads(run_with(folder, first_solves.__file__, name)) for folder in folders]
            for call in runs[0]:
                yield [name, call, *(duration(times[call]) for times in runs)]
        tables = (timed(run_with, folder, "-m", "gnep_jax", "table")[1] for folder in folders)
        yield ["`gnep-jax table`", "whole", *map(duration, tables)]

    with packages(commit) as folders:
        print_table(["model", "solve", "time", f"at {commit}"][: 2 + len(folders)], rows(folders))


def memory(count: int, differ_in: str) -> list[str]:
    """The process's peak memory after each quarter of a loop over new games."""

    def game(k: int) -> gnep.Game:
        if differ_in == "a number":
            return first_calls.pair(1 + k / count)
        player = gnep.Player(lambda x, a: jnp.cosh(x[0] - a) + (x[0] / 9) ** (2 * k + 2))
        return gnep.Game([player])

    peaks = []
    for k in range(count):
        built = game(k)
        assert gnep.solve(built, args=1.0).converged
        assert gnep.sweep(built, np.ones(2)).converged.all()  # which compiles
        if (k + 1) % (count // 4) == 0:
            peaks.append(f"{peak_gigabytes():.2f} GB")
    return [f"{count:,} games that differ in {differ_in}", *peaks]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--against", help="a commit to time as well, for comparison")
    options = parser.parse_args()
    print_machine()
    if "calls" in options.parts:
        print_calls(options.against)
    if "sizes" in options.parts:
        print_sizes(options.against)
    if "memory" in options.parts:
        rows = (in_new_process(memory, 1000, kind) for kind in ("a number", "their operations"))
        print_table(["peak memory after", "a quarter", "half", "three quarters", "all"], rows)


if __name__ == "__main__":
    main()
