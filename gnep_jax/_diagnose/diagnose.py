"""`diagnose`."""

from __future__ import annotations

import numpy as np

from gnep_jax._common.progress import waiting
from gnep_jax._derivatives.regularity import trace_solved
from gnep_jax._diagnose.diagnosis import Diagnosis
from gnep_jax._diagnose.geometry import Geometry, Local
from gnep_jax._diagnose.qualifications import certificate, licq, mfcq
from gnep_jax._diagnose.quasinormality import quasinormality
from gnep_jax._diagnose.sequences import follow
from gnep_jax._jaxpr.transformations import is_eager, is_traced
from gnep_jax._kkt.traced_game import Parameters, TracedGame
from gnep_jax._kkt.tracing import refuse_feedback, refuse_leaders
from gnep_jax._model.aliases import PyTree, Values
from gnep_jax._model.game import Game
from gnep_jax._results.records import History
from gnep_jax._results.solution import Solution, checked_solution
from gnep_jax._verify.units import checked_tolerance


@waiting()
def diagnose(
    game: Game, sol: Solution, *, args: PyTree = None, tol: float | None = None
) -> Diagnosis:
    """Test whether the constraints are regular at `sol`, and how its run approached the point.

    The conditions are those of Mallma Ramirez, Navarro Rojas and Ramos (2026). They tell why a
    solve was hard or failed; `verify` tells whether a point is an equilibrium. It cannot run
    under `jax.jit`.

    Args:
        game: the game.
        sol: one solution, converged or not. With `history=True` its run is examined too.
        args: those with which it was solved. Others are refused.
        tol: the relative distance within which a constraint is active, as in `verify`.

    >>> game = gnep.problems.load("A.11").game
    >>> report = gnep.diagnose(game, gnep.solve(game))
    >>> print(report.active[0], report.mfcq, report.quasinormality.verdict)
    ('shared_ineq',) [ True  True] holds
    """
    if not is_eager() or is_traced((sol, args, tol)):
        raise TypeError("`diagnose` runs on the host. Call it outside jit, vmap and grad.")
    if checked_solution(sol, "`sol`").flat.ndim > 1:
        raise ValueError("`sol` is a batch of solutions. Pick one with sols[i].")
    refuse_leaders(game, "diagnose", "Read `sol.message`, or use `verify`.")
    refuse_feedback(game, "diagnose", "Use `verify`, or watch solve(..., verbose=True).")
    return examine(*trace_solved(game, sol, args), sol.flat, sol.history, tol)


def examine(
    traced_game: TracedGame,
    parameters: Parameters,
    x: Values,
    history: History | None,
    tol: float | None,
) -> Diagnosis:
    """The diagnosis of any flat point, and of the run that led there if there is one."""
    variable_layout = traced_game.layout.variable_layout
    # A failed solve may hold NaN or infinity, which the report shows in its own way.
    with np.errstate(all="ignore"):
        geometry = Geometry(
            traced_game, parameters, x, float(checked_tolerance(tol, traced_game.dtype))
        )
        active, independent, suspects, certificates = [], [], {}, []
        movable: set[str] = set()
        for player in range(variable_layout.players):
            local = geometry.local(player)
            names = [geometry.name(constraint) for constraint in local.indices]
            active.append((*names, *local.bounds))
            movable.update(names[k] for k in np.flatnonzero(local.gradients.any(axis=1)))
            independent.append(licq(local))
            if not independent[-1] and not mfcq(local):
                suspects[player] = local
            certificates.append(certificate(geometry, player, local))
        qualified = np.array([player not in suspects for player in range(variable_layout.players)])
        return Diagnosis(
            feasible=geometry.feasible,
            active=tuple(active),
            licq=np.array(independent),
            mfcq=qualified,
            quasinormality=quasinormality(geometry, suspects, strong=False),
            strong_quasinormality=quasinormality(geometry, suspects, strong=True),
            certificates=tuple(found for found in certificates if found is not None),
            run=follow(geometry, history, qualified) if history else None,
            _variable_layout=variable_layout,
            _bystander=_bystander(geometry, suspects, movable),
        )


def _bystander(
    geometry: Geometry, suspects: dict[int, Local], movable: set[str]
) -> tuple[int, str] | None:
    """A player, and an active shared constraint that only other players can move."""
    for player, local in suspects.items():
        for name in map(geometry.name, local.indices[~local.gradients.any(axis=1)]):
            if name.startswith("shared") and name in movable:
                return player, name
    return None
