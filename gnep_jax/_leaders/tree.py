"""A depth-first search through the branches that some open pairs allow, in arrays of fixed size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._common.namespaces import Namespace
from gnep_jax._kkt.shapes import ByPair, Flag, PairMask
from gnep_jax._leaders.response import Side


class Tree(NamedTuple):
    branch: ByPair  # a `Side` for each pair, at the present node
    depth: ByPair  # at which the search closed each pair, or 0
    is_pending: PairMask  # its other side is still to be visited


def root(xp: Namespace, branch: ByPair) -> Tree:
    return Tree(branch, xp.zeros_like(branch), xp.zeros_like(branch) != 0)


def nearer_sides(xp: Namespace, gaps: ByPair, multipliers: ByPair) -> ByPair:
    """For each pair, the member that is nearer to 0. Both are in their own units."""
    return xp.where(gaps < multipliers, np.int32(Side.GAP), np.int32(Side.MULTIPLIER))


def deeper(xp: Namespace, tree: Tree, is_open: PairMask, gaps: ByPair, multipliers: ByPair) -> Tree:
    """Close the open pair that is furthest from complementary, on its nearer side first."""
    overlap = xp.where(is_open, xp.minimum(gaps, multipliers), -np.inf)
    is_chosen = xp.arange(len(overlap)) == overlap.argmax()
    return Tree(
        xp.where(is_chosen, nearer_sides(xp, gaps, multipliers), tree.branch),
        xp.where(is_chosen, tree.depth.max() + 1, tree.depth),
        tree.is_pending | is_chosen,
    )


def backtrack(xp: Namespace, tree: Tree) -> tuple[Tree, Flag]:
    """The next node that does not lie below this one, and whether the search is over."""
    level = xp.where(tree.is_pending, tree.depth, 0).max(initial=0)
    turns, reopens = tree.is_pending & (tree.depth == level), tree.depth > level
    branch = xp.where(reopens, np.int32(Side.OPEN), xp.where(turns, -tree.branch, tree.branch))
    return Tree(branch, xp.where(reopens, 0, tree.depth), tree.is_pending & ~turns), level == 0
