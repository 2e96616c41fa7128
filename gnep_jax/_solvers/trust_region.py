"""The interior phase's trust region: which trial points stand, and where to go when one does not.

A game has no function that every step must lower. So the test is on the subproblem's residual r,
and is not monotone (Grippo, Lampariello and Lucidi, 1986): accept if r ≤ max(5 rₖ, 0.9 limitₖ).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._common.namespaces import Namespace
from gnep_jax._kkt.shapes import Count, Flag, Scalar
from gnep_jax._solvers.newton_step import Iterate
from gnep_jax._solvers.scaling import Scales

RADIUS = 3.0  # the longest step, in each variable's own length
FULL_STEP = 0.8  # a step of this part of Newton's counts as whole
_TOLERATED_RISE = 5
_LIMIT_DECAY = 0.9
_SADDLE_RESIDUAL = 0.5  # on the way out of a saddle r must rise, so rₖ counts as at least this
_CUT = 0.25  # the part of a refused step that is tried next
_SEVERAL_CUTS, _MOST_CUTS = 4, 20  # the attempt fails when only 1e-12 of the step is left
_RADIUS_GROWTH, _LEAST_RADIUS = 4, 1e-3
# Levenberg and Marquardt's damping rises after a step that was cut to less than this part.
_SHORT_STEP = 0.15
_DAMPING_GROWTH, _LEAST_DAMPING, _MOST_DAMPING = 3, 0.015, 10


class Region(NamedTuple):
    centre: Iterate  # the last accepted iterate
    scales: Scales  # there
    residual: Scalar  # there
    limit: Scalar  # the largest residual that a trial point may have
    radius: Scalar
    fraction: Scalar  # the part of Newton's step that the trial point took
    cuts: Count
    damping: Scalar


def init(centre: Iterate, scales: Scales, dtype: np.dtype) -> Region:
    zero = dtype.type(0)
    return Region(centre, scales, zero, zero, zero + RADIUS, zero + 1, np.int32(0), zero)


def is_cut_short(region: Region) -> Flag:
    return region.cuts >= _SEVERAL_CUTS


def is_trapped(region: Region) -> Flag:
    return region.cuts >= _MOST_CUTS


def next_radius(xp: Namespace, region: Region) -> Scalar:
    return xp.select(
        region.cuts == 0, xp.minimum(_RADIUS_GROWTH * region.radius, RADIUS), region.radius
    )


def next_damping(xp: Namespace, region: Region) -> Scalar:
    """Where Newton's direction is poor, a shorter step along it is not enough: bend it too."""
    raised = xp.clip(_DAMPING_GROWTH * region.damping, _LEAST_DAMPING, _MOST_DAMPING)
    lowered = region.damping / xp.select(region.fraction > FULL_STEP, 4.0, 2.0)
    return xp.select(region.fraction < _SHORT_STEP, raised, lowered)


def after_step(
    xp: Namespace,
    region: Region,
    centre: Iterate,
    scales: Scales,
    residual: Scalar,
    fraction: Scalar,
    leaves_saddle: Flag,
) -> Region:
    level = xp.select(leaves_saddle, xp.maximum(residual, _SADDLE_RESIDUAL), residual)
    limit = xp.maximum(_TOLERATED_RISE * level, _LIMIT_DECAY * region.limit)
    radius, damping = next_radius(xp, region), next_damping(xp, region)
    return Region(centre, scales, residual, limit, radius, fraction, np.int32(0), damping)


def backtrack(xp: Namespace, region: Region, rejected: Iterate) -> tuple[Iterate, Region]:
    """A shorter step, and a region no larger than it."""
    shorter = Iterate(
        *(old + _CUT * (new - old) for old, new in zip(region.centre, rejected, strict=True))
    )
    radius = xp.fmax(
        xp.largest((shorter.x - region.centre.x) / region.scales.length), _LEAST_RADIUS
    )
    return shorter, region._replace(
        radius=radius, fraction=_CUT * region.fraction, cuts=region.cuts + 1
    )
