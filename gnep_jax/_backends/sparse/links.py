"""For one linear operation: which entries of its operands each entry of its results reads.

A rule may name too many entries, never too few. An operation with no rule reads them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from scipy.sparse import csr_array

from gnep_jax._backends.numpy import indexing
from gnep_jax._backends.sparse.constants import Constants, at_once
from gnep_jax._jaxpr.primitives import MOVES, names
from gnep_jax._jaxpr.tape import Operation

_ENTRYWISE = names(
    """add add_any sub neg copy copy_p convert_element_type reduce_precision real imag conj complex
    div name polynomial"""
)


class TooDense(Exception):
    """The Jacobian has more entries than were allowed. The argument names the cause."""


class Link(NamedTuple):
    result: int
    operand: int
    reads: csr_array | None  # a row for each entry of the result; None stands for the identity


def pattern(rows: Any, columns: Any, shape: tuple[int, int]) -> csr_array:
    rows, columns = (np.ravel(v) for v in np.broadcast_arrays(rows, columns))
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


class Rules:
    """`linear` names the values that are linear in the tangents. No link may exceed `limit`."""

    def __init__(self, constants: Constants, linear: set[int], limit: float) -> None:
        self.constants = constants
        self.tape = constants.tape
        self.linear = linear
        self.limit = limit

    def links(self, operation: Operation) -> Iterator[Link]:
        name = operation.eqn.primitive.name
        rule = getattr(self, "_" + name.replace("-", "_"), self._everything)
        if name in _ENTRYWISE or name in MOVES:
            rule = self._entrywise if name in _ENTRYWISE else self._moved
        elif name in ("scatter-add", "scatter-sub"):
            rule = self._scatter
        return rule(operation)

    def afford(self, entries: float, operation: Operation) -> None:
        if entries > self.limit:
            raise TooDense(f"`{operation.eqn.primitive.name}` links {entries:.2g} pairs of entries")

    def _places(self, value: int) -> np.ndarray:
        return np.arange(self.tape.size(value), dtype=np.int32).reshape(self.tape.shape(value))

    def _link(self, result: int, operand: int, rows: Any, columns: Any) -> Link:
        shape = (self.tape.size(result), self.tape.size(operand))
        return Link(result, operand, pattern(rows, columns, shape))

    def _picks(self, result: int, operand: int, places: np.ndarray, mask: Any = True) -> Link:
        """Each entry of the result within `mask` reads the operand at one place."""
        shape = self.tape.shape(result)
        places, mask = (np.broadcast_to(v, shape).ravel() for v in (places, mask))
        size = self.tape.size(operand)
        if len(places) == size and mask.all() and (places == np.arange(size)).all():
            return Link(result, operand, None)
        starts = np.concatenate([[0], np.cumsum(mask)])
        entries = (np.ones(starts[-1], bool), places[mask], starts)
        return Link(result, operand, csr_array(entries, shape=(len(places), size)))

    def _everything(self, operation: Operation) -> Iterator[Link]:
        for result in operation.outputs:
            for operand in self.linear.intersection(operation.inputs):
                self.afford(self.tape.size(result) * self.tape.size(operand), operation)
                rows, columns = self._places(result).ravel(), self._places(operand).ravel()
                yield self._link(result, operand, rows[:, None], columns)

    def _entrywise(self, operation: Operation) -> Iterator[Link]:
        for operand in self.linear.intersection(operation.inputs):
            yield self._picks(operation.outputs[0], operand, self._places(operand))

    def _mul(self, operation: Operation) -> Iterator[Link]:
        operand, factor = operation.inputs[:: 1 if operation.inputs[0] in self.linear else -1]
        mask = self.constants.support(factor)
        yield self._picks(operation.outputs[0], operand, self._places(operand), mask)

    def _select_n(self, operation: Operation) -> Iterator[Link]:
        which = self.constants.value(operation.inputs[0])
        for case, operand in enumerate(operation.inputs[1:]):
            if operand in self.linear:
                mask = True if which is None else which == case
                yield self._picks(operation.outputs[0], operand, self._places(operand), mask)

    def _moved(self, operation: Operation, *indices: Any, **changes: Any) -> Iterator[Link]:
        """Move the entries' own numbers, from 1 up, and see where they land."""
        operands = operation.inputs[: len(operation.inputs) - len(indices)]
        starts = np.cumsum([1, *map(self.tape.size, operands)]).tolist()
        numbers = [self._places(k) + start for k, start in zip(operands, starts, strict=False)]
        landed = at_once(operation.eqn, [*numbers, *indices], **changes)
        for result, found in zip(operation.outputs, landed, strict=True):
            for operand, start, stop in zip(operands, starts, starts[1:], strict=False):
                if operand in self.linear:
                    mask = (found >= start) & (found < stop)
                    yield self._picks(result, operand, found - start, mask)

    def _indexed(self, operation: Operation, arrays: int, **changes: Any) -> Iterator[Link]:
        indices = [self.constants.value(k) for k in operation.inputs[arrays:]]
        if any(index is None for index in indices):
            return self._everything(operation)
        return self._moved(operation, *indices, **changes)

    def _dynamic_slice(self, operation: Operation) -> Iterator[Link]:
        return self._indexed(operation, 1)

    def _dynamic_update_slice(self, operation: Operation) -> Iterator[Link]:
        return self._indexed(operation, 2)

    def _gather(self, operation: Operation) -> Iterator[Link]:
        eqn, (operand, indices), (result,) = operation
        if self.constants.value(indices) is not None:
            yield from self._indexed(operation, 1, fill_value=0)
            return
        # As in a sort: any place along the indexed axes may be read, but the other axes hold.
        axes, places = eqn.params["dimension_numbers"].start_index_map, self._places(operand)
        along = places[tuple(slice(None) if k in axes else 0 for k in range(places.ndim))].ravel()
        self.afford(self.tape.size(result) * along.size, operation)
        corners = np.broadcast_to(places.min(axis=tuple(axes), keepdims=True), places.shape)
        zeros = np.zeros(self.tape.shape(indices), self.tape.kinds[indices].dtype)
        first = at_once(eqn, [corners, zeros], fill_value=0)[0].reshape(-1, 1)
        yield self._link(result, operand, self._places(result).reshape(-1, 1), first + along)

    def _scatter(self, operation: Operation) -> Iterator[Link]:
        eqn, (operand, indices, updates), (result,) = operation
        if (index := self.constants.value(indices)) is None:
            yield from self._everything(operation)
            return
        targets = scatter_targets(eqn.params, self._places(result), index, self.tape.shape(updates))
        lands = targets >= 0
        if updates in self.linear:
            yield self._link(result, updates, targets[lands], self._places(updates)[lands])
        if operand in self.linear:
            stays = np.ones(self.tape.shape(result), bool)
            stays.ravel()[targets[lands]] = eqn.primitive.name != "scatter"
            yield self._picks(result, operand, self._places(operand), stays)

    def _reduce_sum(self, operation: Operation) -> Iterator[Link]:
        eqn, (operand,), (result,) = operation
        rows = np.expand_dims(self._places(result), tuple(eqn.params["axes"]))
        yield self._link(result, operand, rows, self._places(operand))

    def _cumsum(self, operation: Operation) -> Iterator[Link]:
        eqn, (operand,), (result,) = operation
        places = np.moveaxis(self._places(operand), eqn.params["axis"], 0)
        self.afford(places.size * len(places) / 2, operation)
        rows, columns = (np.triu_indices if eqn.params["reverse"] else np.tril_indices)(len(places))
        yield self._link(result, operand, places[rows], places[columns])

    def _dot_general(self, operation: Operation) -> Iterator[Link]:
        eqn, inputs, (result,) = operation
        side = 0 if inputs[0] in self.linear else 1
        places = as_matrices(eqn, self._places(inputs[side]), side)
        factor = as_matrices(eqn, self.constants.support(inputs[1 - side]), 1 - side)
        self.afford(np.count_nonzero(factor) * places.shape[1], operation)
        stack, other, inner = np.nonzero(factor)
        widths = (places.shape[1], factor.shape[1])[:: -1 if side else 1]
        rows = self._places(result).reshape(len(places), *widths)
        rows = rows[stack, other, :] if side else rows[stack, :, other]
        yield self._link(result, inputs[side], rows, places[stack, :, inner])


def as_matrices(product: Any, array: np.ndarray, side: int) -> np.ndarray:
    """One factor of a `dot_general`, with its stacked, its free and its summed axes each joined."""
    summed, stacked = (axes[side] for axes in product.params["dimension_numbers"])
    groups = (stacked, [k for k in range(array.ndim) if k not in (*summed, *stacked)], summed)
    sizes = [math.prod(array.shape[k] for k in group) for group in groups]
    return array.transpose([k for group in groups for k in group]).reshape(sizes)


def scatter_targets(
    params: dict[str, Any], places: np.ndarray, index: np.ndarray, updates: tuple[int, ...]
) -> np.ndarray:
    """Where a scatter puts each update, or -1: the gather that is its transpose tells."""
    axes = params["dimension_numbers"]
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    window = iter(updates[k] for k in axes.update_window_dims)
    sizes = [1 if k in single else next(window) for k in range(places.ndim)]
    numbers = lax.GatherDimensionNumbers(
        axes.update_window_dims,
        axes.inserted_window_dims,
        axes.scatter_dims_to_operand_dims,
        axes.operand_batching_dims,
        axes.scatter_indices_batching_dims,
    )
    modes = lax.GatherScatterMode
    mode = modes.CLIP if params["mode"] == modes.CLIP else modes.FILL_OR_DROP
    gather = indexing.RULES["gather"]([places, index], numbers, sizes, False, False, mode, -1)
    return np.broadcast_to(gather(places, index) if gather else -1, updates)
