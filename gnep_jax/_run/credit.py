"""Warnings that keep a user's own method from the credit for what it did not do."""

from __future__ import annotations

import numpy as np

from gnep_jax._common.caller import warn
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._results.solution import Solution
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.contract import broken_contract, is_users_method


def warn_if_broken(solver: AbstractSolver, dtype: np.dtype) -> None:
    if fault := broken_contract(solver, dtype):
        warn(f"The `multiplier` of {type(solver).__name__} {fault}.")


def warn_if_rescued(solver: AbstractSolver, solution: Solution) -> None:
    """Under `jit` and `vmap` there are no values to look at."""
    if not is_users_method(solver) or is_traced(solution._nearest._tally):
        return
    rescued = solution.converged & (solution.stats.answered_by == "rescue")
    if np.any(rescued):
        name = type(solver).__name__
        which = "this game"
        if np.ndim(rescued):
            which = f"{np.sum(rescued)} of {np.size(rescued)} cases"
        warn(
            f"The rescue solved {which}, after the attempt by {name} had failed. The rescue uses "
            f"other methods too, so to judge {name} alone, give it rescue=False and finish=False. "
            "`sol.stats.answered_by` names the phase behind each answer."
        )
