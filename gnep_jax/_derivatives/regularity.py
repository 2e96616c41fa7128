"""`regularity`."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gnep_jax._backends.compiled import Compiled
from gnep_jax._derivatives import feedback, leaders
from gnep_jax._derivatives.degeneracy import degeneracy, with_leaves
from gnep_jax._derivatives.sensitivity import Linearised, Regularity
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._kkt.tracing import trace
from gnep_jax._model.aliases import InAxes, PyTree
from gnep_jax._model.args import SWEPT, Args, args_by_point
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution, checked_solution
from gnep_jax._run.plan import DEFAULT_SOLVER
from gnep_jax._run.program import run
from gnep_jax._run.recheck import describe_misfit, over_cases, recheck_all


def regularity(
    game: Game, sol: Solution, *, args: PyTree = None, in_axes: InAxes = None
) -> Regularity:
    """Whether `sol`, or each solution of a batch, has a derivative in every parameter.

    Where a derivative does not exist, `jax.grad` and the like give NaN; this says why. Pass the
    `args` of the solve, and for a sweep its `in_axes`, such as 0. `args` that `sol` does not
    solve are an error. Under `jit` and `vmap` they make `converged` False instead.

    >>> game = gnep.problems.load("A.11").game
    >>> print(gnep.regularity(game, gnep.solve(game)).differentiable)
    True
    >>> print(gnep.regularity(game, gnep.solve(game, variational=False)).isolated)
    False
    """
    split = args_by_point(args, in_axes, checked_solution(sol, "`sol`")._batch_shape)
    traced_game, parameters, misfits = _trace_and_recheck(game, sol, split)

    kind = _assess_branch if traced_game.layout.variable_layout.leaders else _assess
    assess = partial(kind if traced_game.feedback is None else feedback.assess, traced_game)
    program = traced_game.cached("regularity", lambda: Compiled(over_cases(assess)))
    found = program(parameters, sol, split.tables)
    if not is_traced(misfits):
        # JAX may still be reading NumPy arrays that the caller is free to edit.
        return jax.block_until_ready(found)
    return found._replace(
        differentiable=found.differentiable & ~misfits, converged=found.converged & ~misfits
    )


def is_isolated(traced_game: TracedGame, parameters: Parameters, solutions: Solution) -> Any:
    """`regularity(...).isolated` of solutions that are known to fit, for less compiling."""

    def assess(parameters: Parameters, solution: Solution) -> Any:
        local = Linearised(traced_game, parameters, solution, "auto")
        return local.regularity(solution, parameters).isolated

    program = traced_game.cached("isolation", lambda: Compiled(over_cases(assess)))
    return program(parameters, solutions, {})


def _assess_branch(game: TracedGame, parameters: Parameters, solution: Solution) -> Regularity:
    branch = leaders.branch_at(game, DEFAULT_SOLVER, solution, parameters, run)
    on_branch = branch.plan.traced_game, branch.parameters_of(parameters), branch.solution
    found = _assess(*on_branch, moved=len(parameters.args))
    is_strict = found.strictly_complementary & (found.converged | ~solution.converged)
    return found._replace(converged=solution.converged, strictly_complementary=is_strict)


def _assess(
    traced_game: TracedGame, parameters: Parameters, solution: Solution, moved: int | None = None
) -> Regularity:
    """Only the first so many of `args` are `moved`, or by default all."""
    local = Linearised(traced_game, parameters, solution, "auto")
    found = local.regularity(solution, parameters)
    given = enumerate(parameters.args[:moved])
    args = {k: v for k, v in given if jnp.issubdtype(v.dtype, jnp.floating)}
    equations = jax.jit(lambda z, moved: local.equations(z, with_leaves(parameters, moved)))
    z = local.unknowns(solution.flat, solution._multipliers)
    is_singular, *masks = degeneracy(local, equations, z, args)
    # Without `args`, the parameter may be any number in the functions.
    parts = jnp.stack([m.any() for m in jax.tree.leaves(masks)]).any() if args else is_singular
    strict = found.strictly_complementary & ~(parts & found.isolated)
    return found._replace(
        differentiable=found.differentiable & strict, strictly_complementary=strict
    )


def trace_solved(game: Game, sol: Solution, args: PyTree) -> tuple[TracedGame, Parameters]:
    """The game as `sol` solved it, or an error if `sol` is from another game or other `args`."""
    return _trace_and_recheck(game, sol, Args(args, {}, {}))[:2]


def _trace_and_recheck(game: Game, sol: Solution, args: Args) -> tuple[TracedGame, Parameters, Any]:
    """The last result marks the solutions that do not fit, where tracing prevents an error."""
    traced_game, parameters = trace(
        game, args.example, checked_solution(sol, "`sol`")._layout.variational
    )
    swept = f" {SWEPT}" * bool(sol._batch_shape and not args.tables)
    if traced_game.layout != sol._layout:
        raise ValueError(
            "`sol` has other players or constraints than `game`. Pass its own game and `args`."
            + swept
        )
    parameters = parameters._replace(weights=sol._weights)
    if args.example is None:
        return traced_game, parameters, False
    recheck = recheck_all if traced_game.feedback is None else feedback.recheck_all
    misfit = recheck(traced_game, parameters, sol, args.tables)
    if not is_traced(misfit) and (misfit := jax.device_get(misfit)).any().any():
        raise ValueError(
            "`sol` was not solved with these `args`: "
            f"{describe_misfit(traced_game.layout, misfit)}. "
            "Pass the `args` of its solve, or solve again." + swept
        )
    return traced_game, parameters, misfit.any()
