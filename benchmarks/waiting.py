"""First calls against an earlier commit's, and memory: `python -m benchmarks.waiting`."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import gnep_jax as gnep
from benchmarks import first_calls
from benchmarks.measure import (
    duration,
    geometric_mean,
    in_new_process,
    peak_gigabytes,
    print_machine,
    print_table,
)

ROOT = Path(__file__).parents[1]


def seconds(package: Path | str, game: str) -> dict[str, float]:
    """Each first call, in a new process that imports the package from that folder."""
    environment = os.environ | {"PYTHONPATH": str(package)}
    command = [sys.executable, first_calls.__file__, game]
    times = json.loads(subprocess.check_output(command, env=environment))
    return times | {"the six together": sum(times.values()) - times["edited"]}


def compare(commit: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", commit, "gnep_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        pairs = {name: (seconds(ROOT, name), seconds(folder, name)) for name in first_calls.GAMES}

    def row(call: str) -> list[str]:
        now, then = (geometric_mean(pair[k][call] for pair in pairs.values()) for k in (0, 1))
        each = (f"{old[call] / new[call]:.1f}×" for new, old in pairs.values())
        return [call, duration(now), duration(then), f"{then / now:.1f}×", *each]

    header = ["first call", "now", f"at {commit}", "faster by", *pairs]
    print_table(header, map(row, pairs["pair"][0]))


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
    parser.add_argument("parts", nargs="*", default=["calls", "memory"], help="calls or memory")
    parser.add_argument("--against", default="ea3b874", help="the commit to compare with")
    options = parser.parse_args()
    print_machine()
    if "calls" in options.parts:
        compare(options.against)
    if "memory" in options.parts:
        rows = (in_new_process(memory, 1000, kind) for kind in ("a number", "their operations"))
        print_table(["peak memory after", "a quarter", "half", "three quarters", "all"], rows)


if __name__ == "__main__":
    main()
