"""What `design` takes, and what it says of its result."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import gnep_jax as gnep

GAME = gnep.Game([gnep.Player(lambda x, target: jnp.sum((x[0] - target) ** 2), 2)])


def misfit(sol, _):
    return jnp.sum((sol.flat - np.array([2.0, 6.0])) ** 2)


@pytest.mark.slow
def test_tables_in_params_are_optimised_and_come_back_as_tables():
    names = ["north", "south"]
    frame = pd.DataFrame({"slope": [1.0, 1.0], "kind": ["coal", "gas"]}, index=names)
    start = {"level": pd.Series([0.0, 0.0], names, name="level"), "frame": frame}
    upper = {"level": pd.Series([0.5, 9.0], names), "frame": frame[["slope"]] * 9}
    cases = pd.DataFrame({"w": [1.0, 2.0], "year": ["a", "b"]})
    observed = np.array([0.5, 3.0]) + np.outer(cases["w"], [2.0, 4.0])
    result = gnep.design(
        GAME,
        lambda sols, _: jnp.sum((sols.flat - observed) ** 2),
        start,
        bounds=(0, upper),
        scenarios=cases.to_dict("records"),
        to_args=lambda p, case: p["level"] + p["frame"]["slope"] * case["w"],
    )
    assert result.converged and "params['level']" in repr(result)
    pd.testing.assert_series_equal(result.params["level"], start["level"] + [0.5, 3], atol=1e-6)
    pd.testing.assert_frame_equal(result.params["frame"], frame.assign(slope=[2.0, 4]), atol=1e-6)
    assert result.solution.to_dataframe(inputs=True)["year"].tolist() == ["a", "b"]


@pytest.mark.slow
def test_converged_is_about_the_point_and_not_about_why_the_steps_ended():
    resting = gnep.design(GAME, misfit, np.zeros(2), optimizer=optax.sgd(1e-30), bounds=(1, 9))
    assert not resting.converged and "gradient is not 0" in resting.message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"maximise": True}, "`design` has no argument `maximise`. Did you mean `maximize`"),
        ({"maximize": "yes"}, "`maximize`"),
        ({"gtol": -1}, "`gtol`"),
        ({"optimizer": optax.adam}, "`optimizer`"),
        ({"loss": lambda sol: 0}, r"`loss` .* loss\(sol, params\)"),
        ({"scenarios": np.ones(2), "to_args": lambda p: p}, r"to_args\(params, scenario\)"),
        ({"scenarios": (np.ones(2), np.ones(3)), "to_args": max}, r"`scenarios\[1\]` has 3 rows"),
        ({"scenarios": pd.DataFrame({"a": ["x"]}), "to_args": max}, "`scenarios` has no rows"),
        ({"params": {"c": pd.Series([1.0, None])}}, r"`params\['c'\]` has NaN or an empty cell"),
        (
            {"params": pd.Series({"a": 1.0, "b": 2}), "bounds": (pd.Series({"b": 0, "a": 0}), 9)},
            r"`bounds\[0\]` and `params` have the same labels in different orders",
        ),
    ],
)
def test_errors_name_the_arguments_of_design(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gnep.design(GAME, **{"loss": misfit, "params": np.zeros(2)} | changes)
