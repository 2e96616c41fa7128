"""Check that a user's `multiplier` is the derivative of a penalty, as the solver assumes."""

from __future__ import annotations

from functools import lru_cache

import jax.numpy as jnp
import numpy as np

from gnep_jax._backends.compiled import Compiled
from gnep_jax._jaxpr.transformations import eagerly
from gnep_jax._solvers.methods.abstract import AbstractSolver

_METHODS = ("multiplier", "update", "update_penalty", "infeasibility")
_ESTIMATES_AND_PENALTIES = ((1, 1), (0.3, 20), (7, 0.05))
_STRETCHES = np.geomspace(1.07e-3, 1.07e6, 46)  # of |ρλg|


def is_users_method(solver: AbstractSolver) -> bool:
    """Only the package's own methods are marked as taking NumPy arrays."""
    return not all(hasattr(getattr(solver, name), "takes_numpy") for name in _METHODS)


@lru_cache(maxsize=64)
def broken_contract(solver: AbstractSolver, dtype: np.dtype) -> str | None:
    """What is wrong with `multiplier` at some sample values, with the remedy, or None."""
    if hasattr(solver.multiplier, "takes_numpy"):
        return None
    stretch = np.concatenate([-_STRETCHES[::-1], [0], _STRETCHES])
    estimate, penalty = np.repeat(np.transpose(_ESTIMATES_AND_PENALTIES), len(stretch), axis=1)
    value = np.resize(stretch, len(estimate)) / (estimate * penalty)
    inputs = [array.astype(dtype) for array in (value, estimate, penalty)]
    with eagerly():
        found = np.asarray(Compiled(lambda *v: jnp.asarray(solver.multiplier(*v)))(*inputs))
    if found.shape != value.shape:
        return f"returns shape {found.shape} for arrays of shape {value.shape}. Work entry by entry"
    rows = (array.reshape(-1, len(stretch)) for array in (*inputs, found))
    return next(filter(None, map(_fault, *rows)), None)


def _fault(g: np.ndarray, estimate: np.ndarray, penalty: np.ndarray, y: np.ndarray) -> str | None:
    """`g` rises, and its middle entry is 0."""
    middle, rounding = len(g) // 2, np.finfo(g.dtype).eps ** 0.5 * estimate[0]
    given = f"for λ = {estimate[0]:g} and ρ = {penalty[0]:g}"
    extend = (
        "The solver tries every g, so a penalty with a pole, such as Polyak's modified barrier, "
        "must be continued along its tangent from before the pole"
    )
    if not abs(y[middle] - estimate[0]) <= rounding:
        return f"is {y[middle]:g} at g = 0 {given}. It must equal λ there"
    if np.isnan(y).any():
        nearest = np.argmin(np.where(np.isnan(y), np.abs(g), np.inf))
        return f"is NaN at g = {g[nearest]:.3g} {given}. {extend}"
    falls = y[1:] < y[:-1] * (1 - np.sign(y[:-1]) * rounding / estimate[0]) - rounding
    if falls.any():
        k = int(falls.argmax())
        return (
            f"falls from {y[k]:.3g} at g = {g[k]:.3g} to {y[k + 1]:.3g} at g = {g[k + 1]:.3g} "
            f"{given}. It must not fall as g rises. {extend}"
        )
    if y[0] < -rounding:
        return f"is {y[0]:.3g} at g = {g[0]:.3g} {given}. An inequality's must not be negative"
    if not y[0] + rounding < y[middle] < y[-1] - rounding:
        return (
            f"does not follow the constraint's value g {given}. It must exceed λ where the "
            "constraint is violated, and be less where it is slack"
        )
    return None
