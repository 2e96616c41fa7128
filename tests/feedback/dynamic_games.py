"""Dynamic games, and their equilibria by other means than the solver's."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import gnep_jax as gnep


def duopoly(horizon, feedback=True, discount=0.96, domain=None, scale=1.0):
    """Its `args` is the cost of adjusting an output. Outputs are in units of 1 / `scale`."""

    def firm(i):
        def loss(q, u, friction):
            price = 10 - 2 * (q[0] + q[1]) / scale
            return (friction * (u[i] / scale) ** 2 - price * q[i] / scale)[0]

        return gnep.Agent(lambda q, u: q + u, loss, [scale], control_size=1, control_domain=domain)

    return gnep.TrajectoryGame([firm(0), firm(1)], horizon, feedback=feedback, discount=discount)


def fish_war(horizon, countries=2):
    """Its `args` is the exponent of the stock's growth. The last stock is shared out."""

    def country(i):
        return gnep.Agent(
            lambda stock, catches, growth: (stock - sum(catches)) ** growth,
            lambda stock, catches: -jnp.log(catches[i][0]),
            [1.0],
            control_size=1,
            coupled=True,
            terminal_cost=lambda stock: -jnp.log(stock[i][0] / countries),
            control_domain=gnep.Box(0, jnp.inf),
        )

    agents = [country(i) for i in range(countries)]
    return gnep.TrajectoryGame(agents, horizon, feedback=True, discount=0.9)


def fish_shares(horizon, growth, countries=2):
    """Each value is a log(stock) + b, so each catch is a share of the stock."""
    weight, shares = 1.0, []
    for _ in range(horizon):
        shares.append(1 / (countries + 0.9 * growth * weight))
        weight = 1 + 0.9 * growth * weight
    return np.array(shares[::-1])


class LinearQuadratic:
    """A random game, whose costs ½ yᵀQy + qᵀy in y = (z, u) have every cross term."""

    def __init__(self, seed, agents, horizon=8, growth=0.6):
        rng = np.random.default_rng(seed)
        self.horizon, self.discount = horizon, rng.uniform(0.8, 1)
        self.states, self.controls = rng.integers(1, 4, agents), rng.integers(1, 3, agents)
        n, m = self.states.sum(), self.controls.sum()
        self.z = np.split(np.arange(n), np.cumsum(self.states)[:-1])
        self.u = np.split(np.arange(m), np.cumsum(self.controls)[:-1])
        self.A = block_diag(*(growth * rng.normal(size=(k, k)) for k in self.states))
        self.B, self.drift = rng.normal(size=(n, m)) / 2, rng.normal(size=(horizon, n))
        roots = rng.normal(size=(agents, n + m, n + m)) / (n + m) ** 0.5
        self.Q = roots @ roots.swapaxes(1, 2) + np.eye(n + m)
        self.q, self.start = rng.normal(size=(agents, n + m)), rng.normal(size=n)

    def game(self, **options):
        def agent(i):
            def cost(t, states, controls):
                y = jnp.concatenate([*states, *controls])
                return y @ self.Q[i] @ y / 2 + self.q[i] @ y

            def last(t, states):
                z = jnp.concatenate(states)
                return z @ self.Q[i, : len(z), : len(z)] @ z / 2

            def move(t, state, controls):
                own = self.z[i]
                pushed = self.B[own] @ jnp.concatenate(controls) + jnp.asarray(self.drift)[t, own]
                return self.A[np.ix_(own, own)] @ state + pushed

            size = int(self.controls[i])
            return gnep.Agent(
                move,
                cost,
                self.start[self.z[i]],
                control_size=size,
                terminal_cost=last,
                coupled=True,
            )

        agents = [agent(i) for i in range(len(self.z))]
        options = {"feedback": True, "discount": self.discount} | options
        return gnep.TrajectoryGame(agents, self.horizon, time_varying=True, **options)

    def riccati(self):
        """The gains, the controls and each agent's cost, by the textbook recursion."""
        n, F = len(self.A), np.hstack([self.A, self.B])
        P, p, policies = self.Q[:, :n, :n], np.zeros((len(self.Q), n)), []
        for drift in self.drift[::-1]:
            H = self.Q + self.discount * F.T @ P @ F
            g = self.q + self.discount * (p + P @ drift) @ F
            rows = np.vstack([H[i][n + own] for i, own in enumerate(self.u)])
            slopes = np.concatenate([g[i][n + own] for i, own in enumerate(self.u)])
            K, k = (-np.linalg.solve(rows[:, n:], rhs) for rhs in (rows[:, :n], slopes))
            closed = np.vstack([np.eye(n), K])
            P, p = closed.T @ H @ closed, (g + H[:, :, n:] @ k) @ closed
            policies.insert(0, (K, k))
        z, controls, costs = self.start, [], 0
        for t, (K, k) in enumerate(policies):
            controls.append(K @ z + k)
            y = np.concatenate([z, controls[-1]])
            costs += self.discount**t * (self.Q @ y @ y / 2 + self.q @ y)
            z = F @ y + self.drift[t]
        costs += self.discount**self.horizon * self.Q[:, :n, :n] @ z @ z / 2
        return np.array([K for K, _ in policies]), np.array(controls), costs


def cars(count, horizon, feedback=True, limit=1.0, discount=1.0):
    """Unicycles that dislike being near each other. Their `args` are those of `crossing`."""
    interval = 6 / horizon

    def drive(z, u):
        return z + interval * jnp.array([z[3] * jnp.cos(z[2]), z[3] * jnp.sin(z[2]), u[0], u[1]])

    def car(i):
        def miss(z, p):
            return jnp.sum((z[i][:2] - p["goal"][i]) ** 2)

        def cost(z, u, p):
            gaps = [z[i][:2] - z[j][:2] for j in range(count) if j != i]
            near = sum(jnp.exp(-(gap @ gap) / (2 * p["distance"] ** 2)) for gap in gaps)
            return u[i] @ u[i] + 0.1 * miss(z, p) + 5 * near

        return gnep.Agent(
            drive,
            cost,
            lambda p: p["start"][i],
            control_size=2,
            state_size=4,
            terminal_cost=lambda z, p: 10 * miss(z, p) + 5 * z[i][3] ** 2,
            control_domain=gnep.Box(-limit, limit),
        )

    agents = [car(i) for i in range(count)]
    return gnep.TrajectoryGame(agents, horizon, feedback=feedback, discount=discount)


def alone(cost, horizon=3, domain=None, dynamics=lambda z, u: z + u, **options):
    """One agent, with a cost of its one state and its one control."""
    agent = gnep.Agent(
        dynamics, lambda z, u: cost(z[0][0], u[0][0]), [1.0], control_size=1, control_domain=domain
    )
    return gnep.TrajectoryGame([agent], horizon, **{"feedback": True} | options)
