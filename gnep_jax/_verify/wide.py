"""Players with too many variables for dense searches, whose own Jacobians are sparse."""

from __future__ import annotations

from collections.abc import Callable, Container
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.sparse.links import TooDense
from gnep_jax._jaxpr.member import Departed
from gnep_jax._kkt.memory import available_bytes
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._linear.base import finite
from gnep_jax._linear.sparse.analysis import most_entries, shapes
from gnep_jax._linear.sparse.jacobian import SparseJacobian, X, Y
from gnep_jax._linear.sparse.products import Products
from gnep_jax._verify.allowance import Allowance
from gnep_jax._verify.gain import Baseline, Ending, gauge_of
from gnep_jax._verify.problem import Facts, Problem, facts_of, height_of
from gnep_jax._verify.response import LOCAL_STARTS, Effort, Response, starts_of, undiscounted
from gnep_jax._verify.search import GAVE_UP, RAN_AWAY, SETTLED
from gnep_jax._verify.units import NEAR, Units
from gnep_jax._verify.wide_search import WideSearch

_DENSE_OPERATIONS = 4e7  # for one step of a player's dense search
_FILLED = 0.05  # of a Jacobian's entries: beyond it, the dense search is kept
_DENSE_COPIES = 12


class Wide(NamedTuple):
    """One member's problem, with its sparse Jacobian as a function of its own variables."""

    problem: Problem
    products: Products
    entries: Callable[[Array], Array]


def over_wide_players(
    system: System, units: Units, respond: Callable[[Wide], Any], skipped: Container[int] = ()
) -> dict[int, Any]:
    """As `over_players`, but for just the entries that are wide, by their number."""
    found = {}
    for index, entry in enumerate(system.variable_layout.entries):
        if index in skipped or (products := _products(system, index)) is None:
            continue

        def one(item: tuple[Array, Facts], index: int = index, products: Any = products) -> Any:
            data, jacobian = (system.parameters, item[0], units.x), products.jacobian
            free = jnp.zeros(jacobian.sizes[Y], system.dtype)
            problem = Problem(item[1], partial(_values, system.traced_game, index, data), None)
            return respond(Wide(problem, products, lambda v: jacobian.entries(v, free, data, {})))

        facts = facts_of(system, units, index, entry.width, height_of(system, index))
        moves, rest = jax.lax.map(one, (np.arange(entry.members, dtype=np.int32), facts))
        found[index] = entry.vector(moves), rest
    return found


def least_moves(wide: Wide, by_cost: Array) -> tuple[Array, None]:
    """As in `lengths.py`, but from the Jacobian, and not by moving each variable in turn."""
    facts, entries = wide.problem.facts, finite(wide.entries(wide.problem.facts.x))
    times = partial(wide.products.times, entries, change=jnp.abs, transposed=True)
    share = times(X, X, finite(1 / facts.drift)) + times(X, Y, finite(1 / facts.slope))
    gradient = jax.grad(lambda own: wide.problem.values(own)[0])(facts.x)
    share += by_cost * finite(jnp.abs(gradient) / (finite(facts.drift) @ facts.length))
    return jnp.where(facts.lower < facts.upper, finite(1 / share), 0), None


def respond(wide: Wide, effort: Effort) -> tuple[Array, Response]:
    """Search from the point, from near it, which leaves a saddle, and from one seeded start."""
    problem, facts, baseline = wide.problem, wide.problem.facts, _baseline(wide, effort)
    search = WideSearch(baseline, wide.products.jacobian, wide.entries)
    starts = starts_of(problem, effort.cube[:1])
    starts = jnp.concatenate([starts[1:3], starts[LOCAL_STARTS:]])
    limits = np.array([1, NEAR, 1][: len(starts)], facts.x.dtype)

    def lane(item: tuple[Array, Array]) -> tuple[Array, ...]:
        state = search.run(*item)
        feasible = search.excess(state.base) <= effort.tol
        gain, counts = baseline.gain(Ending(state.base, state.discount), facts.x)
        gain = jnp.where(feasible, gain, 0)
        return state.base.own, state.status, gain, state.discount, feasible & counts

    ends, status, gains, discounts, counts = jax.lax.map(lane, (starts, limits))
    best = jnp.argmax(jnp.where(counts.any() & ~counts, -1, gains))
    return jnp.where(gains[best] > 0, ends[best], facts.x), Response(
        regret=undiscounted(gains[best], discounts[best]),
        improves=counts.any(),
        unbounded=(counts & (status == RAN_AWAY)).any(),
        failed=(status[0] == GAVE_UP) & ~counts.any(),
        second_order=(status[0] == SETTLED) & ~counts[:2].any(),
    )


def _baseline(wide: Wide, effort: Effort) -> Baseline:
    facts = wide.problem.facts
    (cost, values), gradient = jax.value_and_grad(wide.problem.values, has_aux=True)(facts.x)
    is_free, values = facts.lower < facts.upper, finite(values)
    gradient = jnp.where(is_free, finite(gradient), 0)
    slope = wide.products.times(
        finite(wide.entries(facts.x)), Y, X, is_free * facts.length, jnp.abs
    )
    gauge = gauge_of(facts, values, slope, jnp.abs(gradient), effort.tol, effort.max_steps)
    jacobian, allowance = jnp.zeros((0, len(facts.x))), Allowance.of(wide.problem, effort.tol)
    return Baseline(wide.problem, gauge, cost, gradient, values, jacobian, allowance)


def _values(
    traced_game: TracedGame, index: int, data: tuple[Parameters, Array, Array], own: Array
) -> tuple[Array, Array]:
    parameters, member, x = data
    system = System(traced_game, traced_game.with_known(parameters))
    entry, around = (
        system.variable_layout.entries[index],
        list[Any](system.variable_layout.split(x)),
    )
    if entry.members > 1 and not entry.sizes:
        around[index] = Departed(around[index])
    return system.deviate(index, member, own, around, extra=traced_game.common)


def _products(system: System, index: int) -> Products | None:
    """The structure of an entry's own Jacobian, or None if its search is to be dense."""
    traced_game, entry = system.traced_game, system.variable_layout.entries[index]
    width, height = entry.width, height_of(system, index)
    if width**2 * (width + height) <= _DENSE_OPERATIONS:
        return None

    def equations(own: Array, _: Array, data: Any) -> tuple[Array, Array]:
        return jax.grad(partial(_values, traced_game, index, data), has_aux=True)(own)

    def analyse() -> Products | None:
        own, y, x = (jax.ShapeDtypeStruct((k,), system.dtype) for k in (width, height, system.n))
        data = shapes(system.parameters), jax.ShapeDtypeStruct((), np.int32), x
        limit = min(most_entries(), _FILLED * width * (width + height))
        try:
            return Products(SparseJacobian(equations, own, y, data, limit))
        except TooDense:
            return None

    key = ("own sparsity", index, system.parameters.weights is None)
    products = None if system.domains.projects(index) else traced_game.cached(key, analyse)
    needed = _DENSE_COPIES * width * (width + height) * system.dtype.itemsize
    if products is None and needed > available_bytes():
        raise MemoryError(
            f"A search over the {width} variables of {entry.who} needs {needed / 1e9:.0f} GB, "
            f"and the device has {available_bytes() / 1e9:.0f} GB. It would fit if that player's "
            "functions were sparse and its domain a box or a simplex."
        )
    return products
