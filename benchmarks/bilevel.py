"""Generated leader-follower problems, each with a global optimum that is found another way.

A problem is written in scalars, so that JAX and CasADi can both trace it. `v` lists the leader's
variables and then the followers', and `p` is the flat vector of its numbers.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog, minimize, minimize_scalar

import gnep_jax as gnep


def dot(first: Any, second: Any) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def table(p: Any, first: int, rows: int, columns: int) -> list[list[Any]]:
    return [[p[first + columns * i + j] for j in range(columns)] for i in range(rows)]


class Family(ABC):
    """Every variable is at least 0. `sizes` are those of the leader and of each follower."""

    name: str
    sizes: tuple[int, ...]
    inequalities = 0  # of the first follower

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def upper(self, p: Any) -> list[Any]: ...

    @abstractmethod
    def cost(self, player: int, v: Any, p: Any, library: Any) -> Any: ...

    @abstractmethod
    def optimum(self, p: np.ndarray) -> float: ...

    def ineq(self, v: Any, p: Any) -> list[Any]:
        return []

    def spans(self) -> list[slice]:
        ends = np.cumsum(self.sizes)
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    def args(
        self, p: np.ndarray, rng: np.random.Generator, decades: float
    ) -> dict[str, np.ndarray]:
        """Each variable, cost and constraint gets a unit within so many `decades` of 1."""
        counts = {"x": sum(self.sizes), "money": len(self.sizes), "rows": self.inequalities}
        return {"p": p} | {k: 10 ** rng.uniform(-decades, decades, n) for k, n in counts.items()}

    def game(self) -> gnep.StackelbergGame:
        def plain(x: Any, args: Any) -> list[Any]:
            return list(jnp.concatenate(x) / args["x"])

        def player(k: int, span: slice) -> gnep.Player:
            def ineq(x: Any, args: Any) -> Any:
                return jnp.array(self.ineq(plain(x, args), args["p"])) * args["rows"]

            bounds = self.upper(self.draw(np.random.default_rng(0)))[span]
            is_free = np.isinf(bounds).all()
            upper = lambda args: jnp.array(self.upper(args["p"])[span]) * args["x"][span]  # noqa: E731
            return gnep.Player(
                lambda x, args: self.cost(k, plain(x, args), args["p"], jnp) * args["money"][k],
                self.sizes[k],
                ineq=ineq if k == 1 and self.inequalities else None,
                domain=gnep.Box(0, np.inf if is_free else upper),
            )

        leader, *followers = itertools.starmap(player, enumerate(self.spans()))
        return gnep.StackelbergGame([leader], followers)


class Linear(Family):
    """Both levels are linear programs. Some vertex of the joint polytope is optimal."""

    name, sizes, inequalities = "Linear at both levels", (2, 3), 4

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        rows = np.vstack([rng.normal(size=(3, 5)), rng.uniform(0.2, 1, 5)])
        return np.concatenate([rows.ravel(), rng.uniform(1, 3, 4), rng.normal(size=8)])

    def upper(self, p: Any) -> list[Any]:
        return [np.inf] * 5

    def cost(self, player: int, v: Any, p: Any, library: Any) -> Any:
        return dot(table(p, 29, 1, 3)[0], v[2:]) if player else dot(table(p, 24, 1, 5)[0], v)

    def ineq(self, v: Any, p: Any) -> list[Any]:
        return [dot(row, v) - p[20 + i] for i, row in enumerate(table(p, 0, 4, 5))]

    def optimum(self, p: np.ndarray) -> float:
        a, b = p[:20].reshape(4, 5), p[20:24]
        faces, sides = np.vstack([a, -np.eye(5)]), np.append(b, np.zeros(5))
        chosen = map(list, itertools.combinations(range(9), 5))
        vertices = [np.linalg.solve(faces[rows], sides[rows]) for rows in chosen]
        for v in sorted(vertices, key=lambda v: p[24:29] @ v):
            if (faces @ v <= sides + 1e-10).all():
                best = linprog(p[29:], a[:, 2:], b - a[:, :2] @ v[:2] + 1e-12)
                if best.status == 0 and p[29:] @ v[2:] <= best.fun + 1e-8:
                    return float(p[24:29] @ v)
        raise AssertionError("0 is feasible")


class Projection(Family):
    """The follower projects an image of the leader's choice onto a box. A grid finds the best."""

    name, sizes = "Nonlinear leader, follower on a box", (2, 3)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([2 * rng.normal(size=6), rng.normal(size=3), rng.uniform(0, 1, 5)])

    def upper(self, p: Any) -> list[Any]:
        return [1.0] * 5

    def _image(self, v: Any, p: Any, library: Any) -> list[Any]:
        bent = [library.exp(v[0]) - 1.7, v[1] - 0.5]
        return [dot(row, bent) + 0.5 + p[6 + i] / 2 for i, row in enumerate(table(p, 0, 3, 2))]

    def cost(self, player: int, v: Any, p: Any, library: Any) -> Any:
        if player:
            return sum((f - w) ** 2 for f, w in zip(v[2:], self._image(v, p, library), strict=True))
        return sum((v[k] - p[9 + k]) ** 2 for k in range(5)) + library.exp(v[0] * v[2]) / 4

    def optimum(self, p: np.ndarray) -> float:
        def value(own: Any) -> Any:
            own = list(np.clip(own, 0, 1))
            return self.cost(0, own + list(np.clip(self._image(own, p, np), 0, 1)), p, np)

        grid = np.array(np.meshgrid(*[np.linspace(0, 1, 401)] * 2)).reshape(2, -1)
        starts = grid[:, np.argsort(value(grid))[:100:20]].T
        options = {"xatol": 1e-10, "fatol": 1e-13}
        return min(minimize(value, x, method="Nelder-Mead", options=options).fun for x in starts)


class Oligopoly(Family):
    """Three Cournot followers with capacities, under exponential demand. A scan finds the best."""

    name, sizes = "Leader of a nonlinear oligopoly", (1, 1, 1, 1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([rng.uniform(0.03, 0.25, 4), rng.uniform(0.1, 0.9, 3)])

    def upper(self, p: Any) -> list[Any]:
        return [4.0, p[4], p[5], p[6]]

    def cost(self, player: int, v: Any, p: Any, library: Any) -> Any:
        return (p[player] - library.exp(-sum(v))) * v[player]

    def optimum(self, p: np.ndarray) -> float:
        def value(own: Any) -> Any:
            low, high = own + 0.0, own + 3.0
            for _ in range(55):  # bisect for the total at which the followers supply the rest
                total = (low + high) / 2
                rest = np.clip(1 - np.multiply.outer(np.exp(total), p[1:4]), 0, p[4:]).sum(axis=-1)
                low, high = np.where(own + rest > total, (total, high), (low, total))
            return (p[0] - np.exp(-total)) * own

        grid = np.linspace(0, 4, 4001)
        best = grid[value(grid).argmin()]
        around = max(best - 1e-3, 0), best + 1e-3
        return float(minimize_scalar(value, bounds=around, options={"xatol": 1e-12}).fun)


class Bid(Family):
    """An offer into a merit order of three plants. The best leaves one just at the margin."""

    name, sizes, inequalities = "Offer into a merit order", (1, 4, 1), 1

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([np.cumsum(rng.uniform(0.2, 2, 3)), rng.uniform(0.2, 0.45, 2)])

    def upper(self, p: Any) -> list[Any]:
        return [0.95, 2.0, p[3], p[4], 2.0, np.inf]

    def cost(self, player: int, v: Any, p: Any, library: Any) -> Any:
        output, price = v[1:5], v[5]
        costs = [-price * output[0], dot([0, p[0], p[1], p[2]], output) - price * sum(output)]
        return [*costs, price * (sum(output) - 1)][player]

    def ineq(self, v: Any, p: Any) -> list[Any]:
        return [v[1] - v[0]]

    def optimum(self, p: np.ndarray) -> float:
        return -float(max(p[:3] * [0.95, 1 - p[3], 1 - p[3] - p[4]]))


FAMILIES = (Linear(), Projection(), Oligopoly(), Bid())
