"""Hock and Schittkowski's problems, each as one player, beside IPOPT.

Run `python -m benchmarks.hock_schittkowski [HS41 ...]`. The problems come from the `sif2jax`
package. A point that a solver calls converged is judged with SciPy alone.
"""

from __future__ import annotations

import importlib
import importlib.util
import re
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import ipyopt
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

import gnep_jax as gnep
from benchmarks.measure import print_machine, print_table

jax.config.update("jax_enable_x64", True)

# sif2jax states inequalities as c ≥ 0, except in these, which keep the c ≤ 0 of their source.
UPPER_LIMITS = {"HS64", "HS101", "HS102", "HS103"}
FEASIBLE = 1e-6  # a violation, as a relative move of x
NEIGHBOURHOOD, LEAST_GAIN = 0.03, 1e-5  # of max(1, |x|), and of max(1, |f|)


class Run(NamedTuple):
    x: np.ndarray
    converged: bool
    steps: int


class Program:
    """Minimise f subject to equalities = 0, inequalities ≤ 0 and bounds."""

    def __init__(self, source: Any) -> None:
        self.source, self.start = source, np.array(source.y0, float)
        bounds = getattr(source, "bounds", None) or (-np.inf, np.inf)
        self.lower, self.upper = (np.full(self.start.shape, limit, float) for limit in bounds)
        self.equalities, self.inequalities = (len(part) for part in self.constraints(self.start))
        self.values, self.jacobian = jax.jit(self._stacked), jax.jit(jax.jacfwd(self._stacked))
        self.hessian = jax.jit(jax.hessian(lambda x, weights: weights @ self._stacked(x)))

    def cost(self, x: Any) -> Any:
        return self.source.objective(x, self.source.args)

    def constraints(self, x: Any) -> tuple[Any, Any]:
        parts = self.source.constraint(x) if hasattr(self.source, "constraint") else (None, None)
        equalities, inequalities = (ravel_pytree(part)[0].astype(float) for part in parts)
        return equalities, inequalities if self.source.name in UPPER_LIMITS else -inequalities

    def violation(self, x: np.ndarray) -> float:
        rows = np.array(self.values(x)[1:])
        rows[: self.equalities] = abs(rows[: self.equalities])
        size = np.maximum(abs(x), 1)
        slopes = np.linalg.norm(self.jacobian(x)[1:] * size, axis=1)
        beyond_bounds = np.maximum(self.lower - x, x - self.upper) / size
        return np.max([0, *rows / np.maximum(slopes, 1), *beyond_bounds])

    def _stacked(self, x: Any) -> Any:
        return jnp.hstack([self.cost(x), *self.constraints(x)])


def programs(names: list[str]) -> Iterator[Program]:
    """`import sif2jax` builds all of CUTEst, which takes minutes. So its packages stay empty."""
    spec = importlib.util.find_spec("sif2jax")
    assert spec is not None and spec.origin is not None, "install the `benchmark` extra"
    root = Path(spec.origin).parent
    for index in sorted(root.rglob("__init__.py")):
        package = types.ModuleType(".".join(index.parent.relative_to(root.parent).parts))
        package.__path__ = [str(index.parent)]
        sys.modules.setdefault(package.__name__, package)
    for index in sorted(root.glob("cutest/*/__init__.py")):
        if "equations" in index.parent.name:
            continue
        for module, name in re.findall(
            r"^from \.(hs\w+) import (HS\d\w*)", index.read_text(), re.M
        ):
            if not names or name in names:
                found = importlib.import_module(f"sif2jax.cutest.{index.parent.name}.{module}")
                yield Program(getattr(found, name)())


def with_gnep_jax(program: Program) -> Run:
    player = gnep.Player(
        lambda x: program.cost(x[0]),
        program.start.size,
        eq=(lambda x: program.constraints(x[0])[0]) if program.equalities else None,
        ineq=(lambda x: program.constraints(x[0])[1]) if program.inequalities else None,
        domain=gnep.Box(program.lower, program.upper),
    )
    sol = gnep.solve(gnep.Game([player]), program.start)
    return Run(np.asarray(sol.flat), bool(sol.converged), int(sol.stats.steps))


def with_ipopt(program: Program) -> Run:
    size, rows = program.start.size, program.equalities + program.inequalities
    triangle = np.tril_indices(size)

    def filling(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *inputs: np.copyto(inputs[-1], np.ravel(function(*inputs[:-1])))

    solver = ipyopt.Problem(
        size,
        program.lower,
        program.upper,
        rows,
        np.where(np.arange(rows) < program.equalities, 0, -np.inf),
        np.zeros(rows),
        np.divmod(np.arange(rows * size), size),
        triangle,
        lambda x: float(program.values(x)[0]),
        filling(lambda x: program.jacobian(x)[0]),
        filling(lambda x: program.values(x)[1:]),
        filling(lambda x: program.jacobian(x)[1:]),
        filling(lambda x, y, share: np.array(program.hessian(x, np.append(share, y)))[triangle]),
        ipopt_options={"print_level": 0, "sb": "yes", "max_iter": 1000},
    )
    x, _, code = solver.solve(program.start.copy())
    return Run(x, code in (0, 1), solver.stats["n_iter"])


def is_local_minimum(program: Program, x: np.ndarray) -> bool:
    """Whether x is feasible, and SLSQP finds nothing better from a few starts around it."""
    if not program.violation(x) <= FEASIBLE:
        return False
    reach = NEIGHBOURHOOD * np.maximum(abs(x), 1)
    low, high = (np.clip(x + side * reach, program.lower, program.upper) for side in (-1, 1))
    parts = {"eq": slice(1, 1 + program.equalities), "ineq": slice(1 + program.equalities, None)}
    constraints = [
        {
            "type": kind,
            "fun": lambda z, rows=rows: -np.array(program.values(z))[rows],
            "jac": lambda z, rows=rows: -np.array(program.jacobian(z))[rows],
        }
        for kind, rows in parts.items()
        if program.values(x)[rows].size
    ]
    cost = float(program.values(x)[0])
    for start in np.random.default_rng(0).uniform(low, high, (5, x.size)):
        found = minimize(
            lambda z: float(program.values(z)[0]),
            start,
            jac=lambda z: np.array(program.jacobian(z))[0],
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints=constraints,
            tol=1e-14,
        )
        gain = (cost - found.fun) / max(1, abs(cost))
        if gain > LEAST_GAIN and program.violation(found.x) < 1e-11:
            return False
    return True


def main() -> None:
    print_machine()
    solvers = {"gnep_jax": with_gnep_jax, "IPOPT": with_ipopt}
    results: dict[str, list[tuple[str, Run, bool]]] = {name: [] for name in solvers}
    for program in programs(sys.argv[1:]):
        for name, solver in solvers.items():
            run = solver(program)
            is_right = run.converged and is_local_minimum(program, run.x)
            results[name].append((program.source.name, run, is_right))

    def row(solver: str) -> list[Any]:
        runs = results[solver]
        steps = np.array([run.steps for _, run, _ in runs])
        return [
            solver,
            f"{sum(is_right for *_, is_right in runs)} of {len(runs)}",
            ", ".join(name for name, run, is_right in runs if run.converged and not is_right),
            ", ".join(name for name, run, _ in runs if not run.converged),
            f"{np.median(steps):g}",
            (steps > 100).sum(),
        ]

    header = ["solver", "local minima", "wrongly converged", "failed", "median steps", "over 100"]
    print_table(header, map(row, solvers))


if __name__ == "__main__":
    main()
