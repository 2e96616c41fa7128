"""Primal-dual interior Newton: every inequality has a slack s, with g + s = 0 and λs = 1/ρ."""

from __future__ import annotations

from dataclasses import dataclass

import jax
from jax import Array

from gnep_jax._kkt.system import System
from gnep_jax._solvers.methods.abstract import AbstractSolver
from gnep_jax._solvers.methods.penalties import (
    Linearised,
    PenaltyForm,
    Row,
    barrier_equation,
    with_form,
)


class _Logarithmic(PenaltyForm):
    has_slack = True

    def linearise(self, system: System, row: Row) -> Linearised:
        return barrier_equation(row.g, row.y, row.slack, 1 / row.penalty)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True, repr=False)
class Newton(AbstractSolver):
    """A primal-dual interior Newton method on the players' joint KKT system.

    Its settings are those of `AbstractSolver`, with `rescue` off.

    >>> print(gnep.solve(gnep.problems.load("A.11").game, solver=gnep.Newton()).flat.round(6))
    [0.75 0.25]
    """

    rescue: bool = False

    @with_form(_Logarithmic())
    def multiplier(self, value: Array, estimate: Array, penalty: Array) -> Array:
        """The derivative of the logarithmic barrier, which needs no estimate."""
        return -1 / (penalty * value)
