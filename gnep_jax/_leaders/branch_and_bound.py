"""The global optimum of one leader's problem, where every branch is a convex quadratic program.

A node of the search leaves some pairs open, so its minimum is a lower bound for all the branches
below it (Bard and Moore, 1990). HiGHS decides whether a node is feasible and bounded, and solves it
if it is linear. It runs on the host.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gnep_jax._common.namespaces import NUMPY
from gnep_jax._kkt.properties import degree_in_x
from gnep_jax._kkt.shapes import ByPair, ByVariable, Response
from gnep_jax._leaders import tree
from gnep_jax._leaders.response import Side
from gnep_jax._leaders.single_level import Choice
from gnep_jax._leaders.subproblems import Subproblem, Subproblems, Units
from gnep_jax._linear.dense import Dense
from gnep_jax._solvers.status import Status

_MOST_PAIRS, _MOST_VARIABLES = 60, 200
_QUADRATIC_EFFORT = 5  # a quadratic program takes as long as so many linear ones
_STEPS = 200  # the most for one quadratic program
_NEGLIGIBLE = 1e-7  # in the scaled problem, as HiGHS has it
_OPTIMAL, _INFEASIBLE = 0, 2  # statuses of `linprog`


class Unproved(Exception):
    """Why no optimum could be proved, as a sentence with no full stop."""


class Proof(NamedTuple):
    """With no `optima`, the leader has no feasible choice."""

    optima: list[tuple[ByVariable, Response]]  # the leader's variables and the response


class _Node(NamedTuple):
    bound: float  # -inf if there is none
    point: np.ndarray  # where it is reached, or else any feasible point


def global_optimum(problems: Subproblems, effort: int) -> Proof:
    """Over the followers' KKT points, within the `effort` of so many linear programs."""
    search = _Search(problems)
    node = tree.root(NUMPY, np.zeros(problems.response.pairs, np.int32))
    optima: list[tuple[ByVariable, Response]] = []
    best, is_over = np.inf, False
    while not is_over:
        if search.effort > effort:
            raise Unproved("The followers' conditions have too many branches")
        found = search.solve(node.branch)
        margin = _NEGLIGIBLE * (1 + abs(best)) if optima else 0
        if found is not None and found.bound <= best + margin:
            choice = search.choice(found.point)
            members = problems.scaled_members(choice.responses[0], search.units)
            is_open = (node.branch == Side.OPEN) & problems.limits.exists
            if found.bound > -np.inf and not (np.minimum(*members)[is_open] > _NEGLIGIBLE).any():
                ties = optima if found.bound >= best - margin else []
                optima = [*ties, (choice.own, choice.responses[0])]
                best = min(best, found.bound)
            elif not is_open.any():
                raise Unproved("On some branch the leader's problem is unbounded or not convex")
            elif found.bound < best - margin:
                node = tree.deeper(NUMPY, node, is_open, *members)
                continue
        node, is_over = tree.backtrack(NUMPY, node)
    return Proof(optima)


class _Search:
    """min ½ vᵀQv + cᵀv over A v + b ≤ 0 or = 0, in units that make the numbers near 1."""

    def __init__(self, problems: Subproblems) -> None:
        self._problems, self.effort = problems, 0
        single, system = problems.single_level, problems.system
        game, size = single.game, single.game.layout.variable_layout.size
        if problems.leaders > 1:
            raise Unproved("There are several leaders")
        if problems.response.pairs > _MOST_PAIRS or size > _MOST_VARIABLES:
            raise Unproved("The followers' conditions have too many branches")
        self._origin = single.choice(np.zeros(size, system.dtype))
        self.units = Units(np.ones(system.n), np.ones(problems.response.size))
        is_open = np.zeros(problems.response.pairs, np.int32)
        relaxed = problems.system_of(game, problems.parameters_of(self._task(is_open), self.units))
        degrees = [degree_in_x(game, relaxed.parameters, p) for p in game.entries[0].constraints]
        if max(degrees) > 1 or any(map(system.holds, system.traced_game.entries[0].constraints)):
            raise Unproved("The followers' conditions or the leader's constraints are not affine")
        cost = system.traced_game.entries[0].cost
        if degree_in_x(system.traced_game, system.parameters, cost) > 2 or system.holds(cost):
            raise Unproved("The leader's objective is not linear or quadratic")

        zeros: list[Any] = [np.zeros(count, system.dtype) for count in (size, relaxed.m)]
        linear = Dense(relaxed, *zeros)
        c, b, q, a = (
            np.array(v, float) for v in (*linear.values[:2], linear.curvature, linear.slopes.T)
        )
        if not all(np.isfinite(v).all() for v in (c, b, q, a)):
            raise Unproved("The game has numbers that are not finite")
        bounds = np.stack([relaxed.domains.lower, relaxed.domains.upper], axis=1)
        self._scale, rows, money = _equilibrate(a, b, q, c, bounds)
        self._a, self._b = a * self._scale / rows[:, None], b / rows
        self._q, self._c = q * np.outer(self._scale, self._scale) / money, c * self._scale / money
        self._is_equality = game.layout.is_equality
        own, (response,) = single.choice(self._scale)
        self.units = Units(np.concatenate([own, response[problems.response.f]]), response)

    def choice(self, point: np.ndarray) -> Choice:
        return self._problems.single_level.choice(
            (point * self._scale).astype(self._problems.system.dtype)
        )

    def solve(self, branch: ByPair) -> _Node | None:
        """None if the node is infeasible."""
        problems, task = self._problems, self._task(branch)
        bounds = (
            np.stack(problems.parameters_of(task, self.units).captured, axis=1)
            / self._scale[:, None]
        )
        if problems.response.conflicts(problems.limits, branch):
            return None
        is_linear = not self._q.any()
        found = self._linear_program(self._c * is_linear, bounds)
        if is_linear and found.status == _OPTIMAL:
            return _Node(found.fun, found.x)
        if is_linear:  # HiGHS does not always tell an unbounded program from an infeasible one
            found = self._linear_program(0 * self._c, bounds)
        if found.status == _INFEASIBLE:
            return None
        if found.status != _OPTIMAL:
            raise Unproved("A branch is too ill-conditioned to be decided")
        if is_linear or not self._has_minimum(bounds, found.x):
            return _Node(-np.inf, found.x)

        self.effort += _QUADRATIC_EFFORT
        duals = np.zeros(len(self._b), problems.system.dtype)
        result = problems.lead(
            task._replace(start=self.choice(found.x)), self.units, duals, np.False_, _STEPS
        )
        if result.status != Status.CONVERGED:
            return _Node(-np.inf, found.x)
        point = result.answer.x / self._scale
        return _Node(point @ self._q @ point / 2 + self._c @ point, point)

    def _task(self, branch: ByPair) -> Subproblem:
        return self._problems.exact(self._origin, branch)

    def _linear_program(self, cost: np.ndarray, bounds: np.ndarray) -> Any:
        from scipy.optimize import linprog  # slow to import

        self.effort += 1
        a, b, equal = self._a, self._b, self._is_equality
        return linprog(cost, a[~equal], -b[~equal], a[equal], -b[equal], bounds)

    def _has_minimum(self, bounds: np.ndarray, feasible: np.ndarray) -> bool:
        """Whether the cost is convex along the moves that are open, and falls along no ray."""
        from scipy.linalg import null_space
        from scipy.optimize import linprog

        is_free = bounds[:, 0] < bounds[:, 1]
        moves = null_space(np.vstack([self._a[self._is_equality], np.eye(len(bounds))[~is_free]]))
        curvatures, axes = np.linalg.eigh(moves.T @ self._q @ moves)
        noise = 100 * self._problems.system.eps * abs(self._q).max()
        if (curvatures < -noise).any():
            return False
        flat = moves @ axes[:, curvatures <= noise]
        if not flat.size:
            return True
        self.effort += 1
        has_lower, has_upper = np.isfinite(bounds).T
        walls = np.vstack([self._a[~self._is_equality] @ flat, -flat[has_lower], flat[has_upper]])
        slope = (self._q @ feasible + self._c) @ flat
        ray = linprog(slope, walls, np.zeros(len(walls)), bounds=(-1, 1))
        return ray.status == _OPTIMAL and ray.fun >= -_NEGLIGIBLE


def _equilibrate(
    a: np.ndarray, b: np.ndarray, q: np.ndarray, c: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Units for the variables, the rows and the cost, whatever the user's own are.

    They minimise the squared logarithms of the scaled numbers that are not 0 (Curtis and Reid,
    1972). A number that is far smaller than the rest is rounding, and is left out of a second fit.
    """
    n = a.shape[1]
    # Each row of this table has a unit of its own, and the last column is that of the constants.
    of_bounds = [
        np.hstack([np.eye(n), side[:, None]])[np.isfinite(side) & (side != 0)] for side in bounds.T
    ]
    table = np.vstack([np.hstack([a, b[:, None]]), np.hstack([q, c[:, None]]), *of_bounds])
    is_used = table != 0
    logs = np.log(np.where(is_used, abs(table), 1))
    for _ in range(2):
        # With each row's mean taken out, the normal equations are those of a graph's Laplacian.
        counts = np.maximum(is_used.sum(axis=1, keepdims=True), 1)
        centred = is_used * (logs - (is_used * logs).sum(axis=1, keepdims=True) / counts)
        laplacian = np.diag(is_used.sum(axis=0)) - (is_used / counts).T @ is_used
        columns = np.linalg.lstsq(laplacian[:n, :n], -centred.sum(axis=0)[:n], rcond=1e-10)[0]
        scaled = np.where(is_used, logs + np.append(columns, 0), -np.inf)
        is_used &= scaled > scaled.max(axis=1, keepdims=True) + np.log(_NEGLIGIBLE)
    scale = np.exp(columns)
    rows = abs(a * scale).max(axis=1)
    rows = np.where(rows > 0, rows, np.where(b != 0, abs(b), 1))
    money = max(abs(c * scale).max(), abs(q * np.outer(scale, scale)).max())
    return scale, rows, money or 1.0
