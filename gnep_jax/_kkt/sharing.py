"""Let games that differ only in their numbers share one `TracedGame`, and so its programs.

A game's numbers are lifted out of its jaxprs and domains into one vector, which travels with its
`Parameters`. What is left is compared whole, so no game ever gets another's numbers.
"""

from __future__ import annotations

import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import numpy as np

from gnep_jax._jaxpr.constants import with_literals_lifted
from gnep_jax._jaxpr.fingerprint import fingerprint
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.traced_game import (
    Captured,
    Parameters,
    Program,
    TracedDomain,
    TracedEntry,
    TracedFeedback,
    TracedGame,
)

_KEPT = 16  # structures whose programs outlive their games
_MOST_SCALARS = 256  # in one function: each adds to the program
_DERIVATIVES = 4  # a solve differentiates twice, and each derivative of a solution once more
_SMALL = 64  # variables: in a larger game, the zeros of a constant may decide its sparsity

_known: OrderedDict[Hashable, TracedGame] = OrderedDict()
_lock = threading.Lock()


def shared(
    traced_game: TracedGame, captured: tuple[Any, ...]
) -> tuple[TracedGame, tuple[Any, ...]]:
    """The traced game of this structure, and the `captured` values that make it this game."""
    lifter = _Lifter(traced_game, captured)
    lifted = lifter.game()
    key = fingerprint((_description(lifted), list(map(lifter.outline, captured))), _DERIVATIVES)
    lifted.known.update({k: v for k, v in enumerate(captured) if not lifter.is_free(v)})
    with _lock:
        found = _known[key] = _known.pop(key, lifted)
        if len(_known) > _KEPT:
            _known.popitem(last=False)
    return found, (*captured, *lifter.vectors())


class _Lifter:
    def __init__(self, traced_game: TracedGame, captured: tuple[Any, ...]) -> None:
        self._traced_game, self._captured = traced_game, captured
        self._is_small = traced_game.layout.variable_layout.size <= _SMALL
        self._numbers: list[np.ndarray] = []
        self._size = 0
        regions = (region for entry in traced_game.entries for region in entry.regions)
        tables = (table for region in regions for table in region.tables.values())
        self._has_plain_domains = not any(isinstance(table, Program) for table in tables)

    def game(self) -> TracedGame:
        bounded = None
        if self._has_plain_domains:
            bounded = Domains(self._traced_game, Parameters((), (), None)).bounded
        return dataclasses.replace(
            self._fields(self._traced_game), bounded=bounded, known={}, _memo={}
        )

    def vectors(self) -> list[np.ndarray]:
        return [np.concatenate(self._numbers)] if self._numbers else []

    def outline(self, array: Any) -> Any:
        """What a program may depend on, of an array that is passed to it."""
        return (array.shape, array.dtype) if self.is_free(array) else array

    def is_free(self, array: Any) -> bool:
        return self._is_small or self._is_liftable(array)

    def _fields(self, record: Any) -> Any:
        names = (field.name for field in dataclasses.fields(record))
        return dataclasses.replace(record, **{n: self._lifted(getattr(record, n)) for n in names})

    def _lifted(self, value: Any) -> Any:
        if isinstance(value, Program):
            return self._program(value)
        if isinstance(value, TracedEntry | TracedFeedback):
            return self._fields(value)
        if isinstance(value, TracedDomain):
            tables = {name: self._table(table) for name, table in value.tables.items()}
            methods = {name: self._program(method) for name, method in value.methods.items()}
            return dataclasses.replace(value, tables=tables, methods=methods)
        return tuple(map(self._lifted, value)) if type(value) is tuple else value

    def _table(self, table: Any) -> Any:
        if isinstance(table, Program):
            return self._program(table)
        return self._place(table) if self._has_plain_domains and np.isfinite(table).any() else table

    def _program(self, program: Program) -> Program:
        def lift(value: Any) -> Captured | None:
            return self._place(value) if self._is_liftable(value) else None

        function = program.function
        function = function.reading([lift(value) or value for value in function.constants])
        function = with_literals_lifted(function, lift, self._traced_game.dtype, _MOST_SCALARS)
        return dataclasses.replace(program, function=function)

    def _is_liftable(self, value: Any) -> bool:
        if getattr(value, "dtype", None) is None or value.dtype != self._traced_game.dtype:
            return False
        return self._is_small or bool(np.asarray(value).all())

    def _place(self, value: Any) -> Captured:
        array, start = np.asarray(value), self._size
        self._numbers.append(array.ravel())
        self._size += array.size
        return Captured(len(self._captured), start, array.shape)


def _description(value: Any) -> Any:
    """A record as plain containers, which `fingerprint` can read."""
    if isinstance(value, TracedDomain):
        # What a user's own methods read of the domain is in their programs.
        rest = {} if value.methods else vars(value.source)
        rest = {name: item for name, item in rest.items() if name not in value.tables}
        return _description(vars(value) | {"source": (type(value.source), rest)})
    if isinstance(value, TracedGame | TracedEntry | TracedFeedback | Program):
        return _description(vars(value))
    if isinstance(value, dict):
        return _description(tuple(value.items()))
    return tuple(map(_description, value)) if type(value) is tuple else value
