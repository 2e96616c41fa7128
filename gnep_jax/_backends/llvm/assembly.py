"""The text of one LLVM function, and the registers that hold each number."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import Any

import numpy as np

LANES = 4  # in the widest register: 8 measured no faster, even where the processor has them
# These stop what `limits.py` cannot foresee, such as a large table read at unknown indices.
_MOST_INSTRUCTIONS = 40_000
_MOST_ELEMENTS = 1_000_000
# The places that unknown indices may point to. LLVM's time grows far faster than their number.
_MOST_PLACES = 4000
_MOST_PLACES_OF_ONE = 150  # which leaves room for the table of the rescue's scan


class UnsuitableError(Exception):
    """The function is left to XLA."""


@dataclass(eq=False, slots=True)
class Register:
    name: str
    dtype: np.dtype
    width: int  # 1 for a scalar
    _numbers: dict[int, Number] = field(default_factory=dict)

    def __getitem__(self, lane: int) -> Number:
        """Always the same object, since numbers are compared by identity."""
        if lane not in self._numbers:
            self._numbers[lane] = Number(self.dtype, self, lane)
        return self._numbers[lane]

    def __str__(self) -> str:
        return f"{type_name(self.dtype, self.width)} {self.name}"


@dataclass(eq=False, slots=True)
class Number:
    """An element of an array: a lane of a register, or else a `value` that is known already."""

    dtype: np.dtype
    register: Register | None
    lane: int = 0
    value: Any = None
    is_structural: bool = False  # a zero that stands for no term, as in `hints.py`


Lanes = Sequence[Number | None]  # None where any value will do


@dataclass
class Scope:
    """A loop's body or a branch. What it computes can be reused only inside it."""

    lines: list[str] = field(default_factory=list)
    known: dict[Any, Any] = field(default_factory=dict)


class Assembly:
    def __init__(self) -> None:
        self.scope = Scope()
        self.library: dict[str, str] = {}  # the declaration of each C function that is called
        self._constants: dict[tuple[np.dtype, bytes], Number] = {}
        self._structural_zeros: dict[np.dtype, Number] = {}
        self._names, self._elements, self._places = count(), 0, 0

    def spend(self, elements: int) -> None:
        self._elements += elements
        if self._elements > _MOST_ELEMENTS:
            raise UnsuitableError("it is too long")

    def choose_among(self, places: int) -> None:
        self._places += places
        if places > _MOST_PLACES_OF_ONE or self._places > _MOST_PLACES:
            raise UnsuitableError("it looks up too many places")

    def name(self) -> str:
        if (number := next(self._names)) > _MOST_INSTRUCTIONS:
            raise UnsuitableError("it is too long")
        return f"v{number}"

    def write(self, *lines: str) -> None:
        self.scope.lines.extend(lines)

    def compute(self, instruction: str, dtype: np.dtype, width: int = 1) -> Register:
        """The result of an instruction that has no other effect."""
        known, key = self.scope.known, (instruction, dtype.kind)  # LLVM's integers have no sign
        if key not in known:
            known[key] = register = Register(f"%{self.name()}", dtype, width)
            self.write(f"{register.name} = {instruction}")
        return known[key]

    def nested(self) -> Scope:
        return Scope([], self.scope.known.copy())

    @contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        outer, self.scope = self.scope, scope
        yield
        self.scope = outer

    def constant(self, value: Any, dtype: np.dtype) -> Number:
        value = dtype.type(value)
        return self._constants.setdefault((dtype, value.tobytes()), Number(dtype, None, 0, value))

    def constants(self, values: Any, dtype: np.dtype) -> np.ndarray:
        values = np.asarray(values, dtype)
        return array_of([self.constant(value, dtype) for value in values.flat], values.shape)

    def structural_zero(self, dtype: np.dtype) -> Number:
        if dtype not in self._structural_zeros:
            self._structural_zeros[dtype] = Number(dtype, None, 0, dtype.type(0), True)
        return self._structural_zeros[dtype]

    def with_structural_zeros(self, array: np.ndarray) -> np.ndarray:
        marked = (self.structural_zero(n.dtype) if n.value == 0 else n for n in array.flat)
        return array_of(marked, array.shape)

    def in_parts(self, array: np.ndarray) -> list[np.ndarray]:
        """An array as it is kept between passes of a loop: each row in registers of its own."""
        rows = list(array.reshape(-1, _row_length(array.shape))) if array.size else []
        return [row[k : k + LANES] for row in rows for k in range(0, len(row), LANES)]

    def held_in(self, registers: Iterator[Register], shape: tuple[int, ...]) -> np.ndarray:
        """The array whose parts are in the next of `registers`."""
        pairs = zip(self.in_parts(np.empty(shape)), registers, strict=False)
        numbers = (register[lane] for part, register in pairs for lane in range(len(part)))
        return array_of(numbers, shape)

    def pack(self, numbers: Sequence[Number]) -> Register:
        """`numbers` in the first lanes of a register of a usual width."""
        return self.gather([*numbers, *[None] * (width_for(len(numbers)) - len(numbers))])

    def in_order(self, array: np.ndarray) -> np.ndarray:
        return self.held_in(map(self.pack, map(list, self.in_parts(array))), array.shape)

    def gather(self, numbers: Lanes) -> Register:
        """A register with each of `numbers` in its lane."""
        known, key = self.scope.known, tuple(numbers)
        if key not in known:
            known[key] = self._gathered(numbers)
        return known[key]

    def _gathered(self, numbers: Lanes) -> Register:
        width = len(numbers)
        sources: dict[Register | None, dict[int, Number]] = {}
        for lane, number in enumerate(numbers):
            if number is not None:
                sources.setdefault(number.register, {})[lane] = number
                dtype = number.dtype
        fixed = sources.pop(None, {})
        result = _literal([fixed.get(lane) for lane in range(width)], dtype)
        filled = set(fixed)
        for source, taken in sources.items():
            assert source is not None
            lanes = {lane: number.lane for lane, number in taken.items()}
            if width > 1 and source.width == len(lanes) == 1:
                result = self.compute(
                    f"insertelement {result}, {source}, i32 {min(lanes)}", dtype, width
                )
            elif filled:
                blend = {lane: lane for lane in filled} | {lane: width + lane for lane in lanes}
                result = self._shuffle(result, self._moved(source, lanes, width), blend, width)
            else:
                result = self._moved(source, lanes, width)
            filled.update(lanes)
        return result

    def _moved(self, source: Register, lanes: dict[int, int], width: int) -> Register:
        if source.width == width and all(new == old for new, old in lanes.items()):
            return source
        if width == 1:
            return self.compute(f"extractelement {source}, i32 {lanes[0]}", source.dtype)
        if len(set(lanes.values())) == 1:  # one broadcast serves every use of this number
            lanes = dict.fromkeys(range(width), min(lanes.values()))
        if source.width == 1:
            blank = _literal([None] * width, source.dtype)
            source = self.compute(f"insertelement {blank}, {source}, i32 0", source.dtype, width)
        return self._shuffle(source, _literal([None] * source.width, source.dtype), lanes, width)

    def _shuffle(self, a: Register, b: Register, lanes: dict[int, int], width: int) -> Register:
        mask = ", ".join(f"i32 {lanes.get(lane, 'poison')}" for lane in range(width))
        return self.compute(f"shufflevector {a}, {b}, <{width} x i32> <{mask}>", a.dtype, width)


def _row_length(shape: tuple[int, ...]) -> int:
    return next((size for size in reversed(shape) if size > 1), 1)


def width_for(lanes: int) -> int:
    return 1 << (lanes - 1).bit_length()


def array_of(numbers: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(numbers, object).reshape(shape)


@cache
def type_name(dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind not in "biu" and dtype not in (np.float32, np.float64):
        raise UnsuitableError(f"it uses {dtype}")
    name = {"b": "i1", "f": "float" if dtype.itemsize == 4 else "double"}.get(dtype.kind)
    name = name or f"i{8 * dtype.itemsize}"
    return name if width == 1 else f"<{width} x {name}>"


@cache
def type_suffix(dtype: np.dtype, width: int = 1) -> str:
    """A type as it stands in the name of an intrinsic."""
    name = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_name(dtype)
    return name if width == 1 else f"v{width}{name}"


def _literal(numbers: Lanes, dtype: np.dtype) -> Register:
    def spelled(number: Number | None) -> str:
        if number is None:
            return "poison"
        if dtype.kind != "f":
            return str(int(number.value))
        return f"0x{int(np.float64(number.value).view(np.uint64)):016X}"

    if len(numbers) == 1 or not any(numbers):
        return Register(spelled(numbers[0]), dtype, len(numbers))
    items = ", ".join(f"{type_name(dtype)} {spelled(number)}" for number in numbers)
    return Register(f"<{items}>", dtype, len(numbers))
