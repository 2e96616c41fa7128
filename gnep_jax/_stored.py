"""The names by which pickles find this package's code. This file must never move.

Pickles that are written now name only the two functions here. Those of earlier releases name
private classes by where they then were, so those places are kept as aliases.
"""

from __future__ import annotations

import dataclasses
import sys
from types import ModuleType
from typing import Any

from gnep_jax._backends.llvm.saving import restored
from gnep_jax._model.entry import Entry
from gnep_jax._model.variable_layout import VariableLayout
from gnep_jax._results.equilibria import Equilibria
from gnep_jax._results.pickling import unpickled
from gnep_jax._results.records import History, Multipliers, Residuals, Stats
from gnep_jax._results.solution import Solution
from gnep_jax._solvers.methods import abstract, hala, newton, sala
from gnep_jax._solvers.status import Status

restored.__module__ = unpickled.__module__ = __name__


def _former(current: type, **renamed: str) -> type:
    """A class whose instances turn into `current` ones as they are unpickled."""

    def set_state(instance: Any, state: dict[str, Any]) -> None:
        state = {renamed.get(name, name): value for name, value in state.items()}
        names = [field.name for field in dataclasses.fields(current)]
        instance.__class__ = current
        vars(instance).update({name: state[name] for name in names if name in state})

    return type(current.__name__, (), {"__setstate__": set_state})


_ALIASES: dict[str, dict[str, Any]] = {
    # The first release.
    "_solution": {
        kind.__name__: _former(kind, _rows="_multipliers") for kind in (Solution, Equilibria)
    },
    "_model.roster": {"Roster": _former(VariableLayout), "Entry": _former(Entry)},
    "_records": {kind.__name__: kind for kind in (History, Multipliers, Residuals, Stats)},
    "_status": {"Status": Status},
    # The second.
    "_common.native.saving": {"restored": restored},
    "_solvers.abstract": vars(abstract),
    "_solvers.hala": vars(hala),
    "_solvers.newton": vars(newton),
    "_solvers.sala": vars(sala),
}
for _place, _names in _ALIASES.items():
    _alias = sys.modules[f"gnep_jax.{_place}"] = ModuleType(f"gnep_jax.{_place}")
    vars(_alias).update({name: value for name, value in _names.items() if name[:2] != "__"})
