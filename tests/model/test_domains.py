"""Domains: the built-in ones, their subclasses, and a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnep_jax as gnep
from gnep_jax import Ball, Box, Game, Group, Player, Simplex

pytestmark = pytest.mark.slow


class SecondOrderCone(gnep.AbstractDomain):
    """The points (t, v) with |v| <= t."""

    def project(self, own):
        t, v = own[0], own[1:]
        norm = jnp.sqrt(jnp.maximum(v @ v, 1e-30))  # keeps the derivative finite at v = 0
        height = jnp.maximum(t + norm, 0) / 2
        on_surface = height * jnp.append(1.0, v / norm)
        return jnp.where(norm <= t, own, on_surface)


def nearest(domain, shape=2):
    return Game([Player(lambda x, goal: jnp.sum((x[0] - goal) ** 2), shape, domain=domain)])


def test_a_second_order_cone_works_everywhere():
    game, goal = nearest(SecondOrderCone(), 3), np.array([1.0, 3.0, 4.0])
    sol = gnep.solve(game, args=goal)
    np.testing.assert_allclose(sol.flat, [3, 1.8, 2.4], atol=1e-7)
    np.testing.assert_allclose(gnep.multistart(game, 4, args=goal).flat, [sol.flat] * 4, atol=1e-7)
    # The height is (t + |v|) / 2.
    slope = jax.grad(lambda goal: gnep.solve(game, args=goal).flat[0])(goal)
    np.testing.assert_allclose(slope, [0.5, 0.3, 0.4], atol=1e-6)
    points = np.array([sol.flat, [5, 3, 4], goal])
    assert gnep.verify(game, points, args=goal).is_equilibrium.tolist() == [True, False, False]


class Orthant(gnep.Projection):
    def __init__(self):
        super().__init__(lambda own: jnp.maximum(own, 0))


class Shares(Simplex):
    pass


class Disc(Ball):
    pass


class QuarterDisc(Ball):
    def project(self, own):
        return super().project(jnp.maximum(own, 0))


class Diagonal(Box):
    def project(self, own):
        return super().project(jnp.full_like(own, own.mean()))


def test_subclasses_of_built_in_domains_are_honoured():
    goal = jnp.array([-3.0, 4.0])
    domains = [Orthant(), Shares(2), Disc(0, 2.5), Diagonal(-1, 1)]
    players = [
        Player(lambda x, k=k: jnp.sum((x[k] - goal) ** 2), 2, domain=domain)
        for k, domain in enumerate(domains)
    ]
    quarters = QuarterDisc(0, lambda radii: radii)
    players.append(Group(3, lambda i, x: jnp.sum((x[4][i] - goal) ** 2), 2, domain=quarters))
    sol = gnep.solve(Game(players), args=np.array([1.0, 2.0, 9.0]))
    right = [[0, 4], [0, 2], [-1.5, 2], [0.5, 0.5], [0, 1], [0, 2], [0, 4]]
    np.testing.assert_allclose(sol.flat.reshape(-1, 2), right, atol=1e-6)


class Below(gnep.AbstractDomain):
    def project(self, own, cap):
        return jnp.minimum(own, cap)


class Ray(Below):
    def sample(self, unit, radius, cap):
        return cap + 1 - radius * unit

    def normal_cone(self, own, distance, cap):
        return 7.0 * jnp.diag(own >= cap - distance)


def pair_in(domain, **options):
    return Game([Group(2, lambda i, x, cap: 0 * cap, 2, domain=domain, **options)])


def test_a_domains_own_sampling_is_used_and_then_projected():
    def samples(domain):
        options = {"solver": gnep.Newton(), "max_steps": 0}
        return gnep.multistart(pair_in(domain), 16, args=2.0, radius=8, **options).flat

    unit = samples(Box(0, 1))
    np.testing.assert_allclose(samples(Ray()), np.minimum(3 - 8 * unit, 2))
    np.testing.assert_allclose(samples(Below()), np.minimum(16 * unit - 8, 2))


@pytest.mark.parametrize(
    ("domain", "own", "normals"),
    [
        (Box(0, 1), [0, 1], [[-1, 0], [0, 1]]),
        (Simplex(), [0, 1], [[-1, 0], [1, 1], [-1, -1]]),
        (Ball(0, 5), [3, 4], [[0.6, 0.8]]),
        (Ball(0, 5), [0, 0], []),
        (gnep.Projection(lambda own: jnp.minimum(own, 2)), [2, 1], [[1, 0]]),
        (Diagonal(-1, 1), [0, 0], [[0.5, -0.5], [-0.5, 0.5], [-0.5, 0.5], [0.5, -0.5]]),
    ],
)
def test_normal_cones(domain, own, normals):
    found = domain.normal_cone(jnp.array(own, float), jnp.array(1e-6))
    np.testing.assert_allclose(found[found.any(axis=1)], np.reshape(normals, (-1, 2)), atol=1e-8)


class Askew(Below):
    def normal_cone(self, own, distance, cap):
        return 7.0 * jnp.diag(own >= cap - distance)[::-1, ::-1]


@pytest.mark.parametrize(("domain", "axis"), [(Below(), 0), (Ray(), 0), (Askew(), 1)])
def test_diagnose_asks_a_domain_for_its_normal_cone(domain, axis):
    """Each member's constraint holds one variable from below. The cone opposes one of them."""
    game = pair_in(domain, ineq=lambda i, x: (jnp.array([2, 1]) - x[0][i])[i])
    report = gnep.diagnose(game, gnep.solve(game, [2, 1, 2, 1], args=2.0, max_steps=0), args=2.0)
    assert report.active == (("ineq", "boundary"),) * 2
    assert report.mfcq.tolist() == report.licq.tolist() == [axis != 0, axis != 1]


def test_built_in_domains_project_by_themselves():
    point = jnp.array([[0.5, -1.0], [1.5, 1.0]])
    np.testing.assert_allclose(Simplex(2).project(point), [[1 / 6, 0], [7 / 6, 2 / 3]])
    np.testing.assert_allclose(Box(0, [1, 2]).project(point), [[0.5, 0], [1, 1]])
    np.testing.assert_allclose(Ball().project(point), point / 4.5**0.5)


@pytest.mark.parametrize(
    "domain",
    [
        Box(0, lambda cap: jnp.array([[cap], [-cap]])),
        Box(lambda cap: jnp.array([[cap], [jnp.inf]])),
        Simplex(lambda cap: jnp.array([cap, -cap])),
        Ball(0, lambda cap: jnp.array([cap, -cap])),
    ],
)
def test_the_player_whose_domain_is_empty_is_known(domain):
    sol = gnep.solve(pair_in(domain), args=2.0)
    assert sol.status == gnep.Status.NON_FINITE
    assert "domain of member 1 of group 0, which `args` make empty" in sol.message
