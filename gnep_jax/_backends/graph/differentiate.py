"""The Jacobian of a graph, as more nodes of it, by sparse forward accumulation.

Each node gets a row: the inputs that it depends on, and the node of its derivative in each. As in
`pattern.py`, a long row that is read often becomes an unknown of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._backends.graph.graph import (
    CUSTOM,
    ONE,
    VARYING,
    WHERE,
    ZERO,
    Batch,
    Graph,
    Nodes,
    Table,
    no_derivative,
    part_of,
)
from gnep_jax._backends.sparse.links import TooDense
from gnep_jax._backends.sparse.pattern import is_long_sum


class Entries(NamedTuple):
    """Sparse rows. Columns number the inputs and then the long sums."""

    rows: Nodes
    columns: Nodes
    nodes: Nodes


def jacobian(graph: Graph, inputs: Nodes, outputs: Nodes, limit: float) -> tuple[Entries, int]:
    """The rows of the outputs and then of the long sums, and the number of those."""
    batches, readers = _live(graph, outputs)
    rows, width = _Rows(graph.size, limit), len(inputs)
    rows.store(inputs, _identity(np.arange(width), 0))
    definitions = []
    for batch in batches:
        results, operands, owners = part_of(batch, readers[batch.results] > 0)
        found = _chain_rule(graph, rows, batch, operands, owners)
        is_long = is_long_sum(np.bincount(found.rows, minlength=len(results)), readers[results])
        if is_long.any():
            number = len(outputs) + width - len(inputs) + np.cumsum(is_long) - 1
            long = _chosen(found, is_long[found.rows])
            definitions.append(long._replace(rows=number[long.rows]))
            short = _chosen(found, ~is_long[found.rows])
            unknowns = _identity(np.flatnonzero(is_long), width)
            rows.store(results, unknowns)
            found, width = short, width + len(unknowns.rows)
        rows.store(results, found)
    parts = zip(rows.of(outputs), *definitions, strict=True)
    return Entries(*map(np.concatenate, parts)), width - len(inputs)


def _live(graph: Graph, outputs: Nodes) -> tuple[list[Batch], Nodes]:
    """The batches that derivatives pass through, and how often each node is read on the way."""
    readers, batches = np.bincount(outputs, minlength=graph.size), []
    for batch in reversed(graph.batches):
        readers[batch.results] *= graph.stage[batch.results] == VARYING
        is_read = readers[batch.results] > 0
        if is_read.any() and batch.operation.partial is not no_derivative:
            batches.append(batch)
            operands = part_of(batch, is_read)[1]
            for nodes in operands[1:] if batch.operation is CUSTOM else operands:
                np.add.at(readers, nodes, 1)
    return batches[::-1], readers


def _chain_rule(
    graph: Graph, rows: _Rows, batch: Batch, operands: list[Nodes], owners: Nodes | None
) -> Entries:
    """Each result's row: the sum over its operands of the partial derivative times their row."""
    terms = []
    for k, nodes in enumerate(operands):
        if not (moving := np.flatnonzero(rows.length[nodes])).size:
            continue
        partials = batch.operation.partial(k, *(each[moving] for each in operands))
        if partials is None:
            continue
        places, columns, derivatives = rows.of(nodes[moving])
        partials, places = np.broadcast_to(partials, moving.shape)[places], moving[places]
        if batch.operation is WHERE:  # a product with 0 would let the other branch's NaN through
            branches = derivatives, np.full_like(derivatives, ZERO)
            derivatives = graph.where(operands[0][places], *branches[:: 1 if k == 1 else -1])
        terms.append((places if owners is None else owners[places], columns, partials, derivatives))
    if not terms:
        return _identity(np.zeros(0, np.intp), 0)
    places, columns, partials, derivatives = map(np.concatenate, zip(*terms, strict=True))
    if len(terms) == 1 and owners is None:
        found = Entries(places, columns, graph.multiply(partials, derivatives))
    else:
        width = columns.max() + 1
        keys, entry = np.unique(places * width + columns, return_inverse=True)
        sums = graph.sum_of_products(entry, partials, derivatives, len(keys))
        found = Entries(*np.divmod(keys, width), sums)
    return found if found.nodes.all() else _chosen(found, found.nodes != ZERO)


def _identity(rows: Nodes, first_column: int) -> Entries:
    return Entries(rows, first_column + np.arange(len(rows)), np.full(len(rows), ONE))


def _chosen(entries: Entries, mask: np.ndarray) -> Entries:
    return Entries(*(part[mask] for part in entries))


class _Rows:
    """The row of each node, in compressed form."""

    def __init__(self, size: int, limit: float) -> None:
        self.length, self._start = np.zeros((2, size), np.intp)
        self._columns, self._nodes, self._limit = Table(np.intp), Table(np.intp), limit

    def store(self, nodes: Nodes, entries: Entries) -> None:
        """`entries.rows` are places in `nodes`, in rising order."""
        count, length = len(entries.rows), np.bincount(entries.rows, minlength=len(nodes))
        self._nodes.extend(entries.nodes, count)
        first, filled = self._columns.extend(entries.columns, count).start, length > 0
        self._start[nodes[filled]] = first + (np.cumsum(length) - length)[filled]
        self.length[nodes[filled]] = length[filled]

    def of(self, nodes: Nodes) -> Entries:
        length = self.length[nodes]
        if (count := length.sum()) > self._limit:
            raise TooDense(f"one array depends on {count:.2g} entries")
        places = np.arange(count) + (self._start[nodes] - np.cumsum(length) + length).repeat(length)
        rows = np.arange(len(nodes)).repeat(length)
        return Entries(rows, self._columns.values[places], self._nodes.values[places])
