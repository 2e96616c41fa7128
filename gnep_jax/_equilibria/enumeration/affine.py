"""Prove from the traced functions that a game's KKT conditions are affine."""

from __future__ import annotations

from gnep_jax._kkt.properties import degree_in_x
from gnep_jax._kkt.traced_game import Parameters, TracedGame


def obstacle(traced_game: TracedGame, parameters: Parameters) -> str | None:
    """The first part of the game that is not shown to have affine KKT conditions, if any."""
    entries = traced_game.layout.variable_layout.entries
    limits = [(program, 1, "affine") for program in traced_game.common]
    for entry, traced in zip(entries, traced_game.entries, strict=True):
        if any(region.is_projected for region in traced.regions):
            return f"The domain of {entry.who} is not a box or a simplex"
        # A complementarity's cost is its function times a move of its variables.
        limits += [(traced.cost, 2, "affine" if entry.is_complementarity else "quadratic")]
        limits += [(program, 1, "affine") for program in traced.constraints]
    for program, limit, kind in limits:
        if degree_in_x(traced_game, parameters, program) > limit:
            return f"{program.what} is not {kind} as written"
    return None
