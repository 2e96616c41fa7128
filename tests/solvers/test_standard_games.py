"""The 26 Facchinei–Kanzow games: 44 runs."""

import numpy as np
import pytest

import gnep_jax as gnep
from benchmarks.independent import flat_game

NAMES = gnep.problems.names()
SMALL = [name for name in NAMES if gnep.problems.load(name).game.size <= 60]
UNSOLVED_IN_THE_PAPER = ("A.4", "A.6", "A.7", "A.8", "A.9b", "A.10")


def runs(names=NAMES):
    return [(p, start) for p in map(gnep.problems.load, names) for start in p.starts]


def failures(solver, chosen, **options):
    """The runs that fail. Those that converge must pass an independent test."""
    failed = []
    for problem, start in chosen:
        sol = gnep.solve(problem.game, start, solver=solver, **options)
        if not sol.converged:
            failed.append(problem.name)
            continue
        variational, tol = options.get("variational", True), options.get("tol", 1e-8)
        error = flat_game(problem.game).kkt_error(sol.flat, variational=variational)
        assert error < 10 * tol, problem.name
    return failed


def test_the_catalogue():
    assert (len(NAMES), len(runs())) == (26, 44)
    assert [gnep.problems.load(f"A.10{k}").game.size for k in "abcde"] == [24, 125, 222, 370, 576]


@pytest.mark.parametrize("name", NAMES)
def test_the_default_solves_every_run(name):
    problem = gnep.problems.load(name)
    check = flat_game(problem.game)
    for start in problem.starts:
        sol = gnep.solve(problem.game, start)
        assert sol.converged, sol
        assert max(sol.residuals) <= 1e-8
        assert check.kkt_error(sol.flat) < 1e-8
        assert check.best_gain(sol.flat) < 1e-7
        if problem.unique and name != "A.15":
            atol = 2e-3 if "published" in problem.reference_name else 1e-5
            np.testing.assert_allclose(problem.quantity(sol.x), problem.reference, atol=atol)


def test_a15_against_its_closed_form():
    """No bound is active, so it is a linear system. The published point is 2.3e-3 from it."""
    c, d = np.array([[0.04, 0.035, 0.125, 0.0166, 0.05, 0.05], [2, 1.75, 1, 3.25, 3, 3]])
    company = np.array([0, 1, 1, 2, 2, 2])
    exact = np.linalg.solve(2 + 2 * (company == company[:, None]) + np.diag(c), 378.4 - d)
    problem = gnep.problems.load("A.15")
    np.testing.assert_allclose(gnep.solve(problem.game).flat, exact, atol=1e-6)
    assert np.abs(problem.reference - exact).max() == pytest.approx(2.3e-3, abs=1e-4)


def test_the_median_run_takes_at_most_7_steps():
    assert np.median([gnep.solve(p.game, start).stats.steps for p, start in runs()]) <= 7


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.slow
def test_random_starts_converge(name):
    game = gnep.problems.load(name).game
    check = flat_game(game)
    starts = np.clip(np.random.default_rng(1).uniform(0, 10, (256, game.size)), *check.bounds())
    sols = gnep.multistart(game, starts)
    assert sols.converged.all()
    assert max(check.kkt_error(x) for x in sols.flat[sols.converged][::16]) < 1e-7


@pytest.mark.parametrize(
    ("solver", "least"),
    [(gnep.HALA(rescue=False), 44), (gnep.Newton(), 43), (gnep.SALA(), 41)],
    ids=repr,
)
@pytest.mark.slow
def test_the_other_solvers(solver, least):
    failed = failures(solver, runs())
    assert 44 - len(failed) >= least, failed


@pytest.mark.slow
def test_the_printed_algorithm_solves_the_papers_runs():
    chosen = runs([name for name in NAMES if not name.startswith(UNSOLVED_IN_THE_PAPER)])
    chosen = [(p, start) for p, start in chosen if (p.name, start[0]) != ("A.2", 1)]
    assert len(chosen) == 25
    assert failures(gnep.HALA.paper(), chosen, tol=1e-6, variational=False) == []
