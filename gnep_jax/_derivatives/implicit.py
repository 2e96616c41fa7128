"""Derivatives of a solution by the implicit function theorem. No iteration is unrolled."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from gnep_jax._backends.compiled import Compiled
from gnep_jax._backends.linear_map import LinearMap
from gnep_jax._common.arithmetic import standard
from gnep_jax._derivatives import feedback, leaders
from gnep_jax._derivatives.degeneracy import degeneracy, with_leaves, with_nan_if_undefined
from gnep_jax._derivatives.sensitivity import HostDerivatives, Linearised, derivatives_on_host
from gnep_jax._jaxpr.shards import on_each_shard
from gnep_jax._jaxpr.transformations import eagerly, is_eager, is_known, is_staged
from gnep_jax._kkt.traced_game import Parameters
from gnep_jax._results.solution import Solution
from gnep_jax._run.cases import map_cases
from gnep_jax._run.kernel import kernel_for
from gnep_jax._run.plan import Job, Plan, single_start
from gnep_jax._run.tiers import run_many, solve_many, solve_one

Run = Callable[[Array, Parameters], Solution]
Changes = dict[int, Array]  # by the position among the leaves of the parameters

_MOVED = ("flat", "_multipliers", "_normal", "_objectives")
_SMALL = 128  # unknowns or parameters: up to here, forming the Jacobian beats compiling its product


def solve_job(job: Job, x0: Any) -> Solution:
    """Solve from the user's start, with a derivative if `jit`, `vmap` or `grad` is tracing."""
    plan = job.plan
    request = job.request(*single_start(plan.traced_game.layout, x0))
    return solve_request(plan, request, job.parameters)


def solve_request(plan: Plan, request: Any, parameters: Parameters) -> Solution:
    if is_eager(request, parameters):
        solution = solve_one(plan, request, parameters)
        return solution._on_device() if isinstance(solution.flat, np.ndarray) else solution

    def build() -> Run:
        values = _values(partial(solve_one, plan), kernel_for(plan, lean=False).traced)
        return lambda request, given: _derivative(plan)(values(request, given), given)

    solve = plan.traced_game.cached(("traced", *plan[1:]), build)
    return on_each_shard(jax.jit(solve) if is_staged() else solve)(request, parameters)


def solve_requests(
    plan: Plan, requests: Any, parameters: Parameters, axes: Parameters, width: int
) -> Solution:
    """A batch under `jit`, `vmap` or `grad`, `width` cases at a time. See `Kernel.many`."""

    def build() -> Run:
        values = _values(
            partial(solve_many, plan, axes=axes), partial(run_many, plan, axes=axes, width=width)
        )
        each = partial(map_cases, _derivative(plan), axes=axes, width=width)
        return lambda requests, given: each(values(requests, given), given)

    solve = plan.traced_game.cached(("traced", *plan[1:], axes, width), build)
    return on_each_shard(jax.jit(solve) if is_staged() else solve)(requests, parameters)


def _values(direct: Run, traceable: Run) -> Run:
    """A solve that no derivative enters. Under `grad` alone its inputs are known: it is direct."""
    staged = jax.jit(standard(traceable))

    @jax.custom_jvp
    def solve(request: Array, parameters: Parameters) -> Solution:
        if not is_known(request, parameters):
            return staged(request, parameters)
        with eagerly():
            return jax.device_put(direct(request, parameters))

    def rule(primals: tuple[Array, Parameters], tangents: Any) -> tuple[Solution, Solution]:
        solution = solve(*primals)
        return solution, zero_from_primal(solution, symbolic_zeros=True)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _derivative(plan: Plan) -> Callable[[Solution, Parameters], Solution]:
    """The identity on a solution, with the derivative that ties it to its parameters."""
    build = _through_branch if plan.traced_game.layout.variable_layout.leaders else _with_derivative
    return plan.traced_game.cached(("derivative", *plan[1:]), partial(build, plan))


def _through_branch(plan: Plan) -> Callable[[Solution, Parameters], Solution]:
    game, tied = plan.traced_game, jax.custom_jvp(lambda solution, parameters: solution)

    def rule(primals: tuple[Solution, Parameters], tangents: Any) -> tuple[Solution, Solution]:
        solution, parameters, moving = tied(*primals), primals[1], _moving(tangents[1])
        zero = jax.tree.map(_zero_tangent, solution)
        if not moving:
            return solution, zero
        branch = leaders.branch_at(game, plan.solver, *primals, solve_request)

        def moved(leaves: Changes) -> list[Array]:
            given = with_leaves(parameters, leaves)
            on_branch = _derivative(branch.plan)(branch.solution, branch.parameters_of(given))
            return leaders.restated(game, plan.solver, on_branch, given)

        now = {k: jax.tree.leaves(parameters)[k] for k in moving}
        changes = jax.jvp(moved, (now,), (moving,))[1]
        return solution, dataclasses.replace(zero, **dict(zip(_MOVED, changes, strict=True)))

    tied.defjvp(standard(rule), symbolic_zeros=True)
    return tied


def _moving(tangents: Parameters) -> Changes:
    """Leaving out the parameters that stand still keeps their 0 * inf out of the result."""
    return {
        k: change
        for k, change in enumerate(jax.tree.leaves(tangents))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }


def _with_derivative(plan: Plan) -> Callable[[Solution, Parameters], Solution]:
    tangent = jax.jit(standard(partial(_tangent, plan)))
    jacobian = Compiled(partial(_jacobian, plan))
    tied = jax.custom_jvp(lambda solution, parameters: solution)

    def rule(primals: tuple[Solution, Parameters], tangents: Any) -> tuple[Solution, Solution]:
        # Calling `tied` itself is what gives derivatives of higher order.
        solution, parameters, moving = tied(*primals), primals[1], _moving(tangents[1])
        zero = jax.tree.map(_zero_tangent, solution)
        if not moving:
            return solution, zero
        sizes = solution.flat.size + solution._multipliers.size, sum(map(np.size, moving.values()))
        changes = None
        if is_known(solution, parameters) and max(sizes) <= _SMALL:
            with eagerly():
                shapes = {k: np.zeros(v.shape, v.dtype) for k, v in moving.items()}
                matrix = np.asarray(jacobian(solution, parameters, shapes))
            # Where it is not finite, a derivative may still exist for some outputs or directions.
            if np.isfinite(matrix).all():
                changes = _product(
                    matrix, moving, tuple(np.shape(getattr(zero, n)) for n in _MOVED)
                )
        elif is_known(solution, parameters) and plan.traced_game.feedback is None:
            with eagerly():
                known = derivatives_on_host(
                    plan.traced_game, parameters, solution, plan.solver.linear_solver
                )
            linear_map = _large_tangent(plan, solution, moving)
            changes = linear_map((solution, parameters, known), list(moving.values()))
        changes = changes or tangent(solution, parameters, moving)
        return solution, dataclasses.replace(zero, **dict(zip(_MOVED, changes, strict=True)))

    tied.defjvp(standard(rule), symbolic_zeros=True)
    return tied


def _large_tangent(plan: Plan, solution: Solution, moving: Changes) -> LinearMap:
    """`_tangent` as a function of a solution and its parameters, and of the changes."""
    places = tuple(moving)

    def function(fixed: tuple[Solution, Parameters, Any], changes: list[Array]) -> list[Array]:
        solution, parameters, known = fixed
        return _tangent(plan, solution, parameters, dict(zip(places, changes, strict=True)), known)

    outputs = [getattr(solution, name) for name in _MOVED]
    key = "large tangent", *plan[1:], places, solution._weights is None
    return plan.traced_game.cached(key, lambda: LinearMap(function, list(moving.values()), outputs))


def _jacobian(plan: Plan, solution: Solution, parameters: Parameters, moving: Changes) -> Array:
    """The change of all that moves, joined, for each number in `moving`."""
    flat, unflatten = ravel_pytree(moving)

    def column(unit: Array) -> Array:
        return jnp.concatenate(_tangent(plan, solution, parameters, unflatten(unit)))

    return jax.vmap(column, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))


@partial(jax.jit, static_argnums=2)
def _product(matrix: Array, moving: Changes, shapes: tuple[tuple[int], ...]) -> list[Array]:
    ends = np.cumsum([size for (size,) in shapes])
    return jnp.split(matrix @ ravel_pytree(moving)[0], ends[:-1])


def _zero_tangent(leaf: Array) -> Any:
    is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return np.zeros(leaf.shape, leaf.dtype if is_float else jax.dtypes.float0)


def _tangent(
    plan: Plan,
    solution: Solution,
    parameters: Parameters,
    moving: Changes,
    known: HostDerivatives | None = None,
) -> list[Array]:
    """The change of each field in `_MOVED`."""
    if plan.traced_game.feedback is not None:
        return feedback.tangent(plan.traced_game, solution, parameters, moving)
    leaves = jax.tree.leaves(parameters)
    local = Linearised(plan.traced_game, parameters, solution, plan.solver.linear_solver, known)

    @jax.jit
    def equations(z: Array, moved: dict[int, Array]) -> Any:
        return local.equations(z, with_leaves(parameters, moved))

    z, now = local.unknowns(solution.flat, solution._multipliers), {k: leaves[k] for k in moving}
    _, (drift, direct) = jax.jvp(lambda moved: equations(z, moved), (now,), (moving,))
    push = jax.jit(jax.linearize(lambda z: equations(z, now), z)[1])  # so that it is traced once
    # JAX cannot differentiate a linear solve twice if neither side moves, as in a quadratic game.
    one = 1 + 0 * z
    dz = local.solve(lambda dz: one * push(dz)[0], -drift)
    values = jax.tree.map(jnp.add, direct, push(dz)[1])
    dx, dy = local.variables(dz)
    pressed = local.pinned | local.system.domains.is_projected
    normal = jnp.where(pressed, -values.gradient, 0)
    outputs = [dx, dy[: local.system.m], normal, local.system.objectives(values.costs)]
    return with_nan_if_undefined(outputs, degeneracy(local, equations, z, now), moving, dz, z)
