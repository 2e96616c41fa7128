"""The index, labels and inputs of a sweep, which follow its solutions into `to_dataframe`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnep_jax._results.archive import Arrays, Header

Column = tuple[Any, Any]  # a name, and an array of NumPy or pandas


@dataclass(frozen=True)
class Labels:
    index: tuple[Column, ...]  # one for each level, or none if no table was swept
    columns: tuple[Column, ...]
    inputs: tuple[Column, ...] = ()  # the swept numbers, each with a leading axis of cases

    def copied(self) -> Labels:
        """With inputs that the caller's later edits do not reach."""
        return replace(self, inputs=tuple((name, np.array(v)) for name, v in self.inputs))

    def take(self, cases: Any) -> Labels:
        parts = (self.index, self.columns, self.inputs)
        return Labels(*(tuple((name, values[cases]) for name, values in part) for part in parts))


def encode_labels(labels: Labels) -> tuple[Header, Arrays]:
    """Numbers and plain dates keep their type. Anything else is stored as its text."""
    header, arrays = {}, {}
    for part, columns in (("index", labels.index), ("columns", labels.columns)):
        header[part] = [n if isinstance(n, str | int | None) else str(n) for n, _ in columns]
        for k, (_, values) in enumerate(columns):
            array = np.asarray(values)
            if array.dtype.kind not in "biufmM":
                missing = np.array([_is_missing(cell) for cell in array], bool)
                arrays[f"labels.{part}.{k}.missing"] = missing
                array = np.array([str(cell) for cell in array], str)
            arrays[f"labels.{part}.{k}"] = array
    keys: Header = {"labels": header} if labels.index else {}
    if labels.inputs:
        keys["inputs"] = [name for name, _ in labels.inputs]
        arrays |= {f"inputs.{k}": values for k, (_, values) in enumerate(labels.inputs)}
    return keys, arrays


def decode_labels(header: Header, arrays: Arrays) -> Labels | None:
    def column(key: str) -> np.ndarray:
        if f"{key}.missing" not in arrays:
            return arrays[key]
        cells = arrays[key].astype(object)
        cells[arrays[f"{key}.missing"]] = None
        return cells

    described = header.get("labels", {})

    def part(name: str) -> tuple[Column, ...]:
        names = described.get(name, ())
        return tuple((label, column(f"labels.{name}.{k}")) for k, label in enumerate(names))

    inputs = tuple((name, arrays[f"inputs.{k}"]) for k, name in enumerate(header.get("inputs", ())))
    return Labels(part("index"), part("columns"), inputs) if described or inputs else None


def _is_missing(cell: Any) -> bool:
    """None, NaN, or pandas's NaT or NA, the last of which is neither true nor false."""
    try:
        return cell is None or bool(cell != cell)
    except (TypeError, ValueError):
        return np.ndim(cell) == 0
