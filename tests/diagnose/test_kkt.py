"""`kkt`, at points whose multipliers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Box, Game, Player


def _first(x, unit):
    z = x["a"] / unit["x"][:3]
    return unit["money"] * (jnp.exp(z[0]) - 9 * z[0] + z[1] ** 2 + 3 * z[2])


# At (1, 2, 0; 3) both constraints and the lower bound bind.
GAME = Game(
    {
        "a": Player(
            _first,
            3,
            eq=lambda x, unit: unit["g"] * (x["a"][1] / unit["x"][1] - 2),
            domain=Box(0, jnp.inf),
        ),
        "b": Player(lambda x, unit: unit["money"] * (np.e - 9) * x["b"] / unit["x"][3]),
    },
    shared_ineq=lambda x, unit: (x["a"][0] / unit["x"][0] + x["b"] / unit["x"][3] - 4) / unit["g"],
)
PLAIN = {"x": np.ones(4), "money": 1.0, "g": 1.0}
ANSWER = np.array([1.0, 2, 0, 3])


@pytest.mark.parametrize("seed", range(5))
def test_the_multipliers_are_recovered_in_any_units(seed):
    *x, money, g = (10 ** np.random.default_rng(seed).uniform(-8, 8, 6)).tolist()
    unit = {"x": np.array(x), "money": money, "g": g}
    check = gnep.kkt(GAME, ANSWER * x, args=unit)
    assert check.satisfied and max(check.residuals) < 1e-12
    np.testing.assert_allclose(check.multipliers.shared_ineq, (9 - np.e) * money * g)
    np.testing.assert_allclose(check.multipliers.eq["a"], -4 * money / g)
    np.testing.assert_allclose(check.multipliers.domain["a"], [0, 0, -3 * money / x[2]])
    for wrong in ([1.1, 2, 0, 2.9], [1, 2, 0.5, 3], [1, 2, 0, 2]):
        assert not gnep.kkt(GAME, np.multiply(wrong, x), args=unit).satisfied


def test_a_rough_point_has_residuals_of_its_own_accuracy():
    rough = ANSWER + np.array([-2e-5, 1e-5, 3e-6, -1e-5])
    check = gnep.kkt(GAME, rough, args=PLAIN)
    assert not check.satisfied and 1e-6 < max(check.residuals) < 1e-4
    assert check.multipliers.shared_ineq == pytest.approx(9 - np.e, rel=1e-4)
    assert check.multipliers.domain["a"][2] == pytest.approx(-3)
    assert gnep.kkt(GAME, rough, args=PLAIN, tol=1e-4).satisfied


def test_the_message_names_the_equation():
    def check(point):
        return gnep.kkt(GAME, point, args=PLAIN)

    assert "`shared_ineq` is violated" in check([1, 2, 0, 5]).message
    assert "a[2] is outside its domain" in check([1, 2, -1, 3]).message
    assert "gradient in a[2] is not balanced" in repr(check([1, 2, 1, 3]))
    np.testing.assert_allclose(check([1, 2, 1, 3]).gradient["a"], [0, 0, 3], atol=1e-12)


def test_a_ball_shares_the_gradient_with_a_constraint():
    player = Player(lambda x: -x[0].sum(), 2, ineq=lambda x: x[0][0] - 0.6, domain=gnep.Ball())
    check = gnep.kkt(Game([player]), [0.6, 0.8])
    assert check.satisfied and check.multipliers.ineq[0] == pytest.approx(0.25)
    np.testing.assert_allclose(check.multipliers.domain[0], [0.75, 1])


def test_weights_divide_the_common_multiplier():
    check = gnep.kkt(gnep.problems.load("A.11").game, [0.6, 0.4], weights=[1, 4])
    assert check.satisfied and check.multipliers.shared_ineq == pytest.approx(0.8)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"NaN or infinity in a\[1\]"):
        gnep.kkt(GAME, [1, np.nan, 0, 3], args=PLAIN)
    with pytest.raises(ValueError, match="player 'a', or its derivative, is NaN or infinite"):
        gnep.kkt(GAME, [1e4, 2, 0, 3], args=PLAIN)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: gnep.kkt(GAME, x, args=PLAIN))(ANSWER)
