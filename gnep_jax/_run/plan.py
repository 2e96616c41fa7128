"""Check the arguments of a solve, and turn them into a plan and its inputs."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gnep_jax._common.arrays import as_floats, float_dtype, whole_number
from gnep_jax._common.caller import warn
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.layout import Layout
from gnep_jax._kkt.memory import check_fits
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._kkt.tracing import trace
from gnep_jax._linear.abstract import AbstractLinearSolver
from gnep_jax._model.aliases import Point, PyTree, Scalar, Weights
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution, Tally
from gnep_jax._run.credit import warn_if_broken
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.hala import HALA
from gnep_jax._solvers.state import Request
from gnep_jax._solvers.termination import default_tolerance

DEFAULT_SOLVER = HALA()
DEFAULT_MAX_STEPS = 1000
_MAX_STEPS_WITH_LEADERS = 3000  # they are shared by a sequence of solves
_COPIES_OF_HISTORY = 2  # the solver's own, and the one that it returns


class Plan(NamedTuple):
    """All that decides which program is compiled."""

    traced_game: TracedGame
    solver: AbstractSolver
    history: int  # iterates to keep, or 0
    lean: bool = False  # only the first attempt
    verbose: bool = False
    on_host: bool | None = None  # whether a batch is solved in NumPy, once that is decided


class Job(NamedTuple):
    """A plan, and the inputs that may change without compiling."""

    plan: Plan
    parameters: Parameters
    tol: Any
    max_steps: Any

    def request(self, x: Any, y: Any = None) -> Any:
        """One array of all that `Request` holds: each argument adds to the cost of a call.

        `x` is flat, with any leading axes. Multipliers `y` make it a warm start.
        """
        layout, dtype = self.plan.traced_game.layout, self.plan.traced_game.dtype
        is_plain = type(x) is np.ndarray and type(self.tol) is float and type(self.max_steps) is int
        if is_plain and x.ndim == 1 and y is None:
            request = np.zeros(len(x) + layout.constraints.size + 3, dtype)  # the usual case
            request[: len(x)], request[-2], request[-1] = x, self.tol, self.max_steps
            return request
        *lead, n = x.shape
        tail = [y is not None, self.tol, self.max_steps]
        if is_traced((x, y, tail)):
            y = jnp.zeros((*lead, layout.constraints.size), dtype) if y is None else y
            return jnp.concatenate([x, y, jnp.broadcast_to(jnp.array(tail, dtype), (*lead, 3))], -1)
        request = np.zeros((*lead, n + layout.constraints.size + 3), dtype)
        request[..., :n], request[..., -3:] = x, tail
        if y is not None:
            request[..., n:-3] = y
        return request


def unpack(layout: Layout, request: Any) -> Request:
    n = layout.variable_layout.size
    return Request(request[:n], request[n:-3], request[-3] > 0, request[-2], request[-1])


def prepare(
    game: Game,
    solver: AbstractSolver = DEFAULT_SOLVER,
    args: PyTree = None,
    variational: bool = True,
    weights: Weights | None = None,
    tol: Scalar | None = None,
    max_steps: Any = None,
    history: bool = False,
    verbose: bool = False,
) -> Job:
    if solver is not DEFAULT_SOLVER:
        _check_solver(solver)
        warn_if_broken(solver, float_dtype())
    traced_game, parameters = trace(game, args, variational, weights)
    if traced_game.feedback is not None and solver != DEFAULT_SOLVER:
        raise ValueError(
            f"A game with feedback=True is solved by Riccati recursions, not by {solver!r}. "
            "Drop `solver`."
        )
    if traced_game.dtype.itemsize < 8:
        _mention_float64()
    has_leaders = traced_game.layout.variable_layout.leaders
    if has_leaders and history:
        raise ValueError(
            "A StackelbergGame is solved as a sequence of other games, so it has no one history. "
            "Drop `history`. `solve(..., verbose=True)` prints the steps of each."
        )
    if tol is None:
        tol = default_tolerance(traced_game.dtype)
    elif not is_traced(tol):
        tol = as_floats(tol, "`tol`")
        if tol.ndim or not 0 < tol < np.inf:
            raise ValueError(f"`tol` must be one positive, finite number, not {tol}.")
    if max_steps is None:
        max_steps = _MAX_STEPS_WITH_LEADERS if has_leaders else DEFAULT_MAX_STEPS
    elif not is_traced(max_steps):
        max_steps = whole_number(np.asarray(max_steps)[()], "`max_steps`", least=0)
    elif history:
        raise ValueError("`history=True` needs a concrete `max_steps`: it sizes the record.")
    # Beside the steps, each attempt records its start.
    plan = Plan(traced_game, solver, max_steps + 16 if history else 0, False, bool(verbose))
    if history:
        check_fits(
            _COPIES_OF_HISTORY * solution_bytes(plan),
            f"A history of {max_steps:,} steps",
            "Lower `max_steps`, which sizes it, or drop `history`.",
        )
    return Job(plan, parameters, tol, max_steps)


def solution_bytes(plan: Plan) -> int:
    layout = plan.traced_game.layout
    n, m = layout.variable_layout.size, layout.constraints.size
    players = layout.variable_layout.players
    floats = 2 * n + m + 2 * players + 4 + plan.history * (n + m + players + 4)
    return floats * plan.traced_game.dtype.itemsize + 4 * (len(Tally) + 3 * plan.history)


def _check_solver(solver: Any) -> None:
    if not isinstance(solver, AbstractSolver):
        raise TypeError(
            f"`solver` is {solver!r}. Pass gnep.HALA(), gnep.HALA.paper(), gnep.SALA() or "
            "gnep.Newton(), with the parentheses, or your own gnep.AbstractSolver."
        )
    _require_settings(solver, "`solver`")
    if isinstance(solver.linear_solver, AbstractLinearSolver):
        _require_settings(solver.linear_solver, "`linear_solver`")


def _require_settings(solver: Any, what: str) -> None:
    """Programs are cached by a solver's fields, so any other attribute would go stale unseen."""
    stray = vars(solver).keys() - solver.__dataclass_fields__.keys()
    try:
        hash(solver)
    except TypeError:
        stray = vars(solver).keys()
    if stray:
        raise TypeError(
            f"{what} holds {sorted(stray)}. Make {type(solver).__name__} a "
            "@dataclass(frozen=True, kw_only=True) with its settings as fields, and give numbers "
            "or tuples in place of lists and arrays."
        )


@cache
def _mention_float64() -> None:
    warn(
        f"gnep_jax is working in float32, to a tolerance of {default_tolerance(np.dtype('f4')):g}. "
        'For 1e-8, call jax.config.update("jax_enable_x64", True) first.'
    )


def warm_start(layout: Layout, solution: Solution, what: str) -> tuple[Any, Any]:
    """A solution's variables, and its multipliers if they belong to the same constraints."""
    if solution.flat.shape[-1] != layout.variable_layout.size:
        raise ValueError(
            f"{what} is a solution with {solution.flat.shape[-1]} variables, but this game has "
            f"{layout.variable_layout.size}. Pass a solution of the same game."
        )
    same = solution._layout is layout or solution._layout.blocks == layout.blocks
    same = same and solution._multipliers.shape[-1] == layout.constraints.size
    return as_floats(solution.flat, what), as_floats(solution._multipliers, what) if same else None


def single_start(layout: Layout, x0: Point | Solution | None) -> tuple[Any, Any]:
    """`x0` as flat variables, and as multipliers if it is a solution."""
    variable_layout = layout.variable_layout
    if type(x0) is np.ndarray and x0.shape == (variable_layout.size,) and x0.dtype.kind == "f":
        x = np.asarray(x0, float_dtype())
        if math.isfinite(sum(x.tolist())):  # the usual case, at a third of the cost
            return x, None
    if not isinstance(x0, Solution):
        x, y = variable_layout.flatten(0 if x0 is None else x0, "`x0`"), None
    elif x0._batch_shape:
        raise ValueError("`x0` is a batch of solutions. Pick one with sols[i], or use multistart.")
    else:
        x, y = warm_start(layout, x0, "`x0`")
    if not is_traced(x) and not np.isfinite(x).all():
        index = int(np.argmin(np.isfinite(x)))
        who = variable_layout.who(int(layout.variables.owner[index]))
        value = "NaN" if np.isnan(x[index]) else x[index]
        raise ValueError(f"`x0` has {value} in the variables of {who}. Give a finite start.")
    return x, y
