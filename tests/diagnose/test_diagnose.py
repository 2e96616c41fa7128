"""`diagnose`, on small games where each condition is known to hold or to fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gnep_jax as gnep
from tests.batch import files

pytestmark = pytest.mark.slow

CURVED = gnep.Game(
    [
        gnep.Player(
            lambda x, a: a["c"] @ x[0] + a["q"] * x[0] @ x[0],
            2,
            ineq=lambda x, a: a["A"] @ x[0] + a["S"] @ x[0] ** 2 - a["b"],
        )
    ]
)
# The first player's constraints may depend on the second player's variable.
AFFINE = gnep.Game(
    [
        gnep.Player(
            lambda x: jnp.sum(x[0] ** 2),
            2,
            ineq=lambda x, a: a["A"] @ jnp.append(x[0], x[1]) - a["b"],
            eq=lambda x, a: a["E"] @ jnp.append(x[0], x[1]),
            domain=gnep.Box(lambda a: a["lower"], jnp.inf),
        ),
        gnep.Player(lambda x: x[1] ** 2),
    ]
)


def curved(c=(0, 0), q=0, A=0, S=0, b=(0, 0)):
    square = np.zeros((2, 2))
    return {
        "c": np.array(c, float),
        "q": 1.0 * q,
        "A": square + A,
        "S": square + S,
        "b": np.array(b, float),
    }


def affine(A=0, b=(0, 0), E=(0, 1, 0), lower=-np.inf):
    return {
        "A": np.zeros((2, 3)) + A,
        "b": np.array(b, float),
        "E": np.array(E, float),
        "lower": float(lower),
    }


REGULAR = curved(c=(-2, -2), q=1, A=[[1, 1], [1, 0]], b=(1, 5))
SQUARE = curved(c=(1, 0), q=1, S=[[1, 0], [0, 0]], b=(0, 1))
DISCS = curved(c=(0, 1), A=[[2, 0], [-2, 0]], S=1)
INFEASIBLE = curved(q=1, A=[[1, 0], [-2, 0]], b=(-1, -2))


def stopped_at(game, x, args):
    x = np.zeros(game.size) + x
    sol = gnep.solve(game, x, args=args, solver=gnep.HALA(rescue=False), tol=1e30, max_steps=0)
    np.testing.assert_array_equal(sol.flat, x)
    return sol


def at(game, x, args=None):
    """The diagnosis of a chosen point, which no solve need reach."""
    return gnep.diagnose(game, stopped_at(game, x, args), args=args)


def run(args, solver):
    sol = gnep.solve(CURVED, 0.5, args=args, solver=solver, history=True)
    return sol, gnep.diagnose(CURVED, sol, args=args)


def verdicts(report):
    findings = report.quasinormality, report.strong_quasinormality
    return bool(report.licq[0]), bool(report.mfcq[0]), *(finding.verdict for finding in findings)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("rows", "others", "expected"),
    [
        ([[1, 0, 0], [0, 0, 0]], {"b": (0, 1)}, (True, True, "holds", "holds")),
        ([[1, 0, 0], [2, 0, 0]], {}, (False, True, "holds", "holds")),
        ([[1, 0, 1], [-1, 0, -1]], {}, (False, False, "holds", "fails")),
        ([[1, 0, 0], [-1, 0, 1]], {}, (False, False, "fails", "fails")),
        ([[0, 1, 0], [0, 0, 0]], {"b": (0, 1)}, (False, False, "holds", "fails")),
        (
            [[1, 0, 0], [0, 0, 0]],
            {"b": (0, 1), "lower": 0, "E": (1, -1, 0)},
            (False, False, "fails", "fails"),
        ),
        (0, {"b": (1, 1), "E": (0, 0, 0)}, (False, False, "holds", "holds")),
        (0, {"b": (1, 1), "E": (0, 0, 1)}, (False, False, "fails", "fails")),
    ],
    ids=[
        "independent",
        "duplicated",
        "equality as two inequalities",
        "a rival closes the gap",
        "inequality along an equality",
        "pinned on a bound",
        "0 = 0",
        "a rival's equality",
    ],
)
def test_qualifications_with_affine_constraints(rows, others, expected, scale):
    args = affine(np.array(rows) * np.array([[scale], [1]]), **others)
    assert verdicts(at(AFFINE, 0, args)) == expected


def test_active_sets():
    report = at(AFFINE, 0, affine([[1, 0, 0], [1, 1, 0]], b=(1, 0), lower=0))
    assert report.active == (("ineq[1]", "eq", "lower[0]", "lower[1]"), ())
    assert report.feasible and report.run is None and "history=True" in repr(report)


def test_the_witness_is_one():
    args = affine([[3, 0, 0], [-1, 0, 1]])
    player, multipliers, points = at(AFFINE, 0, args).quasinormality.witness
    assert player == 0 and multipliers == pytest.approx({"ineq[0]": 1 / 3, "ineq[1]": 1})
    assert points.shape == (1, 3, 3) and np.all(points[0] @ args["A"].T > 0)
    assert np.all(np.diff(np.linalg.norm(points[0], axis=1)) < 0)


@pytest.mark.parametrize("args", [SQUARE, DISCS], ids=["square", "tangent discs"])
@pytest.mark.parametrize("error", [0, 1e-5])
def test_curvature_alone_breaks_quasinormality(args, error):
    report = at(CURVED, [error * (args is SQUARE), error], args)
    assert verdicts(report) == (False, False, "fails", "fails")
    points = report.quasinormality.witness.points[0]
    rows = points @ args["A"].T + points**2 @ args["S"].T - args["b"]
    assert np.all(rows[:, args["b"] == 0] > 0)


def test_what_sampling_cannot_prove_is_undecided():
    report = at(CURVED, 0, curved(S=[[-1, 0], [0, 0]], b=(0, 1)))
    assert verdicts(report) == (False, False, "undecided", "undecided")


def test_simplex_ball_and_group():
    game = gnep.Game(
        [
            gnep.Group(
                2,
                lambda i, x: x[0][i][0],
                2,
                ineq=lambda i, x, a: x[0][i][0] - a[i],
                domain=gnep.Simplex(),
            ),
            gnep.Player(
                lambda x: x[1][1], 2, ineq=lambda x, a: a[2] * (1 - x[1][0]), domain=gnep.Ball()
            ),
        ]
    )
    x = [0.5, 0.5, 0, 1, 1, 0]
    report = at(game, x, np.array([0.5, 0, 1]))
    assert report.active == (("ineq",), ("ineq", "lower[0]"), ("ineq", "boundary"))
    assert report.mfcq.tolist() == [True, False, False]
    report = at(game, x, np.array([0.5, 1, -1]))
    assert report.mfcq.all() and report.licq.tolist() == [True, True, False]


CONE = gnep.Game(
    [
        gnep.Player(
            lambda x: x[0] @ x[0],
            3,
            ineq=lambda x, a: a["A"] @ x[0] - a["b"],
            domain=gnep.Box(lambda a: a["lower"], jnp.inf),
        )
    ]
)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_mfcq_matches_the_linear_program_of_its_definition(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-1, 2, (rng.integers(1, 5), 3)).astype(float)
    bounded = rng.random(3) < 0.3
    count = len(rows)
    args = {
        "A": np.pad(rows, ((0, 4 - count), (0, 0))),
        "b": 1.0 * (np.arange(4) >= count),
        "lower": np.where(bounded, 0, -np.inf),
    }
    bounds = [(0 if flag else None, None) for flag in bounded]
    inward = linprog(np.zeros(3), A_ub=rows, b_ub=-np.ones(count), bounds=bounds)
    assert at(CONE, 0, args).mfcq[0] == inward.success


def test_certificate_of_infeasibility():
    _, report = run(INFEASIBLE, gnep.HALA.paper())
    (certificate,) = report.certificates
    assert not report.feasible and certificate.holds and "Proposition 6.7" in repr(report)
    assert certificate.multipliers == pytest.approx({"ineq[0]": 1, "ineq[1]": 0.5})
    assert not any(report.run.supports.values()) and report.run.theorem_6_1 is None
    assert report.run.theorem_7_1 is None and not report.run.theorem_7_2


def test_no_certificate_where_the_violation_can_fall():
    assert [found.holds for found in at(CURVED, 2, REGULAR).certificates] == [False]
    against_a_bound = affine([[1, 0, 0], [0, 0, 0]], b=(-1, 1), lower=0)
    assert [found.holds for found in at(AFFINE, 0, against_a_bound).certificates] == [True]


def test_measures_follow_their_definitions():
    sol, report = run(REGULAR, gnep.HALA.paper())
    x, multipliers = (np.asarray(v) for v in (sol.history.flat, sol.history.multipliers.ineq[0]))
    rows = x @ REGULAR["A"].T - REGULAR["b"]
    expected = {
        "stationarity": REGULAR["c"] + 2 * x + multipliers @ REGULAR["A"],
        "AKKT": np.minimum(-rows, multipliers),
        "AGP": multipliers * np.minimum(rows, 0),
        "CAKKT": multipliers * rows,
        "multiplier": multipliers,
    }
    for name, table in expected.items():
        np.testing.assert_allclose(report.run.measures[name], np.abs(table).max(axis=1), atol=1e-12)
    assert all(report.run.supports.values()) and report.run.multipliers_bounded.all()
    assert report.run.theorem_6_1 == 1


def test_theorems_with_and_without_multipliers():
    found = run(curved(c=(-4, -2), q=1, A=[[1, 1], [1, 0]], b=(1, 5)), gnep.SALA())[1].run
    assert found.multipliers_bounded.all() and found.penalties_bounded.all()
    assert found.theorem_7_1 == "a" and found.theorem_7_2
    found = run(SQUARE, gnep.SALA())[1].run
    assert not found.multipliers_bounded.any() and not found.penalties_bounded.any()
    assert found.theorem_7_1 == "b" and found.theorem_7_2
    assert run(SQUARE, gnep.HALA.paper())[1].run.theorem_6_1 == 2


T = np.geomspace(1e-1, 1e-5, 9)
OPPOSED = curved(A=[[1, 0], [-1, 0]])


@pytest.mark.parametrize(
    ("args", "first", "multipliers", "expected"),
    [
        (SQUARE, -T, [1 / (2 * T) - 1, 0 * T], {"AKKT", "AGP", "CAKKT", "PAKKT", "PCAKKT"}),
        (OPPOSED, T**2, [1 / T, 1 / T], {"AKKT", "AGP", "CAKKT"}),
        (OPPOSED, T**2, [T**-2, T**-2], {"AKKT"}),
        (
            curved(A=[[1, 0], [-1, 0]], b=(1 - 1e-7, -1 - 1e-7)),
            1 + T**2,
            [T**-2, T**-2],
            {"AKKT", "AGP", "PAKKT"},
        ),
        (REGULAR, T, [0 * T, 0 * T], set()),
    ],
)
def test_sequences_that_tell_the_conditions_apart(args, first, multipliers, expected, tmp_path):
    """A saved solution is given a history that no solver would take."""
    path, points = tmp_path / "run.npz", np.column_stack([first, 0 * T])
    run(REGULAR, gnep.HALA.paper())[0].save(path)
    history = {k: v for k, v in files.read(path)[1].items() if k.startswith("history.")}
    (ineq,) = (name for name in history if name.startswith("history.multipliers"))
    history["history.x"][: len(T)], history[ineq][: len(T)] = (
        points,
        np.transpose(multipliers)[:, None],
    )
    history["history.length"][...] = len(T)
    stopped_at(CURVED, points[-1], args).save(path)
    header, arrays = files.read(path)
    files.write(path, header, arrays | history)
    supports = gnep.diagnose(CURVED, gnep.load(path), args=args).run.supports
    assert {name for name, holds in supports.items() if holds} == expected


def test_a_point_that_is_not_finite():
    (sol,) = gnep.multistart(CURVED, np.full((1, 2), np.nan), args=REGULAR)
    assert np.isnan(sol.flat).all()
    report = gnep.diagnose(CURVED, sol, args=REGULAR)
    assert not report.feasible and report.quasinormality.verdict == "undecided"


def test_bad_input():
    sol, _ = run(REGULAR, gnep.HALA.paper())
    with pytest.raises(TypeError, match="must be a Solution"):
        gnep.diagnose(CURVED, sol.x, args=REGULAR)
    with pytest.raises(ValueError, match="its own game"):
        gnep.diagnose(AFFINE, sol, args=affine())
    with pytest.raises(ValueError, match="not solved with these `args`"):
        gnep.diagnose(CURVED, sol, args=SQUARE)
    with pytest.raises(ValueError, match="batch"):
        gnep.diagnose(CURVED, jax.tree.map(lambda leaf: leaf[None], sol), args=REGULAR)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda sol: gnep.diagnose(CURVED, sol, args=REGULAR))(sol)
