"""The sparsity pattern of a linear program, with its long sums kept as unknowns of their own.

A sum of k entries that c others read puts k × c entries in the Jacobian. As an unknown t, with the
equation t = sum, it takes k + c. Link totals, aggregates and means are all of that kind.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from gnep_jax._backends.sparse.constants import Constants
from gnep_jax._backends.sparse.links import Link, Rules, TooDense, pattern
from gnep_jax._jaxpr.tape import Operation, Tape
from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.walk import scan_counts

_LONG = 16  # terms: such a sum is kept if it is read twice,
_SAVING = 32  # and any sum is kept if that saves this many entries


class Pattern(NamedTuple):
    """Its columns are the entries of the tangents and then the sums, in the order of `sums`."""

    outputs: list[csr_array]
    definitions: csr_array  # a row for each sum
    sums: dict[int, np.ndarray]  # for values of the tape: the entries that are kept as unknowns


def is_long_sum(terms: np.ndarray, readers: np.ndarray) -> np.ndarray:
    """Which sums, of so many terms and read so many times, become unknowns."""
    return (readers > 1) & ((terms >= _LONG) | ((terms - 1) * (readers - 1) > _SAVING))


def find_pattern(
    constants: Constants, tangents: Sequence[int], limit: float, keeps_sums: bool = True
) -> Pattern:
    """Raises `TooDense` if some value depends on more than `limit` entries in all."""
    tape = constants.tape
    rules = _WithLoops(constants, tape.reached(tangents), limit)
    links, readers = _live_links(rules)
    width = sum(map(tape.size, tangents))
    identity = eye_array(width, dtype=bool, format="csr")
    starts = np.cumsum([0, *map(tape.size, tangents)])
    found = {k: identity[a:b] for k, a, b in zip(tangents, starts, starts[1:], strict=False)}
    last_use = {link.operand: result for result in links for link in links[result]}
    sums, definitions = {}, [csr_array((0, width), dtype=bool)]

    for result, reads in links.items():
        terms = []
        for _, operand, local in reads:
            if operand not in found:
                continue
            source = _widened(found[operand], width)
            if local is not None and (size := np.diff(source.indptr)[local.indices].sum()) > limit:
                raise TooDense(f"one array depends on {size:.2g} entries")
            terms.append(source if local is None else local @ source)
        for link in reads:
            if last_use[link.operand] == result and link.operand not in tape.outputs:
                found.pop(link.operand, None)
        if not terms:
            continue
        rows = sum(terms[1:], terms[0])
        long = is_long_sum(np.diff(rows.indptr), readers[result])
        if keeps_sums and long.any() and tape.kinds[result].dtype.kind == "f":
            sums[result] = kept = np.flatnonzero(long)
            definitions.append(rows[kept])
            width += len(kept)
            rest = np.flatnonzero(~long)
            rows = pattern(rest, rest, (len(long), len(long))) @ _widened(rows, width)
            rows += pattern(kept, np.arange(width - len(kept), width), rows.shape)
        found[result] = rows

    outputs = [found.get(k, csr_array((tape.size(k), width), dtype=bool)) for k in tape.outputs]
    return Pattern(
        [_widened(rows, width) for rows in outputs],
        vstack([_widened(rows, width) for rows in definitions], format="csr"),
        sums,
    )


def _widened(rows: csr_array, width: int) -> csr_array:
    if rows.shape[1] == width:
        return rows
    return csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], width))


def _live_links(rules: Rules) -> tuple[dict[int, list[Link]], dict[int, Any]]:
    """The links to each value, in order, and how often each entry is read on the way out."""
    tape = rules.tape
    readers: dict[int, Any] = defaultdict(int)
    for output in tape.outputs:
        readers[output] = readers[output] + np.ones(tape.size(output), np.int32)
    links = defaultdict(list)
    for operation in reversed(tape.operations):
        if not rules.linear.intersection(operation.inputs):
            continue
        for link in rules.links(operation):
            if np.any(read := readers[link.result] > 0):
                read = read.astype(np.int32)
                readers[link.operand] += read if link.reads is None else read @ link.reads
                links[link.result].append(link)
    return dict(reversed(links.items())), readers


class _WithLoops(Rules):
    """The rules for operations that hold programs of their own."""

    def _inside(self, jaxpr: Any, operands: Sequence[int], steady: int, flags: list[bool]) -> Any:
        """The patterns of a program's outputs in its flagged inputs. The first are `steady`."""
        tape = Tape(Traced.of(jaxpr))
        known = zip(tape.inputs, map(self.constants.value, operands[:steady]), strict=False)
        constants = Constants(tape, {k: value for k, value in known if value is not None})
        tangents = [k for k, flag in zip(tape.inputs, flags, strict=True) if flag]
        return find_pattern(constants, tangents, self.limit, keeps_sums=False).outputs

    def _split(self, result: int, rows: csr_array, operands: Sequence[int]) -> Iterator[Link]:
        starts = np.cumsum([0, *map(self.tape.size, operands)])
        for operand, start, stop in zip(operands, starts, starts[1:], strict=False):
            if operand in self.linear:
                yield Link(result, operand, rows[:, start:stop])

    def _cond(self, operation: Operation) -> Iterator[Link]:
        operands = operation.inputs[1:]
        flags = [k in self.linear for k in operands]
        for branch in operation.eqn.params["branches"]:
            found = self._inside(branch, operands, len(operands), flags)
            for result, rows in zip(operation.outputs, found, strict=True):
                yield from self._split(result, rows, [k for k in operands if k in self.linear])

    def _scan(self, operation: Operation) -> Iterator[Link]:
        eqn, inputs, outputs = operation
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        whole, carried = scan_counts(eqn)
        steady = whole - carried
        flags = [k in self.linear or steady <= place < whole for place, k in enumerate(inputs)]
        if not length or any(self.tape.kinds[k].dtype.kind != "f" for k in inputs[steady:whole]):
            yield from self._everything(operation)
            return
        found = self._inside(body, inputs, steady, flags)
        operands = [k for k, flag in zip(inputs, flags, strict=True) if flag]
        starts = np.cumsum([0, *map(self.tape.size, operands)])
        identity = eye_array(starts[-1], dtype=bool, format="csr")
        pieces = [identity[a:b] for a, b in pairwise(starts)]
        first = sum(flags[:steady])
        fixed, carry = pieces[:first], pieces[first : first + carried]
        scanned = [(rows, rows.shape[0] // length) for rows in pieces[first + carried :]]
        order = -1 if eqn.params["reverse"] else 1
        steps, entries = [], 0
        for k in range(length)[::order]:
            now = [rows[k * size : (k + 1) * size] for rows, size in scanned]
            source = vstack([*fixed, *carry, *now], format="csr")
            results = [rows @ source for rows in found]
            carry = results[:carried]
            steps.append(results[carried:])
            entries += sum(rows.nnz for rows in results[carried:])
            self.afford(entries, operation)
        stacked = [vstack(parts[::order], format="csr") for parts in zip(*steps, strict=True)]
        for result, rows in zip(outputs, [*carry, *stacked], strict=True):
            yield from self._split(result, rows, operands)
