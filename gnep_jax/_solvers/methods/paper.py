"""The parameters that the paper's section 8 gives to both of its algorithms."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gnep_jax._solvers.methods.abstract import AbstractSolver, PerPlayer

_SMALL_GAME = 100  # variables: beyond, ρ is raised more gently
_GROWTH_AND_RATIO = {True: (10.0, 0.1), False: (2.0, 0.5)}  # τ and σ, by whether the game is small


@dataclass(frozen=True, kw_only=True, repr=False)
class PaperParameters(AbstractSolver):
    """These solvers get to their answer by their own updates: they have no finish and no rescue."""

    finish: bool = field(default=False, init=False)
    rescue: bool = field(default=False, init=False)
    initial_barrier: float = field(default=1.0, init=False)
    barrier_shrink: float = field(default=0.1, init=False)
    inner_reduction: float = field(default=0.5, init=False)
    patience: int = field(default=1, init=False)
    initial_penalty: PerPlayer = 10.0
    initial_multiplier: PerPlayer = 1.0
    penalty_growth: PerPlayer | None = None
    progress_ratio: PerPlayer | None = None
    inner_tol: float | None = None
    max_inner_steps: int = 50
    max_outer_steps: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("penalty_growth", 1)
        self._check_range("progress_ratio", 0, 1)

    def _for_game(self, variables: int, players: int) -> Self:
        twin = copy.copy(self)
        defaults = _GROWTH_AND_RATIO[variables <= _SMALL_GAME]
        for name, default in zip(("penalty_growth", "progress_ratio"), defaults, strict=True):
            object.__setattr__(twin, name, getattr(self, name) or default)
            twin._by_owner(name, players)  # refuses a wrong number of values
        return twin

    def _growth_and_ratio(self, penalty: Any) -> list[np.ndarray]:
        """τ and σ for each entry of `penalty`."""
        known = self._for_game(_SMALL_GAME, len(penalty) - 1)
        names = ("penalty_growth", "progress_ratio")
        return [known._by_owner(name, len(penalty) - 1).astype(penalty.dtype) for name in names]
