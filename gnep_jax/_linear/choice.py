"""The built-in linear solvers, and the choice among them from a game's size and structure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array

from gnep_jax._common.arrays import whole_number
from gnep_jax._kkt.memory import available_bytes, host_bytes
from gnep_jax._kkt.system import System
from gnep_jax._linear import direct
from gnep_jax._linear.abstract import AbstractLinearSolver, StepMatrix
from gnep_jax._linear.aggregative import Aggregative
from gnep_jax._linear.banded import Banded
from gnep_jax._linear.base import Linearizer, Operator
from gnep_jax._linear.dense import dense_linearizer, is_affordable
from gnep_jax._linear.krylov import Krylov
from gnep_jax._linear.sparse.analysis import analysed, most_entries
from gnep_jax._linear.sparse.linearisation import sparse_linearizer
from gnep_jax._linear.staged import ThroughJax

STRUCTURE_PAYS, SPARSITY_PAYS = 100, 300  # variables
# Up to this width, players' blocks and a total or shared constraints are best treated as dense,
_NARROW = 48
_CROWD = 10**5  # and with this many variables in such blocks, GMRES is done before the analysis.
# Costs, in the operations of a dense factorisation: GMRES for each variable if its preconditioner
# holds those blocks, and in all if it does not; a sparse operation; an entry of a sparse Jacobian.
_GMRES, _HOPELESS, _SLOWER, _PER_ENTRY = 1e5, 1e13, 10, 1000
# A Jacobian counts as dense if this part of it is filled, or if its mean row is this long.
_FILLED, _LONGEST_ROWS = 0.1, 500
_VECTORS = 40  # as long as x, that any solve holds at once


@dataclass(frozen=True)
class _BuiltIn(AbstractLinearSolver):
    """A solver that reads the structure behind `matvec`. A plain function gets dense LU."""

    def solve(self, matvec: Operator, rhs: Array) -> Array:
        if isinstance(matvec, StepMatrix):
            return matvec.linear.solve(matvec.terms, rhs * matvec.row_sizes)
        return direct.solve(jax.jacfwd(matvec)(rhs), rhs)

    def _inverse(self, matrix: StepMatrix) -> Operator:
        if type(self).solve is not _BuiltIn.solve:
            return super()._inverse(matrix)
        return matrix.linear.factor(matrix.terms)


@dataclass(frozen=True)
class DenseSolver(_BuiltIn):
    """LU on dense Jacobians: the fastest way up to a few thousand variables. Named "dense".

    >>> gnep.HALA(linear_solver=gnep.DenseSolver())
    HALA(linear_solver=DenseSolver())
    """

    @property
    def _runs_on_host(self) -> bool:
        return type(self).solve is _BuiltIn.solve

    def _linearizer(self, system: System) -> Linearizer:
        remedy = (
            'Use linear_solver="sparse", "krylov" or "auto", or state the structure with '
            "gnep.AggregativeGame or gnep.TrajectoryGame."
        )
        _require_room(system, "A dense", 4 * system.n + 3 * system.m, remedy)
        return dense_linearizer(system)


@dataclass(frozen=True)
class AggregativeSolver(_BuiltIn):
    """For an `AggregativeGame`: a small solve for each player, joined by the Woodbury identity.

    >>> gnep.HALA(linear_solver=gnep.AggregativeSolver())
    HALA(linear_solver=AggregativeSolver())
    """

    def _linearizer(self, system: System) -> Linearizer:
        if system.traced_game.aggregate is None:
            raise ValueError(
                'linear_solver="aggregative" needs a gnep.AggregativeGame. Use "auto".'
            )
        remedy = (
            'Use linear_solver="sparse" or "krylov", or make the players or the total narrower.'
        )
        _require_room(system, "An aggregative", 4 * (_width(system) + _total(system)), remedy)
        return partial(Aggregative, system)


@dataclass(frozen=True)
class BandedSolver(_BuiltIn):
    """Block tridiagonal elimination over the stages of a trajectory game. Named "banded".

    >>> gnep.HALA(linear_solver=gnep.BandedSolver())
    HALA(linear_solver=BandedSolver())
    """

    def _linearizer(self, system: System) -> Linearizer:
        if system.traced_game.stages is None:
            raise ValueError('linear_solver="banded" needs a gnep.TrajectoryGame. Use "auto".')
        remedy = 'Use linear_solver="sparse", or a shorter horizon.'
        _require_room(system, "A banded", 8 * system.traced_game.stages.shape[1], remedy)
        return partial(Banded, system)


@dataclass(frozen=True)
class SparseSolver(_BuiltIn):
    """Sparse LU on the whole KKT matrix, whose pattern is read off the game. Named "sparse".

    >>> gnep.HALA(linear_solver=gnep.SparseSolver())
    HALA(linear_solver=SparseSolver())
    """

    @property
    def _keeps_multipliers(self) -> bool:
        return type(self).solve is _BuiltIn.solve

    @property
    def _runs_on_host(self) -> bool:
        return self._keeps_multipliers

    def _linearizer(self, system: System) -> Linearizer:
        if system.domains.is_projected.any():
            who = system.variable_layout.who(
                int(system.layout.variables.owner[system.domains.is_projected.argmax()])
            )
            raise ValueError(
                f'linear_solver="sparse" needs domains that are boxes or simplices, and that of '
                f'{who} is neither. Write it as `ineq`, or use "auto".'
            )
        analysis = analysed(system, most_entries())
        if isinstance(analysis, str):
            raise MemoryError(
                f"A sparse step for {system.n} variables and {system.m} constraints does not fit "
                f"in {host_bytes() / 1e9:.0f} GB: {analysis}. Indices and matrices in `args` count "
                "as dense, so let the functions close over the network. If the game is dense, use "
                'linear_solver="krylov" or "auto".'
            )
        return sparse_linearizer(system, analysis)


@dataclass(frozen=True, kw_only=True)
class KrylovSolver(_BuiltIn):
    """Matrix-free GMRES, preconditioned by each player's own block. Named "krylov".

    Args:
        restart: the vectors kept in one cycle: 50.
        cycles: the most cycles for one step: 8.

    >>> gnep.HALA(linear_solver=gnep.KrylovSolver(restart=100))
    HALA(linear_solver=KrylovSolver(restart=100, cycles=8))
    """

    restart: int = Krylov.restart
    cycles: int = Krylov.cycles

    def __post_init__(self) -> None:
        whole_number(self.restart, "`restart`")
        whole_number(self.cycles, "`cycles`")

    def _linearizer(self, system: System) -> Linearizer:
        remedy = "Lower `restart` in gnep.KrylovSolver, or solve a smaller game."
        _require_room(system, "A Krylov", self.restart + _VECTORS, remedy)

        def linearize(x: Array, y: Array) -> Krylov:
            linear = Krylov(system, x, y)
            linear.restart, linear.cycles = self.restart, self.cycles
            return linear

        return linearize


@dataclass(frozen=True)
class _Lineax(AbstractLinearSolver):
    solver: Any

    def solve(self, matvec: Operator, rhs: Array) -> Array:
        import lineax

        shape = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        operator = lineax.FunctionLinearOperator(lambda vector: matvec(vector), shape)
        # An inexact step is judged like any other, so it is no error.
        return lineax.linear_solve(operator, rhs, self.solver, throw=False).value


_NAMED = {
    "dense": DenseSolver(),
    "aggregative": AggregativeSolver(),
    "banded": BandedSolver(),
    "sparse": SparseSolver(),
    "krylov": KrylovSolver(),
}
NAMES = ("auto", *_NAMED)


def as_linear_solver(choice: Any) -> AbstractLinearSolver | None:
    """The solver that a `linear_solver` setting stands for, or None for "auto"."""
    if isinstance(choice, AbstractLinearSolver):
        return choice
    if isinstance(choice, str) and choice in NAMES:
        return _NAMED.get(choice)
    if any(kind.__module__.partition(".")[0] == "lineax" for kind in type(choice).__mro__):
        return _Lineax(choice)
    raise ValueError(
        f"`linear_solver` must be one of {NAMES}, a gnep.AbstractLinearSolver or a Lineax solver, "
        f"not {choice!r}."
    )


def chosen(system: System, choice: Any) -> AbstractLinearSolver:
    """The solver for a `linear_solver` setting, in the system's namespace."""
    solver = as_linear_solver(choice) or _automatic(system)
    return ThroughJax(solver) if system.xp.is_host and not solver._runs_on_host else solver


def _automatic(system: System) -> AbstractLinearSolver:
    is_structured = (
        system.traced_game.stages is not None or system.traced_game.aggregate is not None
    )
    # The host finds such a structure in the sparse matrix, and needs no tracing to use it.
    if system.xp.is_host and is_structured and system.n > STRUCTURE_PAYS and _is_sparse(system):
        return SparseSolver()
    if system.n > STRUCTURE_PAYS and system.traced_game.stages is not None:
        return BandedSolver()
    if _sparsity_pays(system):
        return SparseSolver()
    if system.n > STRUCTURE_PAYS and system.traced_game.aggregate is not None:
        return AggregativeSolver()
    return DenseSolver() if is_affordable(system) else KrylovSolver()


def is_narrow_aggregative(system: System) -> bool:
    has_total = system.traced_game.aggregate is not None
    return has_total and max(_width(system), _total(system)) <= _NARROW


def _sparsity_pays(system: System) -> bool:
    """Whether a sparse step beats the one that the game would get otherwise."""
    n, m = system.n, system.m
    if n <= SPARSITY_PAYS or system.domains.is_projected.any():
        return False
    if system.traced_game.aggregate is not None:
        if is_narrow_aggregative(system):
            return False
        rival = 2.0 * n * (_width(system) + _total(system)) ** 2
    elif is_affordable(system):
        if jax.default_backend() != "cpu":
            return False
        rival = n**2 * (n + 2 * m)
    elif max(_width(system), system.layout.constraints.runs[-1][1]) <= _NARROW:
        if n > _CROWD:
            return False
        rival = _GMRES * n
    else:
        rival = _HOPELESS
    return _is_sparse(system, rival)


def _is_sparse(system: System, rival: float = _HOPELESS) -> bool:
    """Whether the Jacobian is sparse, and its factors cost less than `rival` operations."""
    size = system.n + system.m
    if system.domains.is_projected.any():
        return False
    limit = min(most_entries(), _FILLED * size**2, _LONGEST_ROWS * size, rival / _PER_ENTRY)
    analysis = analysed(system, limit)
    return not isinstance(analysis, str) and _SLOWER * analysis.elimination.cost.operations < rival


def _width(system: System) -> int:
    return max(entry.width for entry in system.variable_layout.entries)


def _total(system: System) -> int:
    assert system.traced_game.aggregate is not None
    return math.prod(system.traced_game.aggregate.shape)


def _require_room(system: System, kind: str, per_variable: int, remedy: str) -> None:
    needed = system.n * per_variable * system.dtype.itemsize
    if needed > available_bytes():
        raise MemoryError(
            f"{kind} step for {system.n} variables and {system.m} constraints needs about "
            f"{needed / 1e9:.0f} GB, and the device has {available_bytes() / 1e9:.0f} GB. {remedy}"
        )
