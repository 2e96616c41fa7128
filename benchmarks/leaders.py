"""Games with a leader: how often the global optimum is found, and the speed beside IPOPT.

python -m benchmarks.leaders [optima] [speed] [network]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import gnep_jax as gnep
from benchmarks import grids
from benchmarks.bilevel import FAMILIES, Family
from benchmarks.measure import duration, in_turns, print_machine, print_table, timed

SEED = 1000
CASES = 1024  # of a sweep
SETTLING = 200  # solves, by which a single solve is compiled
SHEDDING = 500.0  # $/MWh: the price at which a bus does without


def is_optimal(value: float, optimum: float) -> bool:
    return abs(value - optimum) <= 1e-5 * max(abs(optimum), 0.01)


def optima(count: int, seed: int = SEED) -> Iterator[list[Any]]:
    for family in FAMILIES:
        game, rng, tally, seconds = family.game(), np.random.default_rng(seed), np.zeros(4, int), []
        for _ in range(count):
            args = family.args(p := family.draw(rng), rng, decades=3)
            found, took = timed(gnep.find_equilibria, game, args=args)
            local, optimum = gnep.solve(game, args=args), family.optimum(p)
            best, one = (sol.objectives[0] / args["money"][0] for sol in (found, local))
            is_found = len(found) > 0 and all(is_optimal(value, optimum) for value in best)
            is_global = local.converged and is_optimal(one, optimum)
            tally += [is_found, found.complete, local.converged, is_global]
            seconds.append(took)
        yield [family.name, count, *tally[:2], duration(np.median(seconds)), *tally[2:]]


def scholtes(family: Family) -> Callable[[np.ndarray], float]:
    """The leader's cost by Scholtes' method: t falls from 1 by tenths until no product is 1e-8."""
    import casadi

    example = family.draw(np.random.default_rng(0))
    n, led = sum(family.sizes), family.sizes[0]
    x, p, t = casadi.SX.sym("x", n), casadi.SX.sym("p", len(example)), casadi.SX.sym("t")
    v, capped = casadi.vertsplit(x), np.flatnonzero(np.isfinite(family.upper(example)))
    caps = [v[k] - family.upper(p)[k] for k in capped if k >= led]
    g = casadi.vertcat(*family.ineq(v, p), *(-x[k] for k in range(led, n)), *caps)
    y = casadi.SX.sym("y", g.shape[0])
    stationarity = [
        casadi.gradient(family.cost(k, v, p, casadi) + casadi.dot(y, g), x)[span]
        for k, span in enumerate(family.spans())
        if k
    ]
    rows = casadi.vertcat(*stationarity, g[: family.inequalities, :], -y * g - t)
    model = {
        "x": casadi.vertcat(x, y),
        "p": casadi.vertcat(p, t),
        "f": family.cost(0, v, p, casadi),
        "g": rows,
    }
    options = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("scholtes", "ipopt", model, options)
    least = np.where(np.arange(rows.shape[0]) < n - led, 0, -np.inf)

    def solve(numbers: np.ndarray) -> float:
        point, most = 0, np.append(family.upper(numbers), np.full(y.shape[0], np.inf))
        for slack in 10.0 ** -np.arange(9):
            found = solver(x0=point, p=np.append(numbers, slack), lbx=0, ubx=most, lbg=least, ubg=0)
            point = found["x"]
            if found["g"].full()[-y.shape[0] :].max() + slack <= 1e-8:
                break
        return float(found["f"])

    return solve


def speed(count: int = 16) -> Iterator[list[Any]]:
    for family in FAMILIES:
        rng = np.random.default_rng(SEED)
        cases = [family.args(family.draw(rng), rng, decades=0) for _ in range(CASES)]
        table = jax.tree.map(lambda *rows: np.stack(rows), *cases)
        game, (peer, building) = family.game(), timed(scholtes, family)
        first = timed(gnep.solve, game, args=cases[0])[1]
        peers_first = building + timed(peer, cases[0]["p"])[1]

        def repeat(game: Any = game, peer: Any = peer, cases: Any = cases) -> np.ndarray:
            pairs = (
                (partial(gnep.solve, game, args=c), partial(peer, c["p"])) for c in cases[:count]
            )
            return np.array([in_turns(pair, 1) for pair in pairs])

        early = np.median(repeat(), axis=0)
        compiling = timed(gnep.sweep, game, table)[1]
        sols, swept = timed(gnep.sweep, game, table)
        for case in cases[:SETTLING]:
            gnep.solve(game, args=case)
        times = repeat()
        late, each = np.median(times, axis=0), swept / CASES
        pairs = [(first, peers_first), early, late, (each, times[:, 1].mean())]
        cells = [
            f"{duration(ours)} ({float(f'{theirs / ours:.2g}'):,g}×)" for ours, theirs in pairs
        ]
        yield [family.name, *cells, duration(compiling), f"{sols.converged.sum()} of {CASES}"]


class NetworkBid:
    """One unit offers a quantity to a market with nodal prices, a DC network and fixed loads."""

    def __init__(self, grid: grids.Grid, unit: int) -> None:
        self.grid, self.unit = grid, unit
        self.bus = np.append(grid.unit_bus, grid.load_bus)  # shedding is one more unit at each load
        self.cost = np.append(grid.cost, np.full(len(grid.load), SHEDDING))
        self.capacity = np.append(grid.capacity, grid.load)
        self.demand = np.bincount(grid.load_bus, grid.load, grid.buses)

    def game(self) -> gnep.StackelbergGame:
        grid, unit = self.grid, self.unit

        def flow(x: Any) -> Any:
            angle = jnp.pad(x["angle"], (1, 0))
            return grid.susceptance * (angle[grid.tail] - angle[grid.head])

        def surplus(x: Any) -> Any:
            net = jnp.asarray(-self.demand).at[self.bus].add(x["output"])
            return net.at[grid.tail].add(-flow(x)).at[grid.head].add(flow(x))

        bidder = gnep.Player(
            lambda x: (x["price"][self.bus[unit]] - self.cost[unit]) * x["output"][unit],
            maximize=True,
            domain=gnep.Box(0, self.capacity[unit]),
        )
        plants = gnep.Player(
            lambda x: (self.cost - x["price"][self.bus]) @ x["output"],
            len(self.cost),
            ineq=lambda x: x["output"][unit] - x["offer"],
            domain=gnep.Box(0, self.capacity),
        )
        operator = gnep.Player(
            lambda x: (x["price"][grid.tail] - x["price"][grid.head]) @ flow(x),
            grid.buses - 1,
            ineq=lambda x: (flow(x) - grid.limit, -flow(x) - grid.limit),
        )
        prices = gnep.Complementarity(surplus, grid.buses, domain=None)
        return gnep.StackelbergGame(
            {"offer": bidder}, {"output": plants, "angle": operator, "price": prices}
        )

    def profit(self, offer: float) -> float:
        """By HiGHS, on the operator's linear program."""
        grid, units, lines = self.grid, len(self.cost), np.arange(len(self.grid.tail))
        ends = [
            sparse.csr_array((1.0 + 0 * lines, (lines, end)), (len(lines), grid.buses))
            for end in (grid.tail, grid.head)
        ]
        incidence = ends[0] - ends[1]
        flows = (sparse.diags_array(grid.susceptance) @ incidence)[:, 1:]
        supply = sparse.csr_array(
            (np.ones(units), (self.bus, np.arange(units))), (grid.buses, units)
        )
        limited = sparse.hstack([sparse.csr_array((len(lines), units)), flows])
        capacity = np.where(np.arange(units) == self.unit, offer, self.capacity)
        found = linprog(
            np.append(self.cost, np.zeros(grid.buses - 1)),
            sparse.vstack([limited, -limited]),
            np.tile(grid.limit, 2),
            sparse.hstack([supply, -incidence.T @ flows]),
            self.demand,
            [(0, most) for most in capacity] + [(None, None)] * (grid.buses - 1),
        )
        price = found.eqlin.marginals[self.bus[self.unit]]
        return float((price - self.cost[self.unit]) * found.x[self.unit])


def network(units: int = 2) -> Iterator[list[Any]]:
    grid = grids.read("118_ieee")
    for unit in np.argsort(grid.cost - 1e3 * (grid.capacity > 400))[:units].tolist():
        bid = NetworkBid(grid, unit)
        game = bid.game()
        local, solving = timed(gnep.solve, game)
        found, searching = timed(gnep.find_equilibria, game)
        offers = np.linspace(0, grid.capacity[unit], 1001)
        scan = np.array([bid.profit(offer) for offer in offers])
        cells = [
            f"{float(sol.objectives['offer']):,.1f} at {float(sol.x['offer']):.1f} MW"
            if sol and sol.converged
            else "none"
            for sol in (local, found[0] if found else None)
        ]
        best = f"{scan.max():,.1f} at {offers[scan.argmax()]:.1f} MW"
        yield [
            f"{grid.capacity[unit]:.0f} MW",
            cells[0],
            duration(solving),
            cells[1],
            duration(searching),
            best,
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["optima", "speed", "network"])
    parser.add_argument("--count", type=int, default=25, help="problems of each family")
    options = parser.parse_args()
    print_machine()
    if "optima" in options.parts:
        header = (
            "family",
            "count",
            "global",
            "proved",
            "median time",
            "`solve` converged",
            "and global",
        )
        print_table(header, optima(options.count))
    if "speed" in options.parts:
        header = (
            "family",
            "first solve",
            "early repeat",
            "compiled repeat",
            "case of a sweep",
            "first sweep",
            "converged",
        )
        print_table(header, speed())
    if "network" in options.parts:
        print_table(("unit", "`solve`", "time", "`find_equilibria`", "time", "scan"), network())


if __name__ == "__main__":
    main()
