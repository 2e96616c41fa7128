"""`solve`."""

from __future__ import annotations

from gnep_jax._derivatives.implicit import solve_job
from gnep_jax._model.aliases import Point, PyTree, Weights
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution
from gnep_jax._results.swept import with_empty_cells
from gnep_jax._run.credit import warn_if_rescued
from gnep_jax._run.plan import DEFAULT_SOLVER, prepare
from gnep_jax._solvers.methods.abstract import AbstractSolver


def solve(
    game: Game,
    x0: Point | Solution | None = None,
    *,
    solver: AbstractSolver = DEFAULT_SOLVER,
    args: PyTree = None,
    variational: bool = True,
    weights: Weights | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Find a point that satisfies every player's KKT conditions.

    Solving a game again with a new start, tolerance or value in `args` is quick, and a game that
    is solved often is compiled. It works under `jax.jit`, `jax.vmap` and `jax.grad`. Failing to
    converge is a status, never an exception.

    Args:
        game: the game.
        x0: a number, a flat vector, the structure of `x`, or a `Solution` for a warm start with
            its multipliers. It may lie outside the players' domains. The default is 0.
        solver: `HALA()`, which is the default, or `HALA.paper()`, `SALA()` or `Newton()`.
        args: any pytree, for the functions that have one more required parameter.
        variational: one multiplier for each shared constraint, or with False one for each player.
        weights: one positive number r for each player, for Rosen's normalised equilibrium. A
            player then pays the shared multipliers divided by its r.
        tol: the bound on the KKT residuals: 1e-8 in float64 and 1e-5 in float32.
        max_steps: the most Newton steps, restarts included: 1000, or 3000 in a game with leaders.
        history: keep the iterates in `sol.history`.
        verbose: print a line for each step as it is taken.

    >>> game = gnep.Game(
    ...     [gnep.Player(lambda x: (x[0] - 1) ** 2), gnep.Player(lambda x: (x[1] - 0.5) ** 2)],
    ...     shared_ineq=lambda x, cap: x[0] + x[1] - cap,
    ... )
    >>> print(gnep.solve(game, args=1.0).flat.round(6))
    [0.75 0.25]
    >>> print(jax.grad(lambda cap: gnep.solve(game, args=cap).x[0])(1.0).round(6))
    0.5
    """
    job = prepare(game, solver, args, variational, weights, tol, max_steps, history, verbose)
    solution = solve_job(job, x0)
    if solver is not DEFAULT_SOLVER:
        warn_if_rescued(solver, solution)
    return solution if args is None else with_empty_cells(solution, args)
