"""Quasinormality and strong quasinormality: Definitions 4.3 and 6.1.

Both ask whether the constraints of an abnormal multiplier can be violated arbitrarily near the
point, by moves of all the players within their domains. The first forbids violating them all at
once, and the second each on its own.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._diagnose.diagnosis import Finding, Witness
from gnep_jax._diagnose.geometry import Geometry, Local
from gnep_jax._diagnose.qualifications import abnormal, named
from gnep_jax._kkt.system import System

# The most multipliers to examine before the answer is "undecided".
_BUDGET = 64
_RADII = np.array([3e-2, 1e-2, 3e-3])
_RANDOM_DIRECTIONS = 8


def quasinormality(geometry: Geometry, suspects: dict[int, Local], strong: bool) -> Finding:
    """`suspects` are the players for whom MFCQ fails, since it implies both conditions."""
    if not geometry.feasible:
        return Finding("undecided")
    verdict, budget = "holds", _BUDGET
    for player, local in suspects.items():
        if not np.isfinite(local.gradients).all():
            verdict = "undecided"
            continue
        pending: list[frozenset[tuple[int, int]]] = [frozenset()]
        seen = set(pending)
        while pending:
            barred = pending.pop()
            multipliers = abnormal(local, barred)
            if multipliers is None:
                continue
            if (budget := budget - 1) < 0:
                return Finding("undecided")
            support = np.flatnonzero(multipliers)
            signs = np.sign(multipliers[support])
            sets = np.eye(len(support), dtype=bool) if strong else np.ones((1, len(support)), bool)
            tried = [_violate(geometry, local.indices[support[s]], signs[s]) for s in sets]
            points = [point for point, _ in tried if point is not None]
            if len(points) == len(tried):
                witness = Witness(player, named(geometry, local, multipliers), np.array(points))
                return Finding("fails", witness)
            if not any(impossible for _, impossible in tried):
                verdict = "undecided"
            # A multiplier whose support holds this one's is settled with it. Others lack a part.
            pairs = zip(support, signs, strict=True)
            others = {barred | {(int(constraint), int(sign))} for constraint, sign in pairs} - seen
            pending += sorted(others, key=sorted)
            seen |= others
    return Finding(verdict)


def _violate(
    geometry: Geometry, constraints: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray | None, bool]:
    """Points nearing x at which `signs * constraints` > 0, and whether none can exist."""
    x, length = geometry.x, geometry.units.length
    picks = np.zeros((len(constraints), len(geometry.values)))
    picks[np.arange(len(constraints)), constraints] = signs
    slope = np.where(geometry.slope[constraints] > 0, geometry.slope[constraints], 1)
    gradients = np.array([geometry.call(_gradient, x, pick) for pick in picks], float)
    gradients = np.nan_to_num(gradients * length / slope[:, None], posinf=0, neginf=0)
    ascent, rate = _common_ascent(geometry, gradients)
    if rate <= geometry.tol and geometry.is_affine[constraints].all():
        return None, True

    # With no common ascent to first order, curvature decides, along their level sets.
    random = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, len(x)))
    _, singular, basis = np.linalg.svd(gradients, full_matrices=False)
    basis = basis[singular > geometry.tol**0.5]
    level = random - random @ basis.T @ basis
    floor = np.maximum(signs * geometry.values[constraints], 0) + 16 * np.finfo(x.dtype).eps * slope
    for direction in (ascent, *level, *-level, *random):
        size = np.abs(direction).max()
        if size > geometry.tol:
            points, values = geometry.call(
                _values_at, x + _RADII[:, None] * length * direction / size
            )
            if np.all(signs * values[:, constraints] > floor):
                return points, False
    return None, False


def _common_ascent(geometry: Geometry, gradients: np.ndarray) -> tuple[np.ndarray, float]:
    """The direction within the domains along which the slowest of the constraints rises fastest."""
    from scipy import sparse
    from scipy.optimize import linprog

    owner = geometry.layout.variables.owner
    players = np.unique(owner[gradients.any(axis=0)])
    moved, direction = np.isin(owner, players), np.zeros(len(owner))
    if not len(players):
        return direction, 0
    cones = [geometry.cone(int(player)) for player in players]
    blocks = [sparse.coo_array(np.vstack([rays, lines, -lines])) for rays, lines, _ in cones]
    normals = sparse.block_diag(blocks)
    matrix = sparse.vstack([sparse.coo_array(-gradients[:, moved]), normals])
    rate = (np.arange(matrix.shape[0]) < len(gradients))[:, None] * 1.0
    result = linprog(
        np.append(np.zeros(moved.sum()), -1),
        A_ub=sparse.hstack([matrix, sparse.coo_array(rate)]),
        b_ub=np.zeros(len(rate)),
        bounds=(-1, 1),
    )
    if not result.success:
        return direction, np.inf
    direction[moved] = result.x[:-1]
    return direction, result.x[-1]


def _constraints(system: System, x: Array) -> Array:
    return system.evaluate(x, jnp.zeros(system.m, system.dtype)).constraints


def _gradient(system: System, x: Array, pick: Array) -> Array:
    return jax.grad(lambda x: pick @ _constraints(system, x))(x)


def _values_at(system: System, points: Array) -> tuple[Array, Array]:
    points = jax.vmap(system.domains.keep)(points)
    return points, jax.lax.map(lambda x: _constraints(system, x), points)
