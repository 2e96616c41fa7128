"""A plan as one function from a request to a `Solution`, in NumPy or to be traced."""

from __future__ import annotations

from typing import Any

import numpy as np

from gnep_jax._common.namespaces import JAX, Namespace
from gnep_jax._kkt.host import HostSystem
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._leaders import loop as leaders_loop
from gnep_jax._leaders.subproblems import Subproblems
from gnep_jax._results.records import History
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import Plan, unpack
from gnep_jax._solvers import loop
from gnep_jax._solvers.failure import Blame, Culprit
from gnep_jax._solvers.feedback import iteration
from gnep_jax._solvers.problem import Problem


def run(plan: Plan, request: Any, parameters: Parameters, xp: Namespace = JAX) -> Solution:
    return _solve(plan, System(plan.traced_game, parameters, xp=xp), request)


def run_on_host(plan: Plan, request: Any, parameters: Parameters) -> Solution:
    # The solver meets NaN and infinity on purpose, as it does in JAX.
    with np.errstate(all="ignore"):
        return _solve(plan, HostSystem(plan.traced_game, parameters), np.asarray(request))


def _solve(plan: Plan, system: System, request: Any) -> Solution:
    xp, given = system.xp, unpack(system.layout, request)
    if plan.traced_game.feedback is not None:
        result = iteration.solve(system, given, plan.lean, plan.history, plan.verbose)
    elif system.variable_layout.leaders:
        problems = Subproblems(system, plan.solver, given.tol, plan.lean, plan.verbose)
        result = leaders_loop.solve(problems, given)
    else:
        problem = Problem(
            system, plan.solver, given, lean=plan.lean, records=plan.history, verbose=plan.verbose
        )
        result = loop.solve(problem)
    status, culprit, answer, counts, restarts, trail = result
    steps = counts.main_steps, counts.finish_steps, counts.rescue_steps, counts.outer_steps
    tally = status, _stored(system, culprit), *steps, counts.evaluations, restarts, answer.found_in

    def floats(values: Any) -> Any:
        return xp.array(values, system.dtype)

    return Solution(
        flat=floats(answer.x),
        _multipliers=floats(answer.y),
        _normal=floats(answer.normal),
        _objectives=floats(system.objectives(answer.costs)),
        _figures=floats(xp.append(answer.residuals, counts.largest_penalty)),
        _tally=xp.array([xp.asarray(count, np.int32) for count in tally]),
        _weights=system.parameters.weights,
        history=None if trail is None else History(trail, system.layout),
        _layout=system.layout,
    )


def _stored(system: System, culprit: Culprit) -> Any:
    """As one number, which is how `Tally.CULPRIT` and the solution file hold it."""
    xp, (kind, index) = system.xp, culprit
    code = xp.select((kind == Blame.PLAYER) | (kind == Blame.RAY), system.m + index, -2 - index)
    code = xp.select(kind == Blame.CONSTRAINT, index, code)
    code = xp.select(
        kind == Blame.VARIABLE, system.m + system.variable_layout.players + index, code
    )
    return xp.select(kind == Blame.NOTHING, -1, code)
