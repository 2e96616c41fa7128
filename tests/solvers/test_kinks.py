"""A solve that stalls on a kink says whose it is, and the remedy that it gives works."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import gnep_jax as gnep

# Its kink is far from the answer, so it is not to blame.
BYSTANDER = gnep.Player(lambda x: (x["a"] - 0.3 * x["b"].sum() - 1) ** 2 + abs(x["a"] + 50) / 100)
KINKED = {
    "abs": gnep.Player(lambda x: 3 * abs(x["b"] - 1.3) + (x["b"] - x["a"]) ** 2 / 2),
    "max": gnep.Player(lambda x: jnp.maximum((x["b"] - 3) ** 2, (x["b"] + x["a"]) ** 2)),
    "relu": gnep.Player(lambda x: 9 * jax.nn.relu(x["b"] - 2) - 3 * x["b"]),
    "where": gnep.Player(lambda x: jnp.where(x["b"] > 2, 5 * x["b"] - 10, 2 - x["b"])),
    "norm": gnep.Player(lambda x: 3 * jnp.linalg.norm(x["b"] - 1) + x["b"] @ x["b"] / 2, 2),
    "constraint": gnep.Player(
        lambda x: jnp.sum((x["b"] - jnp.array([0.3, 3])) ** 2),
        2,
        ineq=lambda x: abs(x["b"]).sum() - 1,
    ),
}


@pytest.mark.parametrize(
    "kind", [k if k == "abs" else pytest.param(k, marks=pytest.mark.slow) for k in KINKED]
)
def test_the_message_names_the_player_and_the_remedy(kind, tmp_path):
    sol = gnep.solve(gnep.Game({"a": BYSTANDER, "b": KINKED[kind]}))
    assert not sol.converged
    assert "kink" in sol.message and "player 'b'" in sol.message and "a - s <= 0" in sol.message
    sol.save(tmp_path / "stalled.npz")
    assert gnep.load(tmp_path / "stalled.npz").message == sol.message


def test_the_smooth_form_converges():
    smooth = gnep.Player(
        lambda x: 3 * x[0]["s"] + x[0]["t"] ** 2 / 2,
        {"t": (), "s": ()},
        ineq=lambda x: (x[0]["t"] - 1.3 - x[0]["s"], 1.3 - x[0]["t"] - x[0]["s"]),
    )
    assert_allclose(gnep.solve(gnep.Game([smooth])).flat, [1.3, 0], atol=1e-8)


@pytest.mark.slow
def test_a_stall_away_from_a_kink_blames_none():
    chaser = gnep.Player(lambda x: (x[0] - x[1] - 1) ** 2 + abs(x[0] + 1e9) / 100)
    sol = gnep.solve(gnep.Game([chaser, gnep.Player(lambda x: (x[1] - x[0] - 1) ** 2)]))
    assert sol.status == gnep.Status.STALLED and "kink" not in sol.message
