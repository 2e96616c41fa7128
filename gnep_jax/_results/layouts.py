"""The players and constraints of a solution, as plain data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gnep_jax._kkt.layout import Block, Layout, Outline
from gnep_jax._model.entry import Entry
from gnep_jax._model.variable_layout import VariableLayout


def describe(layout: Layout) -> dict[str, Any]:
    *private, common = (
        [{"name": block.name, "returns": _describe_outline(block.outline)} for block in blocks]
        for blocks in layout.blocks
    )
    players = [
        {"name": entry.key, "count": entry.count, "shape": entry.shape, "constraints": blocks}
        | _additions(entry)
        for entry, blocks in zip(layout.variable_layout.entries, private, strict=True)
    ]
    return {"players": players, "constraints": common, "variational": layout.variational}


def version_for(layout: Layout) -> int:
    """The oldest version of the format that can hold a layout, so that most files open anywhere."""
    if layout.variable_layout.leaders:
        return 4
    return 2 if any(map(_additions, layout.variable_layout.entries)) else 1


def rebuild(header: dict[str, Any]) -> Layout:
    players = header["players"]
    variable_layout = VariableLayout(tuple(map(_rebuild_entry, players)))
    blocks = tuple(
        tuple(Block(b["name"], _rebuild_outline(b["returns"])) for b in owner["constraints"])
        for owner in [*players, header]
    )
    return Layout(variable_layout, blocks, header["variational"])


def multiplier_columns(layout: Layout) -> Iterator[tuple[str, np.ndarray]]:
    """The stored name of each function's multipliers, and their positions, as `(members, size)`."""
    rows, entries = np.arange(layout.constraints.size), len(layout.variable_layout.entries)
    for index in range(entries + 1):
        owner = index if index < entries else "common"
        for block, columns in layout.cut(rows, index):
            yield f"multipliers.{owner}.{block.name}", columns


def _additions(entry: Entry) -> dict[str, Any]:
    """What versions 2 and 4 added, where an entry uses it."""
    fields = {
        "blocks": [{"name": name, "shape": shape} for name, shape in entry.blocks],
        "sizes": entry.sizes,
        "complementarity": entry.is_complementarity,
        "leader": entry.is_leader,
    }
    return {name: value for name, value in fields.items() if value}


def _rebuild_entry(data: dict[str, Any]) -> Entry:
    return Entry(
        data["name"],
        data["count"],
        tuple(data["shape"]),
        tuple((block["name"], tuple(block["shape"])) for block in data.get("blocks", ())),
        tuple(data.get("sizes", ())),
        data.get("complementarity", False),
        is_leader=data.get("leader", False),
    )


def _describe_outline(outline: Outline) -> dict[str, Any]:
    if outline.kind == "array":
        return {"kind": "array", "shape": outline.shape}
    items = zip(outline.keys, map(_describe_outline, outline.children), strict=True)
    return {"kind": outline.kind, "items": list(items)}


def _rebuild_outline(data: dict[str, Any]) -> Outline:
    items = data.get("items", [])
    children = tuple(_rebuild_outline(child) for _, child in items)
    keys = tuple(key for key, _ in items)
    return Outline(data["kind"], tuple(data.get("shape", ())), keys, children)
