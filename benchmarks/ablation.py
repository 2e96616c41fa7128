"""Which games need each of the solver's rules: `python -m benchmarks.ablation [words...]`.

Each rule is switched off in turn, by a neutral value for its constants. The table names the
families that then lose a solve, or take over 3% more steps. With words, only the rules whose module
or constant has one of them are tried.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any
from unittest.mock import patch

import jax

import gnep_jax as gnep
from benchmarks import families, grids
from benchmarks.measure import print_machine, print_table
from benchmarks.planted import planted
from gnep_jax._run import tiers
from gnep_jax._run.kernel import Kernel
from gnep_jax._run.plan import prepare

Case = tuple[gnep.Game, Any, Any]  # a game, its start and its args
Score = tuple[int, int]  # the failures, and the steps of all solves

NEVER = math.inf
MAIN = ("walls", "logit", "standard", "hard")
RULES: list[tuple[str, dict[str, Any], tuple[str, ...]]] = [
    ("scaling", {"_LENGTH_DECAY": 1}, MAIN),
    ("scaling", {"_GRADIENT_DECAY": 0}, MAIN),
    ("scaling", {"_OPPOSED_SHARE": 1}, MAIN),
    ("phases.start", {"_PUSH": 1e-3}, MAIN),
    ("trust_region", {"_LIMIT_DECAY": 0}, MAIN),
    ("trust_region", {"_TOLERATED_RISE": 1}, MAIN),
    ("trust_region", {"_SADDLE_RESIDUAL": 0}, MAIN),
    ("trust_region", {"_SHORT_STEP": 0}, MAIN),
    ("trust_region", {"_LEAST_RADIUS": 0}, MAIN),
    ("methods.adaptive", {"_EQUALITY_COMPLIANCE": 0}, MAIN[2:]),
    ("methods.adaptive", {"_LAG": 0}, MAIN),
    ("methods.adaptive", {"_GOAL_IN_BARRIERS": 0}, MAIN),
    ("methods.adaptive", {"_CAUTIOUS_SHRINK": 0}, MAIN),
    ("phases.interior", {"_PROXIMAL": 0}, MAIN),
    ("phases.interior", {"_LEAST_FRACTION": 0}, MAIN),
    ("phases.interior", {"_PENALISED_MARGIN": 1}, MAIN),
    ("phases.interior", {"_DOWN_A_WALL": 1.0}, MAIN),
    ("phases.interior", {"_OUTWARDS": 1.0}, MAIN),
    ("descent", {"_SHIFT_MARGIN": 0.5}, MAIN),
    ("phases.active_set", {"_STRIKES": 1}, MAIN),
    ("phases.active_set", {"_STRIKES_WITHIN_TOL": 3, "_CONTRACTION_WITHIN_TOL": 0.9}, MAIN),
    ("phases.active_set", {"_PROXIMAL": 0}, MAIN),
    ("phases.active_set", {"_LONGEST_MULTIPLIER_STEP": NEVER}, MAIN),
    ("phases.homotopy", {"_KINK_STRIDE": 0}, ("hard", "finite")),
    ("phases.homotopy", {"_LEAST_COSINE": 0}, ("hard", "finite")),
    ("phases.homotopy", {"_SOFTNESS": 0}, ("hard", "finite")),
    ("phases.predictor_corrector", {"_CORRECTORS": 0}, ("grids", "trajectories")),
    ("phases.predictor_corrector", {"_WAIT": 0}, ("grids", "trajectories")),
    ("phases.predictor_corrector", {"_TOLERATED_RISE": NEVER}, ("grids", "trajectories")),
    ("phases.predictor_corrector", {"_EXACT_HESSIAN_BELOW": NEVER}, ("trajectories",)),
    ("phases.predictor_corrector", {"_GAUSS_NEWTON_PATIENCE": 20}, ("trajectories",)),
]


def first_attempts(family: families.Family) -> Score:
    """In native code, which is compiled anew with the constants as they are now."""
    job = prepare(family.game, args=jax.tree.map(lambda table: table[0], family.args))
    parameters = job.parameters._replace(args=tuple(jax.tree.leaves(family.args)))
    axes = jax.tree.map(lambda _: None, parameters)._replace(args=(0,) * len(parameters.args))
    sols = Kernel(job.plan._replace(lean=True)).many(job.request(family.starts), parameters, axes)
    return int((~sols.converged).sum()), int(sols.stats.steps.sum())


def whole_solves(cases: Iterable[Case]) -> Score:
    """On the host, which reads the constants as it runs."""
    with patch.multiple(tiers, NATIVE_SOLVES=NEVER, XLA_EVALUATIONS=NEVER):
        sols = [gnep.solve(game, start, args=args, max_steps=400) for game, start, args in cases]
    return sum(not sol.converged for sol in sols), sum(int(sol.stats.steps) for sol in sols)


def rows_of(family: families.Family) -> list[Case]:
    rows = (
        {name: table[k] for name, table in family.args.items()} for k in range(len(family.starts))
    )
    return [(family.game, start, args) for start, args in zip(family.starts, rows, strict=True)]


@cache
def scorers() -> dict[str, Callable[[], Score]]:
    walls, logit = families.in_any_units(7, 5000, 6, 30), families.logit_markets(7, 1000, "zero")
    problems = (gnep.problems.load(name) for name in gnep.problems.names())
    standard = [(p.game, start, None) for p in problems if p.game.size < 100 for start in p.starts]
    hard = [(case.game, case.start, case.args) for case in map(planted, range(60))]
    finite = rows_of(families.finite_games(7, 8, 2, 10))
    networks = [
        (grids.Market(grids.read(case), 1).game(), None, grids.INTERCEPT)
        for case in ("118_ieee", "300_ieee", "1354_pegase")
    ]
    networks += [(p.game, p.starts[0], None) for p in map(gnep.problems.load, ("A.10d", "A.10e"))]
    crossing = gnep.problems.crossing(5, 20).game
    trajectories = [
        (crossing, None, gnep.problems.crossing(5, 20, seed=k).args) for k in range(100, 110)
    ]
    return {
        "walls": lambda: first_attempts(walls),
        "logit": lambda: first_attempts(logit),
        "standard": lambda: whole_solves(standard),
        "hard": lambda: whole_solves(hard),
        "finite": lambda: whole_solves(finite),
        "grids": lambda: whole_solves(networks),
        "trajectories": lambda: whole_solves(trajectories),
    }


@cache
def usual(family: str) -> Score:
    return scorers()[family]()


def losses(module: str, neutral: dict[str, Any], names: Iterable[str]) -> Iterator[str]:
    for name in names:
        failures, steps = usual(name)
        with patch.multiple(f"gnep_jax._solvers.{module}", **neutral):
            now = scorers()[name]()
        if now[0] > failures:
            yield f"{name}: {now[0] - failures} more fail"
        elif now[1] > 1.03 * steps:
            yield f"{name}: {now[1] / steps - 1:.0%} more steps"


def main() -> None:
    print_machine()
    chosen = [
        rule for rule in RULES if not sys.argv[1:] or any(w in str(rule[:2]) for w in sys.argv[1:])
    ]
    rows = (
        [
            f"`{module.rpartition('.')[2]}`",
            ", ".join(f"`{name}`" for name in neutral),
            "; ".join(losses(module, neutral, names)),
        ]
        for module, neutral, names in chosen
    )
    print_table(["file", "constant", "without it"], rows)


if __name__ == "__main__":
    main()
