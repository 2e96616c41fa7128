"""Why a solve ended, in words that name the culprit and the remedy."""

from __future__ import annotations

import numpy as np

from gnep_jax._common.text import first_few
from gnep_jax._kkt.layout import Layout
from gnep_jax._solvers.status import MESSAGES, Status

_KINK = (
    "{status}: the solve was stuck on a kink in the objective or a constraint of {who}, such as "
    "abs, max, min, a norm or a `where`. Make it smooth with a new variable s: for max(a, b) in a "
    "cost, use s and add the constraints a - s <= 0 and b - s <= 0. abs(t) is max(t, -t)."
)
_JUMP = (
    "{status}: the solve was stuck where the function of {who} jumps, as at a sign or a `where`, "
    "or where a shared constraint has a kink. Give each step a bounded variable with a condition "
    "of its own."
)
_RAY = (
    "Unbounded: {names} grew without limit, and no attempt met {conditions}. There may be no "
    "solution, as when demand exceeds capacity. Add a bound, or check the sign of the function of "
    "{who}: it must be positive where a variable should fall, as supply less demand is for a price."
)
# Files up to version 2 store a saddle as converged, with its player as the culprit.
_STORED_SADDLE = (
    " But the cost of {culprit} curves downwards here, and no other attempt found a better point. "
    "Use `verify` to see the better move."
)
_WITH_LEADERS = {
    Status.CONVERGED: (
        "Converged: the followers are at their equilibrium, and no leader gains by a small move. "
        "`find_equilibria` looks further."
    ),
    Status.STALLED: (
        "Stalled: no point was found at which the followers are at their equilibrium and no leader "
        "gains by a small move. There may be none. Try `find_equilibria`."
    ),
    Status.SADDLE: (
        "Saddle: the leaders' best point meets the followers' KKT conditions, but {culprit} is not "
        "at a minimum there. Its problem is not convex. Try `find_equilibria`."
    ),
}
_FOLLOWERS_CONDITIONS = "a KKT condition of the followers"
_SHARE_OF_RAY = 1e-3  # of the largest variable: a smaller one did not run off with it


def message(layout: Layout, status: Status, culprit: int, x: np.ndarray) -> str:
    """`culprit` is as in `Tally.CULPRIT`."""
    variables, player = layout.variable_layout, culprit - layout.constraints.size
    if status in (Status.STALLED, Status.STEP_LIMIT) and culprit < -1:
        text = _KINK if variables.has_cost[-2 - culprit] else _JUMP
        return text.format(status=str(status).capitalize(), who=variables.who(-2 - culprit))
    if status == Status.UNBOUNDED and player >= 0 and not variables.has_cost[player]:
        # By Farkas' lemma, the conditions that conflict are those of the variables on the ray.
        ray = np.flatnonzero(abs(x) >= _SHARE_OF_RAY * abs(x).max())
        names = ", ".join(first_few(map(variables.variable_name, ray.tolist())))
        conditions = "its condition" if len(ray) == 1 else "their conditions together"
        return _RAY.format(names=names, conditions=conditions, who=variables.who(player))
    if variables.leaders:
        is_named = culprit != -1 and status != Status.CONVERGED
        blamed = _blamed(layout, status, culprit) if is_named else _FOLLOWERS_CONDITIONS
        return _WITH_LEADERS.get(status, MESSAGES[status]).format(culprit=blamed)
    text = MESSAGES[status] + _STORED_SADDLE * (status == Status.CONVERGED and culprit >= 0)
    return text.format(culprit=_blamed(layout, status, culprit))


def names_a_variable(layout: Layout, culprit: np.ndarray | int) -> np.ndarray | bool:
    return culprit >= layout.constraints.size + layout.variable_layout.players


def _blamed(layout: Layout, status: Status, culprit: int) -> str:
    variables, player, where = layout.variable_layout, culprit - layout.constraints.size, ""
    if culprit < -1:
        return f"the domain of {variables.who(-2 - culprit)}, which `args` make empty"
    if culprit < 0:
        return "the start or a domain, or `args` made a domain empty"
    if player < 0:
        owner, name = layout.constraint_source(culprit)
        return f"`{name}`" if owner is None else f"`{name}` of {variables.who(owner)}"
    if names_a_variable(layout, culprit):
        variable = player - variables.players
        player = int(layout.variables.owner[variable])
        where = f", for the variable {variables.variable_name(variable)}"
    who = variables.who(player)
    if status != Status.NON_FINITE:
        return who
    if variables.has_cost[player]:
        return f"the objective of {who} or its gradient{where}"
    return f"the function of {who}{where}"
