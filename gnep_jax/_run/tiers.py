"""Run a lean program first, and compile the rescue only for the solves that turn out to need it.

The lean program makes the first attempt just as the full one does. It ends as "stalled" wherever
the full one would go on, or would work out why it cannot.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._results.solution import Solution, Tally
from gnep_jax._run.cases import map_cases, overwrite, take
from gnep_jax._run.kernel import kernel_for
from gnep_jax._run.plan import Plan
from gnep_jax._solvers.status import Status

# NumPy is slow to read an enumeration.
_STATUS, _OPEN = int(Tally.STATUS), int(Status.STALLED)
_MANY = 256  # cases: fewer do not repay the compiling of a second program


def solve_one(plan: Plan, request: Any, parameters: Parameters, often: bool = False) -> Solution:
    """As `Kernel.one`."""
    solution = kernel_for(plan, lean=True).one(request, parameters, often)
    if np.asarray(solution._tally).item(_STATUS) == _OPEN:
        solution = kernel_for(plan, lean=False).one(request, parameters, often)
    return solution


def solve_many(
    plan: Plan, requests: Any, parameters: Parameters, axes: Parameters, device: Any = None
) -> Solution:
    """As `Kernel.many`."""
    results = kernel_for(plan, lean=True).many(requests, parameters, axes, device)
    cases = np.flatnonzero(results._tally[:, _STATUS] == _OPEN)
    if cases.size:
        inputs = take(cases, requests, axes, parameters)
        overwrite(results, cases, kernel_for(plan, lean=False).many(*inputs, axes, device))
    return results


def run_many(
    plan: Plan, requests: Any, parameters: Parameters, axes: Parameters, width: int
) -> Solution:
    """A batch as one traceable function, `width` cases at a time.

    Under `vmap` every case pays for every branch. So on CPU a large batch makes its first attempts
    that way, and only the cases that are still open run the full program, one after another.
    """
    full = kernel_for(plan, lean=False).traced
    if len(requests) < _MANY or jax.default_backend() != "cpu":
        return map_cases(full, requests, parameters, axes, width)
    lean = kernel_for(plan, lean=True).traced
    results = map_cases(lean, requests, parameters, axes, width)
    is_open = results._tally[:, _STATUS] == _OPEN
    (cases,) = jnp.nonzero(is_open, size=len(requests))

    def solve_again(k: Array, results: Solution) -> Solution:
        again = full(*take(cases[k], requests, axes, parameters))
        return jax.tree.map(lambda whole, part: whole.at[cases[k]].set(part), results, again)

    return jax.lax.fori_loop(0, is_open.sum(), solve_again, results)
