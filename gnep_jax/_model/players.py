"""The entries of a game: players, groups of players, and conditions that have no player."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from gnep_jax._model.aliases import Function, Shape, Values
from gnep_jax._model.domain import AbstractDomain
from gnep_jax._model.sets import Box

_NONNEGATIVE = Box(0, np.inf)


@dataclass(frozen=True, eq=False)
class Player:
    """One decision maker, who minimises `objective(x)` over its own entry of `x`.

    Args:
        objective: the cost, a scalar function of all players' variables.
        shape: the shape of this player's variables, an int or a tuple. A dict of shapes makes
            named blocks, and the player's entry in `x` is then a dict of arrays.
        ineq: private constraints `ineq(x) <= 0`: a scalar, an array or a pytree of them.
        eq: private constraints `eq(x) == 0`.
        domain: a set that the variables never leave, such as a `Box`, `Simplex` or `Ball`.
            With blocks, each block lies in this set, or a dict gives one for each.
        maximize: treat `objective` as a payoff.

    A function with one more required parameter also receives `args`. The player takes a value
    under `jax.lax.stop_gradient` as given, as a price taker does.

    >>> firm = gnep.Player(lambda x: x[0] * (10 - x[0]), maximize=True, domain=gnep.Box(0, 4))
    >>> print(gnep.solve(gnep.Game([firm])).flat)
    [4.]
    """

    objective: Function
    shape: Shape = ()
    _: KW_ONLY
    ineq: Function | None = None
    eq: Function | None = None
    domain: AbstractDomain | Mapping[str, AbstractDomain | None] | None = None
    maximize: bool = False


@dataclass(frozen=True, eq=False)
class Group:
    """`count` players of one form, traced and compiled once however many they are.

    The arguments are those of `Player`, but functions take the member's index first, as in
    `objective(i, x)`. The group's entry in `x` has a leading axis of `count`.

    Members may differ in size, as firms do in their number of products. Member `i` then owns the
    next `sizes[i]` rows of the entry, whose leading axis is `sum(sizes)`, and `shape` is that of
    one row.

    >>> firms = gnep.Group(3, lambda i, x: x[0][i] * (8 - x[0].sum()), maximize=True)
    >>> print(gnep.solve(gnep.Game([firms])).x[0].round(6))
    [2. 2. 2.]
    """

    count: int
    objective: Function
    shape: Shape = ()
    _: KW_ONLY
    ineq: Function | None = None
    eq: Function | None = None
    domain: AbstractDomain | Mapping[str, AbstractDomain | None] | None = None
    maximize: bool = False
    sizes: Sequence[int] | Values | None = None


@dataclass(frozen=True, eq=False)
class Complementarity:
    """Variables z with a condition in place of a cost, such as prices that clear a market.

    `function(x)` takes the place of a cost's gradient. On the default domain the condition is
    0 ≤ z ⊥ function(x) ≥ 0. On a box it is a mixed complementarity problem, and on any other
    domain the variational inequality function(x) · (w - z) ≥ 0 for every w in the domain. It is
    an entry of a `Game`, beside players or alone, and shared constraints bind it too.

    Args:
        function: of all of `x`, and of `args` if it has one more required parameter. Its result
            has the shape of z: with named blocks, a dict of the same names.
        shape: the shape of z, or a dict of shapes, as for a `Player`.
        domain: where z lies: by default, `Box(0, inf)`. With None it is free, and the condition is
            function(x) = 0.

    >>> firm = gnep.Player(lambda x: x["price"] * x["firm"] - x["firm"] ** 2, maximize=True)
    >>> clearing = gnep.Complementarity(lambda x: x["firm"] - (6 - x["price"]))
    >>> print(gnep.solve(gnep.Game({"firm": firm, "price": clearing})).flat.round(6))
    [2. 4.]
    """

    function: Function
    shape: Shape = ()
    _: KW_ONLY
    domain: AbstractDomain | Mapping[str, AbstractDomain | None] | None = _NONNEGATIVE


Participant = Player | Group | Complementarity
