"""Feedback equilibria, beside QuantEcon and PYDGENS: `python -m benchmarks.feedback`.

The parts are `duopoly` and `vehicles`. For the vehicles each solver runs in a new process, and its
first answer covers the building of the model but not the imports.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import gnep_jax as gnep
from benchmarks.measure import (
    duration,
    in_new_process,
    in_turns,
    print_machine,
    print_table,
    settle,
    timed,
)

FRICTION, DISCOUNT = 12.0, 0.96
VEHICLES, STAGES, INTERVAL = 3, 30, 0.2
SCENES = 5
SUBSTEPS = 2  # of the Runge-Kutta method in a stage, as PYDGENS takes


def quantecon_rule(tol: float = 1e-8) -> np.ndarray:
    """Firm 0's stationary rule, as the coefficients of (1, q₀, q₁)."""
    from quantecon import nnash

    profit = np.array([[0, -5.0, 0], [-5, 2, 1], [0, 1, 0]])
    swap, moves = [0, 2, 1], np.eye(3)[:, 1:]
    costs = profit, profit[swap][:, swap], FRICTION, FRICTION, *[0.0] * 6
    return -nnash(np.eye(3), moves[:, :1], moves[:, 1:], *costs, beta=DISCOUNT, tol=tol)[0][0]


def duopoly(horizon: int) -> gnep.TrajectoryGame:
    def firm(i: int) -> gnep.Agent:
        def loss(q: Any, u: Any, friction: Array) -> Array:
            return (friction * u[i] ** 2 - (10 - 2 * (q[0] + q[1])) * q[i])[0]

        return gnep.Agent(lambda q, u: q + u, loss, [1.0], control_size=1)

    return gnep.TrajectoryGame([firm(0), firm(1)], horizon, feedback=True, discount=DISCOUNT)


def first_rule(game: gnep.TrajectoryGame) -> np.ndarray:
    sol = gnep.solve(game, args=FRICTION)
    assert sol.converged
    slopes = [np.asarray(table)[0, 0, 0] for table in game.gains(sol, FRICTION)[0]]
    return np.array([np.asarray(game.controls(sol)[0])[0, 0] - sum(slopes), *slopes])


def on_duopoly() -> None:
    """The horizon is the shortest multiple of 5 at which the first rule is as good as nnash's."""
    exact = quantecon_rule(1e-14)
    allowed = abs(quantecon_rule() - exact).max()
    for horizon in range(40, 200, 5):
        if (error := abs(first_rule(game := duopoly(horizon)) - exact).max()) <= allowed:
            break
    calls = [
        quantecon_rule,
        lambda: gnep.solve(game, args=FRICTION).flat,
        partial(first_rule, game),
    ]
    settle(calls[1])
    for _ in range(30):  # until `gains` is compiled too
        calls[2]()
    theirs, *ours = in_turns(calls, 100)
    rows = [["QuantEcon's nnash", f"{allowed:.1e}", duration(theirs), 1]]
    for name, seconds in zip((f"solve, {horizon} stages", "solve and gains"), ours, strict=True):
        rows.append([name, f"{error:.1e}", duration(seconds), f"{theirs / seconds:.2g}"])
    print_table(["the duopoly", "error of the rule", "a repeat", "times as fast"], rows)


def velocity(state: Array, control: Array) -> Array:
    """A unicycle: (x, y, heading, speed), steered by a turn rate and an acceleration."""
    _, _, heading, speed = state
    return jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), *control])


def stage_cost(i: int, goals: np.ndarray, states: Any, controls: Any) -> Array:
    gaps = [states[i][:2] - states[j][:2] for j in range(VEHICLES) if j != i]
    nearness = sum(jnp.exp(-jnp.sum(gap**2) / 2) for gap in gaps)
    miss = jnp.sum((states[i][:2] - goals[i]) ** 2)
    return jnp.sum(controls[i] ** 2) + 0.1 * miss + 5 * nearness


def terminal_cost(i: int, goals: np.ndarray, states: Any) -> Array:
    return jnp.sum((states[i][:2] - goals[i]) ** 2) + states[i][3] ** 2


Solve = Callable[[np.ndarray], tuple[Any, Any]]  # from the first states: converged, and controls


def our_vehicles(goals: np.ndarray) -> Solve:
    def drive(state: Array, control: Array) -> Array:
        h = INTERVAL / SUBSTEPS
        for _ in range(SUBSTEPS):
            k1 = velocity(state, control)
            k2 = velocity(state + h / 2 * k1, control)
            k3 = velocity(state + h / 2 * k2, control)
            k4 = velocity(state + h * k3, control)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state

    def vehicle(i: int) -> gnep.Agent:
        return gnep.Agent(
            drive,
            lambda states, controls: stage_cost(i, goals, states, controls),
            lambda starts: starts[i],
            control_size=2,
            state_size=4,
            terminal_cost=lambda states: terminal_cost(i, goals, states),
        )

    game = gnep.TrajectoryGame(list(map(vehicle, range(VEHICLES))), STAGES, feedback=True)

    def solve(starts: np.ndarray) -> tuple[Any, Any]:
        sol = gnep.solve(game, args=starts)
        return sol.converged, sol.flat

    return solve


def their_vehicles(goals: np.ndarray) -> Solve:
    import pydgens

    def by_vehicle(vector: Array) -> Array:
        return vector.reshape(VEHICLES, -1)

    def dynamics(t: Array, x: Array, u: Array) -> Array:
        return jnp.concatenate(list(map(velocity, by_vehicle(x), by_vehicle(u))))

    def player(i: int) -> Any:
        cost = pydgens.player_cost(
            running=lambda t, x, u: stage_cost(i, goals, by_vehicle(x), by_vehicle(u)),
            terminal=lambda t, x: terminal_cost(i, goals, by_vehicle(x)),
        )
        return pydgens.player(name=str(i), cost=cost, joint_ctrl_slice=slice(2 * i, 2 * i + 2))

    game = pydgens.game(
        tg=pydgens.time_grid(nt=STAGES + 1, dt=INTERVAL),
        dynamics=pydgens.nonlinear_dynamics(nx=4 * VEHICLES, nu=2 * VEHICLES, dynamics=dynamics),
        players=list(map(player, range(VEHICLES))),
    )

    def solve(starts: np.ndarray) -> tuple[Any, Any]:
        result = pydgens.solve(game, x0=jnp.asarray(starts.ravel()), method="ilq")
        return result.converged, result.joint_controls

    return solve


class Timings(NamedTuple):
    first: float
    repeat: float  # the median over the scenes
    solved: int


def time_vehicles(build: Callable[[np.ndarray], Solve]) -> Timings:
    if build is their_vehicles:
        import pydgens  # noqa: F401, so that its import is not timed

    scene, rng = gnep.problems.crossing(VEHICLES, STAGES).args, np.random.default_rng(0)
    starts = scene["start"] + rng.uniform(-0.2, 0.2, (SCENES, VEHICLES, 4))
    began = time.perf_counter()
    solve = build(scene["goal"])
    timed(solve, starts[0])
    first = time.perf_counter() - began
    if build is our_vehicles:
        for _ in range(8):  # after which it is compiled
            solve(starts[0])
    answers, seconds = zip(*(timed(solve, start) for start in starts), strict=True)
    return Timings(first, float(np.median(seconds)), sum(bool(a[0]) for a in answers))


def on_vehicles() -> None:
    ours = in_new_process(time_vehicles, our_vehicles)
    cases = {
        "gnep_jax, to 1e-8": ours,
        "PYDGENS, to its default of 5e-2": in_new_process(time_vehicles, their_vehicles),
    }
    rows = [
        [
            name,
            duration(first),
            f"{first / ours.first:.2g}",
            duration(repeat),
            f"{repeat / ours.repeat:.3g}",
            solved,
        ]
        for name, (first, repeat, solved) in cases.items()
    ]
    header = ["first answer", "over ours", "a repeat", "over ours", f"solved of {SCENES}"]
    print_table([f"{VEHICLES} vehicles, {STAGES} stages", *header], rows)


PARTS = {"duopoly": on_duopoly, "vehicles": on_vehicles}

if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
