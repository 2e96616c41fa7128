"""Read and check the shapes and domains that a game's entries were given."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gnep_jax._common.arrays import whole_number
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._model.domain import AbstractDomain
from gnep_jax._model.entry import Entry
from gnep_jax._model.players import Complementarity, Group, Participant


def entry_of(key: str | int, player: Any) -> Entry:
    if not isinstance(player, Participant):
        raise TypeError(
            f"Player {key!r} is a {type(player).__name__}. Wrap its objective in gnep.Player(...)."
        )
    entry = Entry(key, None, (), is_complementarity=isinstance(player, Complementarity))
    if isinstance(player, Group):
        count = whole_number(player.count, f"The count of group {key!r}")
        entry = Entry(key, count, (), sizes=_sizes(player.sizes, count, key))
    if not isinstance(player.shape, Mapping):
        return replace(entry, shape=_shape(player.shape, entry.who))
    if not player.shape or not all(isinstance(name, str) and name for name in player.shape):
        raise ValueError(
            f"The shape of {entry.who} is {player.shape!r:.60}. Name each block with a string, as "
            'in {"sales": (), "plants": 3}.'
        )
    blocks = tuple(
        (name, _shape(shape, replace(entry, block=name).who))
        for name, shape in player.shape.items()
    )
    return replace(entry, shape=(sum(math.prod(shape) for _, shape in blocks),), blocks=blocks)


def domains_of(entry: Entry, player: Participant) -> tuple[AbstractDomain | None, ...]:
    """The domain of each of the entry's pieces."""
    given, names = player.domain, [name for name, _ in entry.blocks]
    if not isinstance(given, Mapping):
        return tuple(_checked(piece, given) for piece in entry.pieces)
    if not names:
        raise TypeError(
            f"The domain of {entry.who} is a dict, but it has no named blocks. Make its `shape` a "
            "dict with the same names."
        )
    if set(given) != set(names):
        raise ValueError(
            f"The domain of {entry.who} has the keys {list(given)}, but its blocks are {names}. "
            "Give one for each block, and None for a block that is free."
        )
    return tuple(
        _checked(piece, given[name]) for piece, name in zip(entry.pieces, names, strict=True)
    )


def _shape(shape: Any, who: str) -> tuple[int, ...]:
    axes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(whole_number(axis, f"Each axis in the shape of {who}") for axis in axes)


def _sizes(sizes: Any, count: int, key: str | int) -> tuple[int, ...]:
    if sizes is None:
        return ()
    what = f"`sizes` of group {key!r}"
    if is_traced(sizes):
        raise TypeError(f"The {what} set the number of variables, so they cannot be traced.")
    if np.shape(sizes) != (count,):
        raise ValueError(f"The {what} are {sizes!r:.60}. Give one for each of its {count} members.")
    return tuple(whole_number(size, f"Each of the {what}") for size in np.asarray(sizes).tolist())


def _checked(piece: Entry, domain: Any) -> AbstractDomain | None:
    if domain is None:
        return None
    if not isinstance(domain, AbstractDomain):
        raise TypeError(
            f"The domain of {piece.who} is {domain!r}. Use gnep.Box(lower, upper), "
            "gnep.Simplex(), gnep.Ball(), gnep.Projection(fn) or a gnep.AbstractDomain of your own."
        )
    methods = (getattr(type(domain), name) for name in ("project", "sample", "normal_cone"))
    is_built_in = all(hasattr(method, "is_stackable") for method in methods)
    if piece.sizes and not (is_built_in and domain._polyhedron() is not None):
        raise TypeError(
            f"The domain of {piece.who} is a {type(domain).__name__}, but members with `sizes` can "
            "have only a gnep.Box or a gnep.Simplex. State the set in `ineq`, or use one "
            "gnep.Player for each member."
        )
    domain._check(piece)
    return domain
