"""A jaxpr as a native function that runs it on any number of cases."""

from __future__ import annotations

import ctypes
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gnep_jax._backends.llvm.arithmetic import BOOL, Arithmetic
from gnep_jax._backends.llvm.assembly import Register, type_name
from gnep_jax._backends.llvm.limits import checked, refuse_unsuitable
from gnep_jax._backends.llvm.machine import MachineCode, compiled
from gnep_jax._backends.llvm.translation import translate
from gnep_jax._jaxpr.traced import Traced

_BYTE = np.dtype(np.uint8)

# Each input and output is a table, given by its address and the bytes from one row to the next.
# Those are 0 for an input that all cases share.
_MODULE = """
define void @run(i64 %first, i64 %count, ptr %addresses, ptr %strides) #0 {{
start:
%stop = add i64 %first, %count
br label %next
next:
%case = phi i64 [%first, %start], [%following, %end]
%is_left = icmp slt i64 %case, %stop
br i1 %is_left, label %solve, label %done
solve:
{body}
br label %end
end:
%following = add i64 %case, 1
br label %next
done:
ret void
}}
{library}
attributes #0 = {{ nounwind }}
attributes #1 = {{ nobuiltin nounwind willreturn memory(none) }}
"""
_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p
)
_FIRST, _ONE = ctypes.c_int64(0), ctypes.c_int64(1)


class Image(NamedTuple):
    """A routine's code as plain data, which another process can load."""

    digest: str
    object_file: bytes
    library: list[str]
    inputs: list[tuple[tuple[int, ...], np.dtype]]
    outputs: list[tuple[tuple[int, ...], np.dtype]]


class Routine:
    """It takes and gives NumPy arrays, and lets other threads run."""

    def __init__(self, function: Traced) -> None:
        refuse_unsuitable(function)
        self.inputs = [(checked(kind).shape, kind.dtype) for kind in function.inputs]
        self.outputs = [(kind.shape, kind.dtype) for kind in function.outputs]
        code = Arithmetic()
        with np.errstate(all="ignore"):
            inputs = [_load(code, k, *kind) for k, kind in enumerate(self.inputs)]
            for k, result in enumerate(translate(code, function, inputs), len(inputs)):
                _store(code, k, result)
        code.write(f"; {self.inputs} -> {self.outputs}")  # so that the digest covers them
        text = _MODULE.format(
            body="\n".join(code.scope.lines), library="\n".join(code.library.values())
        )
        digest = hashlib.sha256(text.encode()).hexdigest()
        self.image = Image(digest, compiled(text), list(code.library), self.inputs, self.outputs)
        self._code = MachineCode(self.image.object_file, code.library)
        self._run = _SIGNATURE(self._code.address)
        self._spare: list[_Frame] = []

    def one(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        try:
            frame = self._spare.pop()  # a list's pop is atomic, so no two threads share a frame
        except IndexError:
            frame = _Frame([np.empty(*kind) for kind in self.inputs], self.outputs, ())
        for place, value in zip(frame.inputs, inputs, strict=True):
            place[...] = value
        self._run(_FIRST, _ONE, frame.addresses, frame.strides)
        results = [output.copy() for output in frame.outputs]
        self._spare.append(frame)
        return results

    def many(
        self, inputs: Sequence[Any], cases: int
    ) -> tuple[Callable[[int, int], None], list[Any]]:
        """The results, and a function that fills in `count` rows of them from `first` on.

        An input with one more axis than it was compiled for has a row for each case.
        """
        tables = []
        for value, (shape, dtype) in zip(inputs, self.inputs, strict=True):
            array = np.require(value, dtype, "C")
            if array.shape not in (shape, (cases, *shape)):
                raise TypeError(f"This code was compiled for {shape}, not for {array.shape}.")
            tables.append(np.broadcast_to(array, (cases, *shape)))
        frame = _Frame(tables, self.outputs, (cases,))

        def run(first: int, count: int) -> None:
            self._run(first, min(count, cases - first), frame.addresses, frame.strides)

        return run, list(frame.outputs)


class _Frame:
    """The arrays of a call, and where they are. Finding an address takes as long as a solve."""

    def __init__(self, inputs: list[np.ndarray], outputs: Any, rows: tuple[int, ...]) -> None:
        self.inputs = inputs
        self.outputs = [np.empty((*rows, *shape), dtype) for shape, dtype in outputs]
        arrays = [*inputs, *self.outputs]
        self.addresses = _table([array.ctypes.data for array in arrays])
        self.strides = _table([array.strides[0] if rows else 0 for array in arrays])


def _table(numbers: list[int]) -> ctypes.c_void_p:
    """Converted once, and not at each call. The pointer keeps its numbers alive."""
    return ctypes.cast((ctypes.c_int64 * len(numbers))(*numbers), ctypes.c_void_p)


def _row(code: Arithmetic, table: int) -> str:
    address = code.compute(f"load ptr, ptr {_at(code, '%addresses', 8 * table)}", _BYTE).name
    stride = code.compute(f"load i64, ptr {_at(code, '%strides', 8 * table)}", _BYTE).name
    return _at(code, address, code.compute(f"mul i64 %case, {stride}", _BYTE).name)


def _at(code: Arithmetic, address: str, offset: Any) -> str:
    return code.compute(f"getelementptr i8, ptr {address}, i64 {offset}", _BYTE).name


def _load(code: Arithmetic, table: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    row, stored = _row(code, table), _BYTE if dtype == BOOL else dtype
    registers: list[Register] = []
    for part in code.in_parts(np.arange(np.prod(shape, dtype=int)).reshape(shape)):
        kind, address = type_name(stored, len(part)), _at(code, row, part[0] * dtype.itemsize)
        registers.append(code.compute(f"load {kind}, ptr {address}, align 1", stored, len(part)))
    return code.convert(code.held_in(iter(registers), shape), dtype)


def _store(code: Arithmetic, table: int, result: np.ndarray) -> None:
    row, offset = _row(code, table), 0
    for part in code.in_parts(result):
        value = code.gather(list(code.convert(part, _BYTE) if part[0].dtype == BOOL else part))
        code.write(f"store {value}, ptr {_at(code, row, offset)}, align 1")
        offset += len(part) * value.dtype.itemsize
