"""The order of elimination, and what it will cost, from a pattern alone."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.linalg import spilu

from gnep_jax._backends.sparse.links import pattern


class Cost(NamedTuple):
    entries: float  # of both factors
    operations: float


def graph(rows: np.ndarray, columns: np.ndarray, size: int) -> csr_array:
    """The symmetric pattern, without its diagonal."""
    apart = rows != columns
    half = pattern(rows[apart], columns[apart], (size, size))
    return half + half.T


def cheapest(neighbours: csr_array, sums: int, limit: float) -> tuple[np.ndarray, Cost]:
    """Minimum degree is blind to blocks that meet only in the last `sums`, so try those last."""
    found = []
    for last in sorted({0, sums}):
        order = minimum_degree(neighbours, last)
        found.append((order, cost(neighbours, order, limit)))
    return min(found, key=lambda pair: (pair[1].entries > limit, pair[1].operations))


def minimum_degree(neighbours: csr_array, last: int = 0) -> np.ndarray:
    """The unknowns in their order. The `last` stay last, as do those with many neighbours."""
    degree = np.diff(neighbours.indptr)
    crowded = degree > max(16, 5 * math.sqrt(len(degree)))
    crowded[len(degree) - last :] = True
    rest = np.flatnonzero(~crowded)
    if not rest.size:
        return np.arange(len(degree))
    dominant = diags_array(degree[rest] + 1.0) - neighbours[rest][:, rest].astype(float)
    # SciPy gives SuperLU's ordering only with a factorisation, so ask for one that drops it all.
    places = spilu(
        dominant.tocsc(),
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    ).perm_c
    return np.concatenate([rest[np.argsort(places)], np.flatnonzero(crowded)])


def cost(neighbours: csr_array, order: np.ndarray, limit: float) -> Cost:
    """By symbolic elimination. It stops counting once the entries exceed `limit`."""
    later = triu(neighbours[order][:, order], 1, format="csr")
    members = later.indices.tolist()
    inherited: dict[int, set[int]] = {}
    entries = operations = 0
    for pivot, (start, stop) in enumerate(pairwise(later.indptr.tolist())):
        column = inherited.pop(pivot, set())
        column.update(members[start:stop])
        column.discard(pivot)
        entries += 2 * len(column) + 1
        operations += 2 * len(column) ** 2
        if entries > limit:
            break
        if column:
            parent = min(column)
            small, large = sorted([column, inherited.get(parent, set())], key=len)
            large |= small
            inherited[parent] = large
    return Cost(entries, operations)
