"""The `gnep-jax` command."""

from __future__ import annotations

import argparse
import json
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gnep_jax import problems
from gnep_jax._common.progress import progress_bar
from gnep_jax._results.solution import Solution
from gnep_jax._solve import solve
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.hala import HALA
from gnep_jax._solvers.methods.newton import Newton
from gnep_jax._solvers.methods.sala import SALA

_FORMAT_VERSION = 1
_SOLVERS: dict[str, Callable[[], AbstractSolver]] = {
    "hala": HALA,
    "paper": HALA.paper,
    "sala": SALA,
    "newton": Newton,
}
_COLUMNS = {
    "game": "{:<6}",
    "N": "{:>3}",
    "n": "{:>4}",
    "x0": "{:>5}",
    "k": "{:>4}",
    "steps": "{:>6}",
    "R_f": "{:>8.1e}",
    "R_o": "{:>8.1e}",
    "R_c": "{:>8.1e}",
    "rho_max": "{:>8.1e}",
    "ms": "{:>8.2f}",
    "status": " {}",
}
_LEGEND = """columns:
  N        players
  n        variables
  x0       the start of every variable, or "mixed" if they differ
  k        updates of the multipliers (outer steps)
  steps    Newton steps
  R_f      the relative error in feasibility
  R_o      the relative error in stationarity
  R_c      the relative error in complementarity
  rho_max  the largest penalty
  ms       milliseconds for the solve, without the game's one-time set-up
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if `solve` did not converge. Bad arguments exit with 2."""
    parser = _parser()
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        return options.run(options)
    except ValueError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gnep-jax", description="Solve the Facchinei-Kanzow test games."
    )
    commands = parser.add_subparsers(required=True, metavar="command")
    listing = commands.add_parser("list", help="list the games")
    one = commands.add_parser("solve", help="solve one game")
    one.add_argument("game", help="a name, such as A.13")
    one.add_argument(
        "--start", type=float, nargs="+", metavar="X", help="one number, or one for each variable"
    )
    table = commands.add_parser(
        "table",
        help="solve each game from its standard starts, and print a row for each run",
        epilog=_LEGEND,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    table.add_argument("games", nargs="*", help="names (default: all 26)")
    for command in (one, table):
        command.add_argument(
            "--solver",
            choices=_SOLVERS,
            default="hala",
            type=str.lower,
            help="HALA(), HALA.paper(), SALA() or Newton() (default: hala)",
        )
        command.add_argument(
            "--tol", type=float, help="the accuracy (default: 1e-8, or 1e-6 with --solver paper)"
        )
        command.add_argument("--max-steps", type=int, help="the most Newton steps (default: 1000)")
        command.add_argument(
            "--variational",
            action=argparse.BooleanOptionalAction,
            help="give all players the same multiplier for a shared constraint "
            "(the default, except with --solver paper)",
        )
    for command, run in ((listing, _list), (one, _solve), (table, _table)):
        command.add_argument("--json", action="store_true", help="print JSON")
        command.set_defaults(run=run)
    return parser


def _list(options: argparse.Namespace) -> int:
    games = [problems.load(name) for name in problems.names()]
    rows = [{**_sizes(p), "starts": len(p.starts), "description": p.description} for p in games]
    if options.json:
        _print_json(games=rows)
        return 0
    for row in [{name: name for name in rows[0]}, *rows]:
        print("{game:<6} {N:>3} {n:>4} {starts:>7}  {description}".format(**row))
    return 0


def _solve(options: argparse.Namespace) -> int:
    problem = problems.load(options.game)
    start = problem.starts[0] if options.start is None else np.squeeze(options.start)
    sol, row = _run(problem, start, options)
    if options.json:
        _print_json(solver=options.solver, **row, x=sol.flat.tolist(), message=sol.message)
    else:
        print(f"{problem.name}: {problem.description}\n{sol}")
    return 0 if sol.converged else 1


def _table(options: argparse.Namespace) -> int:
    games = [problems.load(name) for name in options.games or problems.names()]
    runs = [(problem, start) for problem in games for start in problem.starts]
    rows: list[dict[str, Any]] = []
    with progress_bar(len(runs), "run") as bar:
        for problem, start in runs:
            rows.append(_run(problem, start, options)[1])
            if not options.json:
                if len(rows) == 1:
                    formats = (
                        spec.replace(".1e", "").replace(".2f", "") for spec in _COLUMNS.values()
                    )
                    bar.write(" ".join(formats).format(*_COLUMNS))
                bar.write(" ".join(spec.format(rows[-1][name]) for name, spec in _COLUMNS.items()))
            bar.update()
    solved = sum(row["converged"] for row in rows)
    if options.json:
        _print_json(solver=options.solver, solved=solved, runs=rows)
    else:
        print(f"Solved {solved} of {len(rows)} runs. `gnep-jax table --help` explains the columns.")
    return 0


def _sizes(problem: problems.Problem) -> dict[str, Any]:
    return {"game": problem.name, "N": problem.game.num_players, "n": problem.game.size}


def _run(
    problem: problems.Problem, start: np.ndarray, options: argparse.Namespace
) -> tuple[Solution, dict[str, Any]]:
    as_printed = options.solver == "paper"
    settings: dict[str, Any] = {
        "solver": _SOLVERS[options.solver](),
        "tol": 1e-6 if as_printed and options.tol is None else options.tol,
        "variational": not as_printed if options.variational is None else options.variational,
    }
    jax.block_until_ready(solve(problem.game, start, max_steps=0, **settings))  # set up
    began = time.perf_counter()
    sol = jax.block_until_ready(solve(problem.game, start, max_steps=options.max_steps, **settings))
    elapsed = time.perf_counter() - began
    return sol, {
        **_sizes(problem),
        "x0": f"{np.max(start):g}" if np.ptp(start) == 0 else "mixed",
        "k": int(sol.stats.outer_steps),
        "steps": int(sol.stats.steps),
        **dict(zip(("R_f", "R_o", "R_c"), map(float, sol.residuals), strict=True)),
        "rho_max": float(sol.stats.max_penalty),
        "ms": 1e3 * elapsed,
        "status": str(sol.status),
        "converged": bool(sol.converged),
    }


def _print_json(**content: Any) -> None:
    def strict(value: Any) -> Any:
        """JSON has no NaN or infinity."""
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps({"version": _FORMAT_VERSION, **jax.tree.map(strict, content)}, indent=2))
