"""The first stage: every pair is open, and the leaders pay a rising price for its product.

This is the penalty method of Leyffer, López-Calva and Nocedal (2006). At a low price a leader can
cross kinks, and so pass over poor local solutions.
"""

from __future__ import annotations

import numpy as np

from gnep_jax._kkt.shapes import ByLeader
from gnep_jax._leaders import tree
from gnep_jax._leaders.single_level import Choice, Prices
from gnep_jax._leaders.state import Solved, Stage, State
from gnep_jax._leaders.subproblems import Subproblem, Subproblems, Units
from gnep_jax._solvers.status import Status

# A price is in the size of the leader's cost, over the product of the pair's units at the start.
FIRST_PRICE, _PRICE_GROWTH, _MOST_PRICE = 0.1, 10, 1e5
# Dependent constraints leave the multipliers a ray, along which a barrier would push them for ever.
_TOLL = 1e-3  # the price of a multiplier, beside that of a product
_OTHER_MONEY = 100  # followers whose products are smaller by more than this get their own price
RADIUS = 100.0  # lengths, unless the constraints cannot be met so near
_FAR = 1e3  # lengths: with no radius, a relaxation that ends so far out is taken to be unbounded
_CLEAR = 1e-3  # a pair's side is known once its smaller member is below this, in its unit
STEPS, _MOST_FAILURES = 80, 2


def unit_prices(problems: Subproblems, choice: Choice, units: Units) -> Prices:
    """Each leader's cost of a move by one length, for products or multipliers of one unit.

    Products are in the followers' money. With one price for all of them their sum is the duality
    gap, which is convex in the response if the followers' conditions are monotone and affine.
    """
    xp, layout, exists = problems.xp, problems.response, problems.limits.exists
    x = problems.x_of(choice, 0)
    size = problems.gains(x, x, units.length, beside=1.0)[1]
    size = xp.where(size > 0, size, 1)[:, None]
    gap_unit, multiplier_unit = layout.pair_units(units.response)
    products = xp.where(exists, gap_unit * multiplier_unit, 0)
    by_entry = xp.where(layout.pairs_of_entries, products[None], 0).max(axis=1, initial=0)
    money = xp.minimum(xp.largest(products), _OTHER_MONEY * by_entry @ layout.pairs_of_entries)
    return Prices(
        *(xp.where(exists, 1 / unit, 0)[None] * size for unit in (money, multiplier_unit))
    )


def task(state: State, is_moving: ByLeader, unit: Prices) -> Subproblem:
    prices = Prices(state.price * unit.product, _TOLL * state.price * unit.multiplier)
    return Subproblem(
        state.iterate.choice, state.tree.branch, prices, is_moving, state.radius, np.True_
    )


def after(problems: Subproblems, state: State, solved: Solved, is_moving: ByLeader) -> State:
    """Go on to a branch once each pair's side is clear, and otherwise raise the price."""
    xp, found, units = problems.xp, solved.iterate, solved.there.units
    has_failed = solved.status != Status.CONVERGED
    gaps, multipliers = (
        xp.where(is_moving[:, None], member, 0).max(axis=0)
        for member in problems.scaled_members(found.choice.responses, units)
    )
    is_feasible = found.residuals[0] <= _CLEAR
    # At a low price the leader may gain without limit from a response that is none.
    old, new = (problems.x_of(each.choice, state.leader) for each in (state.iterate, found))
    ran_off = xp.largest((new - old) / state.units.length) > xp.minimum(state.radius / 2, _FAR)
    is_clear = is_feasible & (xp.largest(xp.minimum(gaps, multipliers)) <= _CLEAR)
    is_clear &= ~(ran_off & has_failed)

    is_accepted = is_clear | (is_feasible & ~ran_off)
    state = xp.select(is_accepted, state._replace(iterate=found, units=units), state)
    state = state._replace(
        price=xp.select(is_feasible, _PRICE_GROWTH, 1.0) * state.price,
        radius=xp.select(is_feasible, state.radius, np.inf),
        failures=state.failures + has_failed,
    )
    branch = tree.root(xp, tree.nearer_sides(xp, gaps, multipliers))
    on_branch = state._replace(stage=Stage.BRANCH, tree=branch, radius=np.inf)
    is_hopeless = (state.failures >= _MOST_FAILURES) | (state.price > _MOST_PRICE)
    return xp.select(
        is_clear, on_branch, xp.select(is_hopeless, state.ended(Status.STALLED), state)
    )
