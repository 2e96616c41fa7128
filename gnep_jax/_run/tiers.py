"""Choose between solving on the host, in NumPy, and compiling the whole solver.

Compiling is bought once the host has spent about as long as it would take. The first program is
lean: it ends as "stalled" wherever the full one would go on, or would work out why it cannot. The
full one is bought by the same rule, from the solves that need it.

The choice goes by counts and never by the clock, so that a script gives the same digits each time.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.choice import is_tuned
from gnep_jax._backends.process import refuse_if_forked
from gnep_jax._common.progress import waiting
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._linear.choice import SPARSITY_PAYS, STRUCTURE_PAYS
from gnep_jax._results.solution import Solution, Tally
from gnep_jax._run.cases import map_cases, overwrite, take
from gnep_jax._run.kernel import Kernel, kernel_for, largest_system
from gnep_jax._run.plan import Plan
from gnep_jax._run.program import run_on_host
from gnep_jax._solvers.status import Status

# NumPy is slow to read an enumeration.
_STATUS, _OPEN = int(Tally.STATUS), int(Status.STALLED)
# Native code takes about a second, and makes a solve some fifty times as fast.
NATIVE_SOLVES = 8
# XLA takes about four seconds, which is the host's overhead in so many evaluations of a game.
XLA_EVALUATIONS = 2000
_VARIABLES_PER_OVERHEAD = 4000  # NumPy's unfused passes over so many cost as much again
_MOST_SCALAR_PLAYERS = 10**5  # beyond, a compiled solve would hold Ctrl-C up for over a second
_USUAL_EVALUATIONS = 15  # of one solve
_WITH_LEADERS = 10  # times all of these: it is a sequence of solves, by two solvers
# The host takes a feedback game's stages one by one. XLA is bought after eight such solves.
_EVALUATIONS_OF_FEEDBACK = XLA_EVALUATIONS // 8
_MANY = 256  # cases: fewer do not repay the compiling of a second program


def solve_one(plan: Plan, request: Any, parameters: Parameters, often: bool = False) -> Solution:
    """If it is one of many, `often` buys native code at once."""
    kernel = kernel_for(plan, lean=True)
    if kernel.is_compiled or _compiles(plan, kernel, request, parameters, often):
        solution = kernel.one(request, parameters)
        if np.asarray(solution._tally).item(_STATUS) != _OPEN:
            return solution
        kernel = kernel_for(plan, lean=False)
        if kernel.is_compiled or _compiles(plan, kernel, request, parameters, False):
            return kernel.one(request, parameters)
    with waiting(show=not plan.verbose):
        return _on_host(plan, kernel, request, parameters)


def for_batch(plan: Plan, cases: int, device: Any = None) -> Plan:
    """`plan`, decided for a whole batch, so that no result depends on how that is cut up."""
    kernel = kernel_for(plan, lean=True)
    solves, evaluations = _break_even(plan)
    expected = kernel.host_evaluations + cases * _usual_evaluations(plan)
    is_repaid = not _leaders(plan) or kernel.host_solves + cases >= solves
    is_native = kernel.may_be_native and is_repaid
    pays = is_native or kernel.is_compiled or (expected > evaluations and _gains(plan))
    return plan._replace(on_host=_has_host(device) and not pays)


def solve_many(
    plan: Plan, requests: Any, parameters: Parameters, axes: Parameters, device: Any = None
) -> Solution:
    """As `Kernel.many`."""
    kernel = kernel_for(plan, lean=True)
    if (for_batch(plan, len(requests), device) if plan.on_host is None else plan).on_host:
        requests, parameters = jax.device_get((requests, parameters))
        with waiting():
            cases = (take(case, requests, axes, parameters) for case in range(len(requests)))
            solved = [_on_host(plan, kernel, *each) for each in cases]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *solved)
    results = kernel.many(requests, parameters, axes, device)
    open_cases = np.flatnonzero(results._tally[:, _STATUS] == _OPEN)
    if open_cases.size:
        inputs = take(open_cases, requests, axes, parameters)
        overwrite(results, open_cases, kernel_for(plan, lean=False).many(*inputs, axes, device))
    return results


def _on_host(plan: Plan, kernel: Kernel, request: Any, parameters: Parameters) -> Solution:
    refuse_if_forked()
    solution = run_on_host(plan, request, parameters)
    kernel.host_solves += 1
    weight = 1 + solution.flat.size / _VARIABLES_PER_OVERHEAD
    work = weight * int(solution._tally[Tally.EVALUATIONS])
    is_feedback = plan.traced_game.feedback is not None
    kernel.host_evaluations += _EVALUATIONS_OF_FEEDBACK if is_feedback else work
    return solution


def _compiles(
    plan: Plan, kernel: Kernel, request: Any, parameters: Parameters, often: bool
) -> bool:
    if not _has_host():
        return True
    solves, evaluations = _break_even(plan)
    is_due = kernel.host_solves >= solves or (often and not _leaders(plan))
    if is_due and kernel.native(request, parameters):
        return True
    return kernel.host_evaluations >= evaluations and _gains(plan)


def _leaders(plan: Plan) -> int:
    return plan.traced_game.layout.variable_layout.leaders


def _usual_evaluations(plan: Plan) -> int:
    if plan.traced_game.feedback is not None:
        return _EVALUATIONS_OF_FEEDBACK
    return _USUAL_EVALUATIONS * (_WITH_LEADERS if _leaders(plan) else 1)


def _break_even(plan: Plan) -> tuple[int, int]:
    """The solves on the host that buy native code, and the evaluations that buy XLA's."""
    factor = _WITH_LEADERS if _leaders(plan) else 1
    return factor * NATIVE_SOLVES, factor * XLA_EVALUATIONS


def _has_host(device: Any = None) -> bool:
    """On an accelerator the loop stays on the device."""
    device = device or jax.default_device.value or jax.default_backend()
    return is_tuned() and getattr(device, "platform", device) == "cpu"


def _gains(plan: Plan) -> bool:
    """Whether XLA would be much quicker. A large game's time goes to the linear algebra."""
    game, variables = plan.traced_game, plan.traced_game.layout.variable_layout
    if plan.verbose:
        return False
    if game.feedback is not None:
        return True
    if game.aggregate is not None and variables.size == variables.players:
        # Nothing is factorised, and XLA fuses the rest.
        return variables.size <= _MOST_SCALAR_PLAYERS
    is_structured = game.stages is not None or game.aggregate is not None
    return largest_system(game)[0] <= (STRUCTURE_PAYS if is_structured else SPARSITY_PAYS)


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
