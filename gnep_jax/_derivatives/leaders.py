"""A solution of a game with leaders moves as that of the single-level game on its branch.

On a kink the pairs with both members at 0 are left open. Then the derivative is finite only where
the solution stays on the kink, or leaves it in the same way on every branch.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._common.arithmetic import standard
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._leaders import tree
from gnep_jax._leaders.response import Side
from gnep_jax._leaders.single_level import single_level
from gnep_jax._leaders.subproblems import Subproblem, Subproblems, Units, costs_at
from gnep_jax._results.solution import Solution, Tally
from gnep_jax._run.plan import Job, Plan
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.status import Status
from gnep_jax._solvers.termination import default_tolerance

_RADIUS = 0.1  # units: the solve on the branch must stay with the solution
_STEPS = 200


class Branch(NamedTuple):
    """The single-level game around a solution, solved again for its multipliers."""

    plan: Plan
    solution: Solution  # it has not converged unless it is at the same point
    parameters_of: Callable[[Parameters], Parameters]  # from those of the game as it was written


def branch_at(
    game: TracedGame,
    solver: AbstractSolver,
    solution: Solution,
    parameters: Parameters,
    solve: Callable[[Plan, Any, Parameters], Solution],
) -> Branch:
    solution, parameters = jax.lax.stop_gradient((solution, parameters))
    programs = game.cached(("branch", solver), partial(_Programs, game, solver))
    plan = Plan(single_level(game, parameters).game, solver, 0)
    task, units, request = programs.around(solution, parameters)
    parameters_of = partial(programs.parameters, task, units)
    again = solve(plan, request, parameters_of(parameters))
    return Branch(plan, programs.checked(again, solution, parameters, units), parameters_of)


def restated(
    game: TracedGame, solver: AbstractSolver, on_branch: Solution, parameters: Parameters
) -> list[Array]:
    """The variables, the two kinds of multipliers and the objectives of the game as written."""
    programs = game.cached(("branch", solver), partial(_Programs, game, solver))
    return programs.restated(on_branch.flat, on_branch._multipliers, on_branch._normal, parameters)


class _Programs:
    def __init__(self, game: TracedGame, solver: AbstractSolver) -> None:
        self._game, self._solver, self._tol = game, solver, default_tolerance(game.dtype)
        self.around, self.checked = Compiled(self._around), Compiled(self._checked)
        self.parameters = jax.jit(standard(self._parameters))
        self.restated = jax.jit(standard(self._restated))

    def _problems(self, parameters: Parameters) -> Subproblems:
        return Subproblems(System(self._game, parameters), self._solver, self._tol)

    def _around(
        self, solution: Solution, parameters: Parameters
    ) -> tuple[Subproblem, Units, Array]:
        problems, x = self._problems(parameters), solution.flat
        here = problems.measure(x, solution._multipliers[problems.response.first_constraint :])
        w, units = here.w, here.units
        gaps, multipliers = problems.scaled_members(w, units)
        is_kink = jnp.maximum(gaps, multipliers) <= self._tol**0.5
        branch = jnp.where(
            is_kink, np.int32(Side.OPEN), tree.nearer_sides(problems.xp, gaps, multipliers)
        )
        task = problems.exact(problems.with_response(x[: problems.led], w), branch)
        task = task._replace(radius=jnp.asarray(_RADIUS, x.dtype))
        single = problems.single_level
        job = Job(Plan(single.game, self._solver, 0), parameters, self._tol, _STEPS)
        duals = jnp.zeros(single.game.layout.constraints.size, x.dtype)
        duals = duals.at[single.own_constraints].set(
            solution._multipliers[: problems.response.first_constraint]
        )
        return task, units, job.request(single.flat(problems.xp, task.start), duals)

    def _parameters(self, task: Subproblem, units: Units, parameters: Parameters) -> Parameters:
        return self._problems(parameters).parameters_of(task, units)

    def _checked(
        self, again: Solution, solution: Solution, parameters: Parameters, units: Units
    ) -> Solution:
        problems = self._problems(parameters)
        choice = problems.single_level.choice(again.flat)
        points = jnp.stack([problems.x_of(choice, leader) for leader in range(problems.leaders)])
        stays = (jnp.abs(points - solution.flat[None]) <= self._tol**0.5 * units.length[None]).all()
        status = jnp.where(stays & solution.converged, again._tally[Tally.STATUS], Status.STALLED)
        return dataclasses.replace(again, _tally=again._tally.at[int(Tally.STATUS)].set(status))

    def _restated(
        self, flat: Array, duals: Array, normal: Array, parameters: Parameters
    ) -> list[Array]:
        problems = self._problems(parameters)
        single, system = problems.single_level, problems.system
        x, y, normal = problems.restated(single.choice(flat), duals, single.choice(normal).own, 0)
        return [x, y, normal, system.objectives(costs_at(system, x))]
