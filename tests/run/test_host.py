"""A direct solve runs in NumPy, from the same source that is traced under `jit`."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnep_jax as gnep
from benchmarks import closed_forms
from gnep_jax._backends.compiled import Compiled
from gnep_jax._run import tiers
from gnep_jax._solvers import loop

pytestmark = pytest.mark.usefixtures("fresh_programs")


@pytest.fixture
def namespaces(monkeypatch):
    """For each run of the solver's loop, whether it was on the host."""
    seen, solve = [], loop.solve
    monkeypatch.setattr(loop, "solve", lambda p: seen.append(p.xp.is_host) or solve(p))
    return seen


def compiled(events):
    return any("backend" in event for event in events)


def chain(size):
    """Neighbours who want to be alike, and to reach their own targets. The answer is linear."""
    matrix = 3 * np.eye(size) - np.eye(size, k=1) - 0.5 * np.eye(size, k=-1)
    player = gnep.Complementarity(lambda x, target: matrix @ x[0] - target, size, domain=gnep.Box())
    return gnep.Game([player]), matrix


EXAMPLES = {
    "small": lambda: gnep.problems.cournot(5),
    "dense": lambda: gnep.problems.cournot(60, aggregative=False),
    "aggregative": lambda: gnep.problems.cournot(500),
    "trajectory": lambda: gnep.problems.crossing(2, 12),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_first_solve_traces_no_solver_and_compiles_nothing(name, namespaces, compilations):
    game, args = EXAMPLES[name]()
    assert gnep.solve(game, args=args).converged
    assert namespaces == [True]
    assert not compiled(compilations)


def test_the_rescue_traces_nothing_more(compilations):
    well = gnep.Game([gnep.Player(lambda x: (x[0] ** 2 - 1) ** 2)])
    assert gnep.solve(well, 0.9).stats.restarts == 0
    compilations.clear()
    rescued = gnep.solve(well, 0.0)
    assert rescued.stats.restarts > 0
    assert abs(np.asarray(rescued.flat)) == pytest.approx(1)
    assert compilations == []


def test_a_compiled_game_is_rescued_on_the_host(namespaces):
    well = gnep.Game([gnep.Player(lambda x: (x[0] ** 2 - 1) ** 2)])
    for _ in range(tiers.NATIVE_SOLVES + 1):
        gnep.solve(well, 0.9)
    namespaces.clear()
    assert abs(gnep.solve(well, 0.0).flat) == pytest.approx(1)
    assert namespaces == [True]


def test_a_game_of_middle_size_is_compiled_only_for_a_long_series(monkeypatch, namespaces):
    game, matrix = chain(30)
    targets = np.random.default_rng(0).normal(size=(12, 30))
    answers = np.linalg.solve(matrix, targets.T).T
    assert_allclose(gnep.sweep(game, targets).flat, answers, atol=1e-9)
    assert_allclose(gnep.solve(game, args=targets[0]).flat, answers[0], atol=1e-9)
    assert all(namespaces)
    monkeypatch.setattr(tiers, "XLA_EVALUATIONS", 20)
    assert_allclose(gnep.solve(game, args=targets[1]).flat, answers[1], atol=1e-9)
    assert not namespaces[-1]


def test_a_large_game_is_never_compiled_whole(monkeypatch, namespaces):
    monkeypatch.setattr(tiers, "XLA_EVALUATIONS", 0)
    game, args = gnep.problems.crossing(2, 12)
    assert game.receding_horizon(3, args=args).solutions.converged.all()
    assert all(namespaces)


@pytest.mark.parametrize(
    ("name", "start"), [("A.3", 1), ("A.8", 0), ("A.14", 0), ("A.16a", 0), ("A.18", 0)]
)
@pytest.mark.parametrize("run", [Compiled, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_the_host_takes_the_steps_of_the_traced_loop(name, start, run):
    problem = gnep.problems.load(name)
    direct = gnep.solve(problem.game, problem.starts[start], history=True, max_steps=6)
    traced = run(lambda x: gnep.solve(problem.game, x, history=True, max_steps=6))(
        problem.starts[start]
    )
    count = len(direct.history)
    assert (direct.status, direct.stats.steps) == (traced.status, traced.stats.steps)
    assert_allclose(direct.history.flat, traced.history.flat[:count], rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_a_trajectory_takes_few_steps_under_jit_too():
    game, args = gnep.problems.crossing(2, 12)
    direct = gnep.solve(game, args=args)
    traced = jax.jit(lambda args: gnep.solve(game, args=args))(args)
    assert direct.converged and traced.converged
    assert max(direct.stats.steps, traced.stats.steps) <= 20
    assert_allclose(direct.flat, traced.flat, atol=1e-7)


def test_a_replan_takes_at_most_four_steps():
    game, args = gnep.problems.crossing(3, 30)
    plans = game.receding_horizon(8, args=args).solutions
    assert plans.converged.all()
    assert plans.stats.steps[0] <= 25
    assert plans.stats.steps[1:].max() <= 4


def test_derivatives_of_a_large_game_in_every_mode():
    game, matrix = chain(400)
    target, inverse = np.linspace(1, 2, 400), np.linalg.inv(matrix)

    def first(target):
        return gnep.solve(game, args=target).flat[:3]

    assert_allclose(jax.grad(lambda t: first(t)[1])(target), inverse[1], atol=1e-9)
    assert_allclose(jax.jacrev(first)(target), inverse[:3], atol=1e-9)
    assert_allclose(jax.jvp(first, (target,), (target,))[1], inverse[:3] @ target, atol=1e-9)
    push = jax.linearize(first, target)[1]
    assert_allclose(jax.jit(push)(target), inverse[:3] @ target, atol=1e-9)


def test_the_gradient_of_a_large_game_with_bounds_from_args():
    game, args = gnep.problems.charging(8)
    sol = gnep.solve(game, args=args)
    assert closed_forms.charging_error(sol, args) < 1e-9

    def first_hour(energy):
        return gnep.solve(game, args=args | {"energy": energy}).x[0][0, 12]

    step = 1e-5 * np.eye(8)[0]
    slope = (first_hour(args["energy"] + step) - first_hour(args["energy"] - step)) / 2e-5
    assert_allclose(jax.grad(first_hour)(args["energy"])[0], slope, rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_verbose_prints_a_line_for_each_step(wrap, capsys):
    game = gnep.problems.load("A.13").game
    sol = wrap(lambda x: gnep.solve(game, x, verbose=True, solver=gnep.HALA(rescue=False)))(
        np.zeros(3)
    )
    jax.effects_barrier()
    header, *lines, last = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["step", "attempt", "phase"]
    assert [int(line.split()[0]) for line in lines] == list(range(1, int(sol.stats.steps) + 1))
    phases = [line.split()[2] for line in lines]
    assert phases.count("interior") == sol.stats.main_steps
    assert phases.count("active-set") == sol.stats.finish_steps
    assert last.startswith(f"converged after {sol.stats.steps} steps")
    gnep.solve(game)
    assert capsys.readouterr().out == ""


def test_ctrl_c_stops_a_solve_in_its_step_and_leaves_the_game_usable(monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    game, args = gnep.problems.crossing(2, 12)
    passes, one_pass = [], loop._one_pass

    def interrupted(*inputs):
        passes.append(None)
        if len(passes) == 5:
            os.kill(os.getpid(), signal.SIGINT)
        return one_pass(*inputs)

    monkeypatch.setattr(loop, "_one_pass", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gnep.solve(game, args=args)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(passes) == 5
    assert gnep.solve(game, args=args).converged


def test_zero_times_infinity_in_a_large_game_is_not_lost():
    mask = np.arange(400) > 0
    entropy = gnep.Player(
        lambda x: jnp.sum((x[0] - 2) ** 2 + mask * jnp.log(x[0])),
        400,
        domain=gnep.Box(np.where(mask, 1, -1), np.where(mask, 3, -0.5)),
    )
    assert gnep.solve(gnep.Game([entropy])).status == gnep.Status.NON_FINITE
