"""Linear algebra that is written in JAX, for a solver that runs on the host.

Each product or solve is a small program of its own, which linearises the game again.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from gnep_jax._kkt.system import System
from gnep_jax._linear.abstract import AbstractLinearSolver, StepMatrix
from gnep_jax._linear.base import Linearisation, Linearizer, Operator, Terms


@dataclass(frozen=True)
class ThroughJax(AbstractLinearSolver):
    inner: AbstractLinearSolver

    def solve(self, matvec: Operator, rhs: Any) -> Any:
        return self.inner.solve(matvec, rhs)

    def _linearizer(self, system: System) -> Linearizer:
        return partial(_Staged, self.inner, system)

    def _step(self, matrix: StepMatrix, rhs: Any) -> Any:
        return matrix.linear.solve(matrix.terms, rhs)

    def _inverse(self, matrix: StepMatrix) -> Operator:
        return matrix.linear.factor(matrix.terms)


@dataclass(frozen=True)
class _Method:
    solver: AbstractLinearSolver
    name: str

    def __call__(self, system: System, x: Any, y: Any, *inputs: Any) -> Any:
        linear = self.solver._linearizer(system)(x, y)
        if self.name == "values":
            return linear.values, float(linear.softening)
        if inputs and isinstance(terms := inputs[0], Terms) and terms.projection is not None:
            product = system.domains.linearised_projection(terms.projection)[1]  # type: ignore[arg-type]
            inputs = terms._replace(projection=product), *inputs[1:]
        if self.name == "solve":
            return self.solver._step(StepMatrix(linear, inputs[0]), inputs[1])
        return getattr(linear, self.name)(*inputs)


class _Staged(Linearisation):
    def __init__(self, solver: AbstractLinearSolver, system: System, x: Any, y: Any) -> None:
        self.system, self._solver, self._point = system, solver, (x, y)
        self.values, self.softening = self._call("values")

    def apply_jacobian(self, dx: Any) -> Any:
        return self._call("apply_jacobian", dx)

    def apply_transpose(self, dy: Any) -> Any:
        return self._call("apply_transpose", dy)

    def apply_full_transpose(self, dy: Any) -> Any:
        return self._call("apply_full_transpose", dy)

    def row_sums(self, lengths: Any) -> tuple[Any, Any]:
        return self._call("row_sums", lengths)

    def column_sums(self, by_gradient: Any, by_constraint: Any) -> tuple[Any, Any]:
        return self._call("column_sums", by_gradient, by_constraint)

    def transpose_sums(self, y: Any) -> Any:
        return self._call("transpose_sums", y)

    def squared_norms(self, lengths: Any) -> Any:
        return self._call("squared_norms", lengths)

    def product(self, terms: Terms, vector: Any) -> Any:
        return self._call("product", _as_arrays(terms), vector)

    def factor(self, terms: Terms) -> Operator:
        return partial(self._call, "solve", _as_arrays(terms))

    def convexifier(self, terms: Terms) -> Any:
        return self._call("convexifier", _as_arrays(terms))

    def _call(self, name: str, *inputs: Any) -> Any:
        return self.system.call(_Method(self._solver, name), *self._point, *inputs)


def _as_arrays(terms: Terms) -> Terms:
    """A projection's Jacobian travels as the point at which it is taken."""
    return terms._replace(projection=getattr(terms.projection, "source", None))
