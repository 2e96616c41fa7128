"""Scalar operations on numbered nodes. They are added in batches, as arrays of nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

Nodes: TypeAlias = Int[np.ndarray, "..."]

ZERO, ONE = 0, 1  # the nodes of these constants
# When a node's value is known: now, once the parameters are, or only at a point.
CONSTANT, FIXED, VARYING = range(3)


class UnsupportedError(Exception):
    """The function has no graph of scalars, or too large a one."""


class Operation(NamedTuple):
    """`partial(k, *operands)` gives the derivative in operand k, or None if that is always 0."""

    function: Callable[..., Any]
    partial: Callable[..., Nodes | int | None]


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(condition, yes, no)


def _first(value: Any, *_: Any) -> Any:
    return value


def no_derivative(*_: Any) -> None:
    return None


ADD = Operation(np.add, lambda *_: ONE)
MULTIPLY = Operation(np.multiply, lambda k, *operands: operands[1 - k])
SUM_OF_PRODUCTS = Operation(np.bincount, MULTIPLY.partial)
WHERE = Operation(_where, lambda k, *_: ONE if k else None)
STOP_GRADIENT = Operation(_first, no_derivative)
# The value of its first operand, with the derivative of its second.
CUSTOM = Operation(_first, lambda k, *_: ONE if k else None)


class Batch(NamedTuple):
    """The nodes `results`, each made by `operation` from the operands at its place."""

    operation: Operation
    results: slice
    operands: Sequence[Nodes]
    level: int  # above that of every operand
    owners: Nodes | None  # in a sum: for each product, the place of its result


class Table:
    """A column of numbers that grows."""

    def __init__(self, dtype: Any) -> None:
        self.values, self.size = np.zeros(1024, dtype), 0

    def extend(self, values: Any, count: int) -> slice:
        added = slice(self.size, self.size + count)
        if added.stop > len(self.values):
            grown = np.zeros(2 * added.stop, self.values.dtype)
            grown[: self.size] = self.values[: self.size]
            self.values = grown
        self.values[added], self.size = values, added.stop
        return added


class Graph:
    """Work on constants is done at once, and a product with `ZERO` or `ONE` adds no node."""

    def __init__(self, dtype: np.dtype, limit: float) -> None:
        self.dtype, self._room = dtype, limit
        self.batches: list[Batch] = []
        # The factors of zeros. IEEE arithmetic would not give 0 if one of them were not finite.
        self.dropped: list[Nodes] = []
        self._value, self._stage, self._level = Table(dtype), Table(np.int8), Table(np.int32)
        self._new(2, CONSTANT, 0, [0, 1])
        self.minus_one = self.constants(-1)
        self._subtract = Operation(np.subtract, lambda k, *_: self.minus_one if k else ONE)

    @property
    def size(self) -> int:
        return self._stage.size

    @property
    def value(self) -> np.ndarray:
        """By node: its value if it is a constant."""
        return self._value.values

    @property
    def stage(self) -> np.ndarray:
        return self._stage.values

    def afford(self, count: float) -> None:
        if count > self._room:
            raise UnsupportedError("it has too many operations")

    def inputs(self, count: int, stage: int) -> Nodes:
        return self._new(count, stage, 0)

    def constants(self, values: Any) -> Nodes:
        values = np.asarray(values, self.dtype)
        nodes = np.array(values == 1, np.intp)
        others = (values != 0) & (values != 1)
        if (found := values[others]).size:
            found = found[:1] if (found == found[0]).all() else found
            nodes[others] = self._new(len(found), CONSTANT, 0, found)
        return nodes

    def apply(self, operation: Operation, *operands: Nodes) -> Nodes:
        """All operands, here and below, are flat and of one length."""
        return self._completed(np.full(len(operands[0]), -1), operation, operands)

    def add(self, a: Nodes, b: Nodes) -> Nodes:
        return self._completed(np.where(a == ZERO, b, np.where(b == ZERO, a, -1)), ADD, (a, b))

    def subtract(self, a: Nodes, b: Nodes) -> Nodes:
        return self._completed(np.where(b == ZERO, a, -1), self._subtract, (a, b))

    def multiply(self, a: Nodes, b: Nodes) -> Nodes:
        results = np.where(a == ONE, b, np.where(b == ONE, a, -1))
        if (vanishes := (a == ZERO) | (b == ZERO)).any():
            results[vanishes] = ZERO
            self.dropped.append((a + b)[vanishes])
        return self._completed(results, MULTIPLY, (a, b))

    def where(self, condition: Nodes, yes: Nodes, no: Nodes) -> Nodes:
        results = np.where(
            (condition == ONE) | (yes == no), yes, np.where(condition == ZERO, no, -1)
        )
        return self._completed(results, WHERE, (condition, yes, no))

    def sum_of_products(self, owners: Nodes, a: Nodes, b: Nodes, count: int) -> Nodes:
        """For each k below `count`, the sum of the products a b whose owner is k."""
        if (vanishes := (a == ZERO) | (b == ZERO)).any():
            self.dropped.append((a + b)[vanishes])
            owners, a, b = owners[~vanishes], a[~vanishes], b[~vanishes]
        results, terms = np.full(count, ZERO), np.bincount(owners, minlength=count)
        if (is_alone := terms[owners] == 1).any():
            results[owners[is_alone]] = self.multiply(a[is_alone], b[is_alone])
            owners, a, b = owners[~is_alone], a[~is_alone], b[~is_alone]
        if not len(owners):
            return results
        swaps = self.stage[a] > self.stage[b]
        a, b = np.where(swaps, b, a), np.where(swaps, a, b)
        stage = np.full(count, CONSTANT, np.int8)
        np.maximum.at(stage, owners, self.stage[b])
        if (is_constant := (terms > 1) & (stage == CONSTANT)).any():
            sums = np.bincount(owners, self.value[a] * self.value[b], count)
            results[is_constant] = self.constants(sums[is_constant])
        if (is_new := stage > CONSTANT).any():
            kept = is_new[owners]
            places = (np.cumsum(is_new) - 1)[owners[kept]]
            results[is_new] = self._batch(
                SUM_OF_PRODUCTS, (a[kept], b[kept]), stage[is_new], places
            )
        return results

    def _completed(self, results: Nodes, operation: Operation, operands: Sequence[Nodes]) -> Nodes:
        """`results`, with the operation's in the place of each -1."""
        if not (places := np.flatnonzero(results < 0)).size:
            return results
        if len(places) < len(results):
            operands = [nodes[places] for nodes in operands]
        stage = self.stage[operands[0]]
        for nodes in operands[1:]:
            stage = np.maximum(stage, self.stage[nodes])
        if not stage.all():
            known = stage == CONSTANT
            values = operation.function(*(self.value[nodes[known]] for nodes in operands))
            results[places[known]] = self.constants(values)
            places, stage, operands = places[~known], stage[~known], [v[~known] for v in operands]
        if places.size:
            results[places] = self._batch(operation, operands, stage)
        return results

    def _batch(
        self, operation: Operation, operands: Sequence[Nodes], stage: Any, owners: Any = None
    ) -> Nodes:
        self._room -= len(operands[0])
        self.afford(0)
        first, level = self.size, 1 + max(self._level.values[nodes].max() for nodes in operands)
        results = self._new(len(stage), stage, level)
        self.batches.append(Batch(operation, slice(first, self.size), operands, level, owners))
        return results

    def _new(self, count: int, stage: Any, level: int, values: Any = 0) -> Nodes:
        self._value.extend(values, count)
        self._level.extend(level, count)
        added = self._stage.extend(stage, count)
        return np.arange(added.start, added.stop)


def part_of(batch: Batch, chosen: np.ndarray) -> tuple[Nodes, list[Nodes], Nodes | None]:
    """The `chosen` results of a batch, their operands, and in a sum the products' owners."""
    results = np.flatnonzero(chosen) + batch.results.start
    if len(results) == len(chosen):
        return results, list(batch.operands), batch.owners
    if batch.owners is None:
        return results, [nodes[chosen] for nodes in batch.operands], None
    kept = chosen[batch.owners]
    owners = (np.cumsum(chosen) - 1)[batch.owners[kept]]
    return results, [nodes[kept] for nodes in batch.operands], owners
