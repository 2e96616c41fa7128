"""Digests of a game's functions that every process with the same versions computes alike."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from gnep_jax._jaxpr.fingerprint import fingerprint, plain_data
from gnep_jax._kkt.traced_game import Captured, Parameters, Program, TracedGame
from gnep_jax._results.archive import checksum

SHARED = "the shared constraints"
_TRACING_CODE = (
    "_jaxpr/*.py",
    "_common/*.py",
    "_model/*.py",
    "_kkt/*.py",
    "_builders/*.py",
    "problems/*.py",
    "_batch/digests.py",
)


def part_names(who: str) -> tuple[str, str, str]:
    return f"the objective of {who}", f"the constraints of {who}", f"the domain of {who}"


@cache
def versions() -> str:
    """Digests can be compared just where this is the same: an upgrade may change a trace."""
    try:
        own = metadata.version("gnep-jax")
    except metadata.PackageNotFoundError:
        own = "from source"
    # Two commits share a version number, so the code that makes a trace is identified too.
    package, source = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(path for pattern in _TRACING_CODE for path in package.glob(pattern)):
        source.update(path.read_bytes())
    return f"jax {jax.__version__}, gnep-jax {own} ({source.hexdigest()[:12]})"


def game_digests(traced_game: TracedGame, parameters: Parameters) -> dict[str, str]:
    """A digest of the operations and constants in each part of the game."""

    parts: dict[str, Any] = {SHARED: traced_game.common, "the aggregate": traced_game.aggregate}
    for entry, traced in zip(
        traced_game.layout.variable_layout.entries, traced_game.entries, strict=True
    ):
        pieces = (traced.cost, traced.constraints, [region.parts for region in traced.regions])
        parts.update(zip(part_names(entry.who), pieces, strict=True))
    return {
        name: fingerprint(_with_numbers(part, parameters)).digest for name, part in parts.items()
    }


def changed(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return [name for name in {**before, **now} if before.get(name) != now.get(name)]


def _with_numbers(part: Any, parameters: Parameters) -> Any:
    def filled(leaf: Any) -> Any:
        if isinstance(leaf, Program):
            return leaf.reading(parameters)
        return leaf(parameters) if isinstance(leaf, Captured) else leaf

    return jax.tree.map(filled, part, is_leaf=lambda node: isinstance(node, Captured))


def array_digest(array: Any) -> str:
    return checksum(plain_data(array))
