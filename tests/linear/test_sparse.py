"""Sparse games: their solves, and all that is built on a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

import gnep_jax as gnep
from gnep_jax import Box, Game, Group, Player

SPARSE = gnep.HALA(linear_solver="sparse")


def lattice(side):
    """The two ends of each link of a square grid."""
    nodes = np.arange(side**2).reshape(side, side)
    return np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])


class City:
    """Wardrop's equilibrium by origin. Each origin's conservation equations are dependent."""

    def __init__(self, side, origins, seed, unit=1.0):
        rng, (one, other) = np.random.default_rng(seed), lattice(side)
        self.tail, self.head, self.nodes = np.append(one, other), np.append(other, one), side**2
        self.free_time = rng.uniform(1, 3, len(self.tail))
        self.capacity = unit * rng.uniform(300, 900, len(self.tail))
        self.origins = rng.choice(self.nodes, origins, replace=False)
        self.trips = unit * rng.uniform(0, 60, (origins, self.nodes))
        self.trips *= rng.random(self.trips.shape) < 0.6
        self.supply = -self.trips
        self.supply[np.arange(origins), self.origins] += self.trips.sum(1)

        def beckmann(i, x, capacity):
            total = x[0].sum(0)
            return self.free_time @ (total * (1 + 0.03 * (total / capacity) ** 4))

        def conservation(i, x):
            leaving = jnp.zeros(self.nodes).at[self.tail].add(x[0][i]).at[self.head].add(-x[0][i])
            return leaving - jnp.asarray(self.supply)[i]

        flows = Group(origins, beckmann, len(self.tail), eq=conservation, domain=Box(0, np.inf))
        self.game = Game([flows])

    def gap(self, sol):
        """The time spent beyond that of the shortest routes, as a part of it."""
        flows = np.asarray(sol.x[0])
        nodes = np.eye(self.nodes)
        leaving = flows @ (nodes[self.tail] - nodes[self.head])
        assert_allclose(leaving, self.supply, atol=1e-7 * self.trips.max())
        time = self.free_time * (1 + 0.15 * (flows.sum(0) / self.capacity) ** 4)
        shortest = dijkstra(coo_array((time, (self.tail, self.head))), indices=self.origins)
        return abs(flows.sum(0) @ time / (shortest * self.trips).sum() - 1)


class Market:
    """Two firms who see different demand sell at every bus. An operator owns the angles."""

    def __init__(self, side, seed):
        rng, (tail, head), buses = np.random.default_rng(seed), lattice(side), side**2
        self.slopes = rng.uniform(0.5, 3, (2, buses))
        self.plants, self.costs = rng.integers(0, buses, (2, 5)), rng.uniform(10, 50, (2, 5))
        susceptance = 10 ** rng.uniform(2, 4, len(tail))

        def firm(k):
            def profit(x, intercept):
                price = intercept - self.slopes[k] * (x[0] + x[1])[:buses]
                return price @ x[k][:buses] - self.costs[k] @ x[k][buses:]

            return Player(
                profit,
                buses + 5,
                maximize=True,
                eq=lambda x: x[k][:buses].sum() - x[k][buses:].sum(),
                domain=Box(0, np.append(np.full(buses, np.inf), np.full(5, 700))),
            )

        def flow(x):
            return susceptance * (x[2][tail] - x[2][head])

        def balance(x):
            short = (x[0] + x[1])[:buses].at[tail].add(flow(x)).at[head].add(-flow(x))
            return short.at[self.plants].add(-jnp.stack(x[:2])[:, buses:])

        operator = Player(
            lambda x: 0.0, buses, ineq=lambda x: (flow(x) - 90, -flow(x) - 90), eq=lambda x: x[2][0]
        )
        self.buses, self.game = buses, Game([firm(0), firm(1), operator], shared_eq=balance)

    def best_sales(self, sol, intercept):
        """Each firm's closed-form best response, at the fees that the multipliers give."""
        rivals = np.stack(sol.x[:2])[::-1, : self.buses]
        fees = sol.multipliers.shared_eq + np.array(sol.multipliers.eq[:2])[:, None]
        return np.maximum(intercept - self.slopes * rivals - fees, 0) / (2 * self.slopes)


CITY, MARKET = City(5, 18, seed=0), Market(10, seed=0)


@pytest.fixture(scope="module")
def cleared():
    return gnep.solve(MARKET.game, args=200.0)


def test_traffic_takes_the_shortest_routes():
    sol = gnep.solve(CITY.game, args=CITY.capacity)
    assert sol.converged
    assert sol.stats.steps <= 30
    assert CITY.gap(sol) < 1e-9


def test_firms_with_no_common_potential_give_best_responses(cleared):
    assert cleared.converged
    assert cleared.stats.steps <= 25
    assert np.ptp(cleared.multipliers.shared_eq) > 10
    sales = np.stack(cleared.x[:2])[:, : MARKET.buses]
    assert_allclose(sales, MARKET.best_sales(cleared, 200.0), atol=1e-6)


@pytest.mark.parametrize("intercept", [200.5, 120.0])
def test_a_warm_start_near_or_far(cleared, intercept):
    sol = gnep.solve(MARKET.game, cleared, args=intercept)
    assert sol.converged
    assert sol.stats.steps <= (4 if intercept > 200 else 30)
    sales = np.stack(sol.x[:2])[:, : MARKET.buses]
    assert_allclose(sales, MARKET.best_sales(sol, intercept), atol=1e-6)


def test_the_step_limit_holds():
    sol = gnep.solve(MARKET.game, args=200.0, max_steps=3)
    assert (sol.status, sol.stats.steps) == (gnep.Status.STEP_LIMIT, 3)


def test_the_gradient_matches_differences(cleared):
    def sales(intercept):
        return gnep.solve(MARKET.game, cleared, args=intercept).x[0][: MARKET.buses].sum()

    assert_allclose(jax.grad(sales)(200.0), (sales(200.001) - sales(199.999)) / 0.002, rtol=1e-5)


def test_what_the_sparse_step_cannot_do_is_refused():
    size = 10**5
    unknown = Game([Player(lambda x, index: x[0] @ x[0][index], size)])
    with pytest.raises(MemoryError, match=r"100000 variables.*GB.*close over.*krylov"):
        gnep.solve(unknown, args=np.arange(size), solver=SPARSE)
    ball = Game({"round": Player(lambda x: x["round"].sum(), 2, domain=gnep.Ball(0, 1))})
    with pytest.raises(ValueError, match=r"round.*`ineq`"):
        gnep.solve(ball, solver=SPARSE)


def test_other_steps_that_cannot_fit_are_refused():
    wide = Group(2, lambda i, own, total: own @ total, 10**6)
    with pytest.raises(MemoryError, match=r'2000000 variables.*GB.*"sparse"'):
        gnep.solve(gnep.AggregativeGame([wide]), solver=gnep.HALA(linear_solver="aggregative"))


def chain(cost, size=400):
    """One wide player, whose neighbouring variables may differ by at most 1."""
    steps = lambda x: (jnp.diff(x[0]) - 1, -jnp.diff(x[0]) - 1)  # noqa: E731
    return Game([Player(cost, size, ineq=steps, domain=Box(-2, 2))])


def test_a_wide_player_is_verified_and_refuted():
    target = np.sin(np.arange(400) / 9)
    game = chain(lambda x, sign: sign * jnp.sum((x[0] - target) ** 2))
    assert gnep.verify(game, target, args=1.0)
    moved = target + 0.3 * (np.arange(400) == 17)
    assert_allclose(gnep.verify(game, moved, args=1.0).regret, [0.09], rtol=0.02)
    assert not gnep.verify(game, target + 1.5 * (np.arange(400) == 0), args=1.0).feasible
    at_a_maximum = gnep.verify(game, target, args=-1.0)
    assert at_a_maximum.improves.all()
    assert not at_a_maximum.second_order.any()


@pytest.mark.slow
def test_a_wide_player_is_refuted_along_a_curved_constraint():
    gains = np.linspace(1, 2, 400)
    game = Game([Player(lambda x: -gains @ x[0], 400, ineq=lambda x: x[0] @ x[0] - 1)])
    assert gnep.verify(game, gains / np.linalg.norm(gains))
    regret = np.linalg.norm(gains) - gains.sum() / 20
    assert_allclose(gnep.verify(game, np.full(400, 1 / 20)).regret, [regret], rtol=0.1)


@pytest.mark.slow
def test_a_saddle_through_a_sum_is_left():
    game = chain(lambda x: jnp.sum(x[0] ** 2) - x[0].sum() ** 2 / 200)
    sol = gnep.solve(game)
    assert sol.converged
    assert_allclose(np.abs(sol.flat), 2)


@pytest.mark.slow
def test_conflicting_constraints_are_infeasible():
    game = Game(
        [Player(lambda x: x[0] @ x[0], 400, eq=lambda x: x[0].sum() - 500, domain=Box(0, 1))]
    )
    assert gnep.solve(game).status == gnep.Status.INFEASIBLE


@pytest.mark.slow
def test_regularity_tells_unique_sales_from_flows_that_can_be_swapped(cleared):
    assert gnep.regularity(MARKET.game, cleared, args=200.0).differentiable
    sol = gnep.solve(CITY.game, args=CITY.capacity)
    assert not gnep.regularity(CITY.game, sol, args=CITY.capacity).isolated


@pytest.mark.slow
def test_sweeps_and_transformations_agree_with_single_solves():
    intercepts = np.array([150.0, 200.0, 250.0])
    single = [gnep.solve(MARKET.game, args=a).flat for a in intercepts]
    assert_allclose(gnep.sweep(MARKET.game, intercepts).flat, single, atol=1e-6)
    mapped = jax.jit(jax.vmap(lambda a: gnep.solve(MARKET.game, args=a).flat))(intercepts)
    assert_allclose(mapped, single, atol=1e-6)


@pytest.mark.slow
def test_a_sweep_on_a_cluster(cleared, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster, set_as_default=False, timeout=300) as client:
        sols = gnep.sweep(MARKET.game, np.array([150.0, 200.0]), client=client)
    assert_allclose(sols.flat[1], cleared.flat, atol=1e-6)


@pytest.mark.slow
def test_the_history_holds_every_step(cleared):
    sol = gnep.solve(MARKET.game, args=200.0, history=True, max_steps=60)
    assert_allclose(sol.flat, cleared.flat, atol=1e-9)
    assert len(sol.history) >= sol.stats.steps - 1


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "unit"), [(1, 1e-4), (2, 1e5)])
def test_other_cities_in_other_units(seed, unit):
    city = City(7, 12, seed, unit)
    sol = gnep.solve(city.game, args=city.capacity)
    assert sol.converged
    assert city.gap(sol) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (SPARSE, {}),
        (SPARSE, {"weights": [1.0, 3.0]}),
        (gnep.SALA(linear_solver="sparse"), {}),
    ],
    ids=["plain", "weights", "SALA"],
)
def test_a_small_game_may_be_forced_onto_the_sparse_step(solver, options):
    sol = gnep.solve(gnep.problems.load("A.11").game, solver=solver, **options)
    assert sol.converged
    assert_allclose(sol.flat, [0.625, 0.375] if options else [0.75, 0.25], atol=1e-7)


@pytest.mark.slow
def test_a_start_that_is_not_finite_ends_with_no_steps_left():
    game = Game([Player(lambda x: jnp.sqrt(x[0] - 5))])
    assert not gnep.solve(game, solver=SPARSE, max_steps=0).converged


def planted_complementarity():
    rng = np.random.default_rng(3)
    answer = rng.uniform(1, 2, 500) * (rng.random(500) < 0.5)

    def field(z):
        return 3 * z + 1.5 * jnp.roll(z, 1) - jnp.roll(z, -1) + z**3 + z.mean()

    offset = np.asarray(field(answer)) - (answer == 0)
    return field, offset, answer


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:gnep_jax is working in float32")
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_a_sparse_complementarity_finds_its_planted_answer(wide):
    field, offset, answer = planted_complementarity()
    with jax.enable_x64(wide):
        game = Game([gnep.Complementarity(lambda x: field(x[0]) - offset, 500)])
        sol = gnep.solve(game)
    assert sol.converged
    assert_allclose(sol.flat, answer, atol=1e-8 if wide else 1e-3)
