"""Generalized Nash equilibria in JAX. Everything public is imported here."""

from gnep_jax import _stored, plot, problems  # noqa: F401, since importing `_stored` is enough
from gnep_jax._batch.grid import grid
from gnep_jax._batch.multistart import multistart
from gnep_jax._batch.sweep import sweep
from gnep_jax._builders.agent import Agent
from gnep_jax._builders.aggregative import AggregativeGame
from gnep_jax._builders.quadratic import QuadraticGame
from gnep_jax._builders.stackelberg import StackelbergGame
from gnep_jax._builders.trajectory import ClosedLoop, TrajectoryGame
from gnep_jax._derivatives.design import Design, design
from gnep_jax._derivatives.regularity import regularity
from gnep_jax._derivatives.sensitivity import Regularity
from gnep_jax._diagnose.diagnose import diagnose
from gnep_jax._diagnose.diagnosis import Diagnosis
from gnep_jax._diagnose.kkt import KKTCheck, kkt
from gnep_jax._equilibria.find import find_equilibria
from gnep_jax._linear.abstract import AbstractLinearSolver
from gnep_jax._linear.choice import (
    AggregativeSolver,
    BandedSolver,
    DenseSolver,
    KrylovSolver,
    SparseSolver,
)
from gnep_jax._model.domain import AbstractDomain
from gnep_jax._model.game import Game
from gnep_jax._model.players import Complementarity, Group, Player
from gnep_jax._model.sets import Ball, Box, Projection, Simplex
from gnep_jax._results.equilibria import Equilibria
from gnep_jax._results.reading import load
from gnep_jax._results.records import History, Multipliers, Residuals, Stats
from gnep_jax._results.solution import Solution
from gnep_jax._solve import solve
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.hala import HALA
from gnep_jax._solvers.methods.newton import Newton
from gnep_jax._solvers.methods.sala import SALA
from gnep_jax._solvers.status import Status
from gnep_jax._verify.verification import Verification
from gnep_jax._verify.verify import verify

__version__ = "0.1.0"

__all__ = [
    "HALA",
    "SALA",
    "AbstractDomain",
    "AbstractLinearSolver",
    "AbstractSolver",
    "Agent",
    "AggregativeGame",
    "AggregativeSolver",
    "Ball",
    "BandedSolver",
    "Box",
    "ClosedLoop",
    "Complementarity",
    "DenseSolver",
    "Design",
    "Diagnosis",
    "Equilibria",
    "Game",
    "Group",
    "History",
    "KKTCheck",
    "KrylovSolver",
    "Multipliers",
    "Newton",
    "Player",
    "Projection",
    "QuadraticGame",
    "Regularity",
    "Residuals",
    "Simplex",
    "Solution",
    "SparseSolver",
    "StackelbergGame",
    "Stats",
    "Status",
    "TrajectoryGame",
    "Verification",
    "design",
    "diagnose",
    "find_equilibria",
    "grid",
    "kkt",
    "load",
    "multistart",
    "plot",
    "problems",
    "regularity",
    "solve",
    "sweep",
    "verify",
]
