"""Gradients from around a point, for where the loss has a kink."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gnep_jax._derivatives.design.bounds import Bounds
from gnep_jax._derivatives.design.loss import Evaluation

# As powers of ε, in each parameter's size: far enough that the solver sees which side it is on.
_DISTANCES = (0.4, 0.25, 0.125)
_MOST_DIRECTIONS = 24
_BALANCED = 1e-3  # of the gradients around a point: what their best mixture may leave


class Surroundings:
    """`evaluate(free, solution)` gives the loss near a point, from its warm start."""

    def __init__(self, evaluate: Callable[..., Evaluation], bounds: Bounds) -> None:
        self._evaluate, self._bounds = evaluate, bounds
        self._lower, self._upper = _flat(bounds.lower), _flat(bounds.upper)

    def with_gradient(self, here: Evaluation) -> Evaluation:
        """`here`, and if it lacks only a gradient, with that of its lower side.

        On a bound there is one side, so this is the one-sided derivative.
        """
        if here.usable or not (np.all(here.solution.converged) and np.isfinite(here.value)):
            return here
        direction = np.random.default_rng(0).uniform(0.5, 1, len(self._lower))
        for power in _DISTANCES:
            sides = [self._beside(here, sign * direction, power) for sign in (1, -1)]
            if usable := [side for side in sides if side.usable]:
                lower = min(usable, key=lambda side: float(side.value))
                gradient = self._bounds.projected(lower.gradient, here.free)
                return here._replace(gradient=gradient, usable=lower.usable)
        return here

    def is_stationary(self, here: Evaluation) -> bool:
        """Whether a mixture of nearby gradients is 0, but for what the bounds hold back.

        That is Clarke's condition, as in gradient sampling. It holds at a minimum on a kink too.
        """
        from scipy.optimize import nnls  # slow to import

        point = _flat(here.free)
        count = min(2 * len(point), _MOST_DIRECTIONS)
        directions = np.random.default_rng(0).normal(size=(count, len(point)))
        gradients = [_flat(here.gradient)]
        for power in _DISTANCES[:2]:
            around = (self._beside(here, d, power) for d in (*directions, *-directions))
            gradients += [_flat(side.gradient) for side in around if side.usable]
            table = np.array(gradients)
            is_held = ((point <= self._lower) & (table > 0).any(axis=0)) | (
                (point >= self._upper) & (table < 0).any(axis=0)
            )
            # Each parameter is judged by its own gradients, so that its unit does not matter.
            sizes = np.abs(table).max(axis=0)
            table = table / np.where(sizes > 0, sizes, 1)
            sides = np.where(point <= self._lower, -1, 1)[is_held]
            normals = np.zeros((len(sides), len(point)))
            normals[np.arange(len(sides)), np.flatnonzero(is_held)] = sides
            # The last equation makes the weights of the gradients add up to 1.
            matrix = np.vstack(
                [np.hstack([table.T, normals.T]), np.arange(len(table) + len(sides)) < len(table)]
            )
            target = np.append(np.zeros(len(point)), 1)
            if nnls(matrix, target, maxiter=30 * matrix.shape[1])[1] <= _BALANCED:
                return True
        return False

    def _beside(self, here: Evaluation, direction: np.ndarray, power: float) -> Evaluation:
        """A parameter on a bound moves inwards, whatever the sign of its `direction`."""
        leaves, structure = jax.tree.flatten(here.free)
        point, lower, upper = _flat(leaves), self._lower, self._upper
        unit = np.where(np.isfinite(upper - lower), np.minimum(upper - lower, 1), 1)
        step = np.finfo(leaves[0].dtype).eps ** power * np.maximum(np.abs(point), unit) * direction
        step = np.where(point <= lower, abs(step), np.where(point >= upper, -abs(step), step))
        parts = np.split(np.clip(point + step, lower, upper), np.cumsum([v.size for v in leaves]))
        moved = (p.reshape(v.shape).astype(v.dtype) for p, v in zip(parts, leaves, strict=False))
        return self._evaluate(jax.tree.unflatten(structure, moved), here.solution)


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate(
        [np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))], dtype=float
    )
