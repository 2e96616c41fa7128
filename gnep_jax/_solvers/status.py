"""Why a solve ended, and what to do about it."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """How a solve ended. Under `jit` and in a batch, `sol.status` holds these as integers.

    Attributes:
        CONVERGED: the KKT residuals are within `tol`.
        STEP_LIMIT: `max_steps` steps were taken.
        STALLED: the residuals stopped falling.
        INFEASIBLE: the constraints contradict each other or the domains, at least near the point.
        UNBOUNDED: a player kept gaining as its variables grew without limit.
        MULTIPLIERS_UNBOUNDED: the constraints were met only as a multiplier grew without limit.
        NON_FINITE: a function or its derivative gave NaN or infinity, or a domain is empty.
        SADDLE: the KKT conditions hold, but a player is shown not to be at a local minimum, and no
            attempt found better. Only a solver with `rescue=True` makes that test.

    >>> gnep.solve(gnep.problems.load("A.11").game).status == gnep.Status.CONVERGED
    True
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    MULTIPLIERS_UNBOUNDED = 5
    NON_FINITE = 6
    SADDLE = 7

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


MESSAGES = {
    Status.CONVERGED: "Converged: the KKT residuals are within the tolerance.",
    Status.STEP_LIMIT: (
        "Stopped at the step limit. Raise `max_steps`, or pass this solution as `x0` to go on."
    ),
    Status.STALLED: (
        "Stalled: the residuals stopped falling. The game may have no equilibrium, a function may "
        "not be smooth, or `tol` may be below the rounding error. Try `multistart`, or `diagnose`."
    ),
    Status.INFEASIBLE: (
        "Locally infeasible: {culprit} stays violated however high its multiplier. Check that the "
        "constraints and domains have a point in common, or try a feasible start."
    ),
    Status.UNBOUNDED: (
        "Unbounded: {culprit} keeps improving as its variables grow without limit. Add a bound "
        "or a constraint, or check the objective's sign and `maximize`."
    ),
    Status.MULTIPLIERS_UNBOUNDED: (
        "Multipliers unbounded: the point is nearly feasible, but the multiplier of {culprit} "
        "grows without limit, so no KKT point is near. The point may still be an equilibrium: "
        "`verify` it, or restate the constraints so that their gradients do not vanish or cancel."
    ),
    Status.NON_FINITE: (
        "Non-finite values: NaN or infinity in {culprit}. Check `args` and the start, "
        "and keep logs, roots and ratios defined with a `domain`, such "
        "as Box(0, jnp.inf)."
    ),
    Status.SADDLE: (
        "Saddle: the KKT conditions hold, but {culprit} can lower its cost by a small move, and no "
        "other attempt found a better point. The game may have no equilibrium in pure strategies. "
        "`verify` shows the better move."
    ),
}
