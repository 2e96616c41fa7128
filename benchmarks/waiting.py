"""First calls against an earlier commit's, and memory: `python -m benchmarks.waiting`."""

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
def checked_out(commit: str) -> Iterator[str]:
    """A folder that holds the package as it was."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", commit, "gnep_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield folder


def run_with(package: Path | str, *arguments: str) -> bytes:
    """The output of a new process that imports the package from that folder."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    return subprocess.check_output([sys.executable, *arguments], env=environment, cwd=package)


def seconds(package: Path | str, game: str) -> dict[str, float]:
    times = json.loads(run_with(package, first_calls.__file__, game))
    return times | {"the six together": sum(times.values()) - times["edited"]}


def compare_calls(commit: str) -> None:
    with checked_out(commit) as folder:
        pairs = {name: (seconds(ROOT, name), seconds(folder, name)) for name in first_calls.GAMES}

    def row(call: str) -> list[str]:
        now, then = (geometric_mean(pair[k][call] for pair in pairs.values()) for k in (0, 1))
        each = (f"{old[call] / new[call]:.1f}×" for new, old in pairs.values())
        return [call, duration(now), duration(then), f"{then / now:.1f}×", *each]

    header = ["first call", "now", f"at {commit}", "faster by", *pairs]
    print_table(header, map(row, pairs["pair"][0]))


def compare_sizes(commit: str) -> None:
    def rows(folder: str) -> Iterator[list[str]]:
        for name in first_solves.MODELS:
            now, then = (
                json.loads(run_with(package, first_solves.__file__, name))
                for package in (ROOT, folder)
            )
            for call in now:
                yield row(name, call, now[call], then[call])
        table = ("-m", "gnep_jax", "table")
        times = (timed(run_with, package, *table)[1] for package in (ROOT, folder))
        yield row("`gnep-jax table`", "whole", *times)

    def row(name: str, call: str, now: float, then: float) -> list[str]:
        return [name, call, duration(now), duration(then), f"{then / now:.2g}×"]

    with checked_out(commit) as folder:
        print_table(["model", "solve", "now", f"at {commit}", "faster by"], rows(folder))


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
    parser.add_argument("--against", default="2145efc", help="the commit to compare with")
    options = parser.parse_args()
    print_machine()
    if "calls" in options.parts:
        compare_calls(options.against)
    if "sizes" in options.parts:
        compare_sizes(options.against)
    if "memory" in options.parts:
        rows = (in_new_process(memory, 1000, kind) for kind in ("a number", "their operations"))
        print_table(["peak memory after", "a quarter", "half", "three quarters", "all"], rows)


if __name__ == "__main__":
    main()
