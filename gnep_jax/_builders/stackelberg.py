"""Leaders who move first, and followers who respond."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax

from gnep_jax._model.aliases import Function
from gnep_jax._model.game import Game
from gnep_jax._model.players import Complementarity, Group, Participant, Player
from gnep_jax._model.variable_layout import VariableLayout


@jax.tree_util.register_static
class StackelbergGame(Game):
    """Leaders choose first, knowing that the followers will then play their equilibrium.

    There is one `x`, with the leaders first. A leader's objective and constraints may read the
    followers' variables. Where the followers have several equilibria, the leader picks. Several
    leaders play a Nash game among themselves.

    `solve` finds a local solution. `find_equilibria` looks for the global one.

    Args:
        leaders: a list or a dict of `Player` and `Group`.
        followers: a list or a dict, as `leaders` is. A follower may also be a `Complementarity`,
            such as a price that the leader's objective reads.
        shared_ineq: constraints `shared_ineq(x) <= 0` that bind every follower.
        shared_eq: constraints `shared_eq(x) == 0` that bind every follower.

    Each domain is a `Box` or a `Simplex`. `variational` and `weights` concern the followers alone.

    >>> def firm(i):
    ...     return gnep.Player(lambda x: x[i] * (12 - x[0] - x[1]), maximize=True)
    >>> print(gnep.solve(gnep.StackelbergGame([firm(0)], [firm(1)])).flat.round(6))
    [6. 3.]
    """

    def __init__(
        self,
        leaders: Sequence[Player | Group] | Mapping[str, Player | Group],
        followers: Sequence[Participant] | Mapping[str, Participant],
        *,
        shared_ineq: Function | None = None,
        shared_eq: Function | None = None,
    ) -> None:
        leaders, followers = _side(leaders, "leaders"), _side(followers, "followers")
        super().__init__(_joined(leaders, followers), shared_ineq=shared_ineq, shared_eq=shared_eq)
        self._variable_layout = VariableLayout(
            tuple(
                replace(entry, is_leader=index < len(leaders))
                for index, entry in enumerate(self._variable_layout.entries)
            )
        )
        for entry, player, domains in zip(
            self._variable_layout.entries, self._players, self._domains, strict=True
        ):
            if entry.is_leader and isinstance(player, Complementarity):
                raise TypeError(
                    f"The leader {entry.key!r} is a Complementarity, which has no objective to "
                    "lead with. Put it among the `followers`."
                )
            for piece, domain in zip(entry.pieces, domains, strict=True):
                if domain is not None and domain._polyhedron() is None:
                    raise TypeError(
                        f"The domain of {piece.who} is a {type(domain).__name__}, but a "
                        "StackelbergGame needs a formula for each face of a set. State it in "
                        "`ineq`, as in jnp.sum((own - center) ** 2) - radius**2 for a ball."
                    )


def _side(players: Any, name: str) -> Any:
    if isinstance(players, Participant) or not hasattr(players, "__iter__"):
        raise TypeError(f"`{name}` must be a list or a dict of players: write [player].")
    side = dict(players) if isinstance(players, Mapping) else list(players)
    if not side:
        raise ValueError(f"`{name}` is empty. Give at least one, or use gnep.Game.")
    return side


def _joined(leaders: Any, followers: Any) -> Any:
    if type(leaders) is not type(followers):
        raise TypeError(
            "One of `leaders` and `followers` is a dict and the other a list, but there is only "
            "one `x`. Give two lists, or two dicts."
        )
    if isinstance(leaders, list):
        return leaders + followers
    if both := [name for name in leaders if name in followers]:
        raise ValueError(f"{both[0]!r} is among both `leaders` and `followers`. Rename one.")
    return leaders | followers
