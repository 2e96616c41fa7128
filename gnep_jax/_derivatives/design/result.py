"""What `design` returns."""

from __future__ import annotations

from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np

from gnep_jax._common import html
from gnep_jax._common.text import first_few, short
from gnep_jax._model.aliases import PyTree
from gnep_jax._model.args import native
from gnep_jax._results.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The result of `design`.

    Attributes:
        params: the parameters with the best loss seen, up to rounding, in the form given.
        solution: their equilibrium.
        loss: their loss. It keeps your sign with `maximize=True`, as `losses` does.
        losses: the loss at the start and after each step.
        retries: how many times a step was halved because it had no solution or no gradient.
        message: why the descent ended.
        converged: whether `params` are stationary: the gradient is within `gtol`, or the
            gradients just around them and the bounds balance one another.

    >>> game = gnep.Game([gnep.Player(lambda x, tax: (x[0] - 3 + tax) ** 2)])
    >>> result = gnep.design(game, lambda sol, tax: sol.x[0] ** 2, 1.0, steps=0)
    >>> print(f"{result.loss:.3f}")
    4.000
    """

    params: PyTree
    solution: Solution
    loss: float
    losses: np.ndarray
    retries: int
    message: str
    converged: bool = False

    def __repr__(self) -> str:
        lines = first_few(f"{name} = {value}" for name, value in self._values())
        return "\n  ".join([self._headline(), *lines])

    def _repr_html_(self) -> str:
        rows = self._values()
        table = html.table(("parameter", "value"), rows, len(rows))
        return html.card(self._headline(), table, self.solution._repr_html_())

    def _headline(self) -> str:
        steps = len(self.losses) - 1
        return (
            f"Design: loss {self.losses[0]:.6g} -> {self.loss:.6g} in {steps} steps. {self.message}"
        )

    def _values(self) -> list[tuple[str, str]]:
        leaves = jax.tree.leaves_with_path(eqx.filter(native(self.params), eqx.is_inexact_array))
        return [("params" + jax.tree_util.keystr(path), short(leaf)) for path, leaf in leaves]
