"""Operations on arrays of `Number`s, element by element. None is done twice, or needlessly."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gnep_jax._backends.llvm.assembly import (
    LANES,
    Assembly,
    Number,
    Register,
    UnsuitableError,
    array_of,
    type_name,
    type_suffix,
)
from gnep_jax._backends.llvm.vectors import Operands, columns, packs
from gnep_jax._backends.numpy.operations import ELEMENTWISE, converter

BOOL = np.dtype(bool)

# Each operation's instruction for floats, signed and unsigned integers, and booleans.
# One with a dot is an intrinsic function.
_INSTRUCTIONS: dict[str, tuple[str | None, ...]] = {
    "abs": (".fabs", None, None, None),
    "add": ("fadd", "add", "add", None),
    "and": (None, "and", "and", "and"),
    "ceil": (".ceil", None, None, None),
    "div": ("fdiv", "sdiv", "udiv", None),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq", "icmp eq"),
    "floor": (".floor", None, None, None),
    "le": ("fcmp ole", "icmp sle", "icmp ule", "icmp ule"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult", "icmp ult"),
    "max": (".maximum", ".smax", ".umax", "or"),
    "min": (".minimum", ".smin", ".umin", "and"),
    "mul": ("fmul", "mul", "mul", "and"),
    "multiply_add": (".fmuladd", None, None, None),
    "ne": ("fcmp une", "icmp ne", "icmp ne", "icmp ne"),
    "neg": ("fneg", None, None, None),
    "or": (None, "or", "or", "or"),
    "rem": (None, "srem", "urem", None),
    "sqrt": (".sqrt", None, None, None),
    "sub": ("fsub", "sub", "sub", None),
    "xor": (None, "xor", "xor", "xor"),
}
_COMPARISONS = ("eq", "le", "lt", "ne")
# For floats, these are called in the C library, one element at a time.
LIBRARY = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 fmod lgamma log
    log1p log2 pow rint round sin sinh tan tanh""".split()  # noqa: SIM905
)
_IN_NUMPY: dict[str, Any] = ELEMENTWISE | {
    "div": operator.truediv,
    "multiply_add": ELEMENTWISE["fmuladd"],
}

Emit = Callable[..., Register]


class Arithmetic(Assembly):
    def apply(self, name: str, *arrays: Any) -> np.ndarray:
        """An instruction or a library function. `where` is as in NumPy."""

        def simplified(operands: Operands) -> Number | None:
            if name == "where":
                return _chosen(*operands)
            if not any(number.register for number in operands):
                return self._folded(name, operands)
            return self._shortcut(name, *operands)

        return self._each(name, arrays, simplified, lambda *inputs: self._emit(name, *inputs))

    def convert(self, array: np.ndarray, new: np.dtype) -> np.ndarray:
        if not array.size or (old := array.flat[0].dtype) == new:
            return array
        if new == BOOL:
            return self.apply("ne", array, self.constant(0, old))

        def simplified(operands: Operands) -> Number | None:
            (number,) = operands
            return (
                None if number.register else self.constant(converter(old, new)(number.value), new)
            )

        return self._each(new.name, [array], simplified, lambda source: self._cast(source, new))

    def reinterpret(self, array: np.ndarray, new: np.dtype) -> np.ndarray:
        """The same bits, as another type of the same size."""
        if (old := array.flat[0].dtype).itemsize != new.itemsize or BOOL in (old, new):
            raise UnsuitableError(f"it reads {old} as {new}")

        def simplified(operands: Operands) -> Number | None:
            (number,) = operands
            return None if number.register else self.constant(number.value.view(new), new)

        def emit(source: Register) -> Register:
            target = type_name(new, source.width)
            return self.compute(f"bitcast {source} to {target}", new, source.width)

        return self._each(f"bits of {new.name}", [array], simplified, emit)

    def _each(
        self, name: str, arrays: Any, simplified: Callable[[Operands], Number | None], emit: Emit
    ) -> np.ndarray:
        spread = np.broadcast(*arrays)
        self.spend(spread.size)
        elements, known, pending = list(spread), self.scope.known, []
        for operands in dict.fromkeys(elements):
            if (name, operands) not in known:
                known[name, operands] = simplified(operands)
                if known[name, operands] is None:
                    pending.append(operands)
        if pending:
            # An integer division could trap on what an unused lane holds.
            divides = name in ("div", "rem") and pending[0][0].dtype.kind != "f"
            for pack in packs(pending, 1 if divides or name in LIBRARY else LANES):
                result = emit(*map(self.gather, columns(pack)))
                for lane, operands in pack.items():
                    known[name, operands] = result[lane]
        return array_of((known[name, operands] for operands in elements), spread.shape)

    def _folded(self, name: str, operands: Operands) -> Number | None:
        dtype = operands[0].dtype
        if name not in _IN_NUMPY or (name == "div" and dtype.kind != "f"):
            return None
        value = _IN_NUMPY[name](*(number.value for number in operands))
        if name not in _COMPARISONS and value == 0 and any(n.is_structural for n in operands):
            return self.structural_zero(dtype)
        return self.constant(value, BOOL if name in _COMPARISONS else dtype)

    def _shortcut(self, name: str, a: Number, *rest: Number) -> Number | None:
        """The result, if one operand decides it. A float's 0 decides none: 0 × NaN is NaN."""
        if not rest:
            return None
        b = rest[0]
        if name == "multiply_add":
            if a.is_structural or b.is_structural:
                return rest[1]
            return self._shortcut("mul", a, b) if rest[1].value == 0 else None
        if a is b and name in ("and", "or", "max", "min"):
            return a
        if b.register is None and name in ("sub", "div"):
            return a if b.value == (name == "div") else None
        for fixed, other in ((a, b), (b, a)):
            if fixed.register is None:
                if fixed.value == identity(name, a.dtype):
                    return other
                absorbs = fixed.is_structural or (fixed.value == 0 and a.dtype.kind != "f")
                if absorbs and name in ("mul", "and", "div"):
                    return fixed
                if fixed.value and name == "or" and a.dtype == BOOL:
                    return fixed
        return None

    def _emit(self, name: str, first: Register, *rest: Register) -> Register:
        dtype, width = first.dtype, first.width
        inputs, result = ", ".join(map(str, (first, *rest))), type_name(dtype, width)
        if name == "where":
            return self.compute(f"select {inputs}", rest[0].dtype, width)
        if name in LIBRARY and dtype.kind == "f":
            name += "f" * (dtype.itemsize == 4)
            kinds = ", ".join([result] * (1 + len(rest)))
            self.library[name] = f"declare {result} @{name}({kinds}) #1"
            return self.compute(f"call {result} @{name}({inputs})", dtype)
        instruction = _INSTRUCTIONS.get(name, [None] * 4)["fiub".index(dtype.kind)]
        if instruction is None:
            raise UnsuitableError(f"it uses {name} on {dtype}")
        if instruction.startswith("."):
            flags = "nsz" if instruction in (".maximum", ".minimum") else ""
            function = f"@llvm{instruction}.{type_suffix(dtype, width)}"
            return self.compute(f"call {flags} {result} {function}({inputs})", dtype, width)
        inputs = ", ".join([str(first), *(register.name for register in rest)])
        return self.compute(
            f"{instruction} {inputs}", BOOL if name in _COMPARISONS else dtype, width
        )

    def _cast(self, source: Register, new: np.dtype) -> Register:
        old, width = source.dtype, source.width
        target, sign = type_name(new, width), "s" if old.kind == "i" else "u"
        if old.kind == "f" and new.kind != "f":
            name = f"fpto{'s' if new.kind == 'i' else 'u'}i.sat"
            suffix = f"{type_suffix(new, width)}.{type_suffix(old, width)}"
            return self.compute(f"call {target} @llvm.{name}.{suffix}({source})", new, width)
        if old.kind == "f":
            name = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            name = f"{sign}itofp"
        elif old == BOOL or new.itemsize > old.itemsize:
            name = "sext" if sign == "s" else "zext"
        else:
            name = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self.compute(f"{name} {source} to {target}", new, width)


@cache
def identity(name: str, dtype: np.dtype) -> Any:
    """The operand that leaves the other as it is, or None."""
    if name in ("max", "min") and dtype != BOOL:
        limits = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return limits[name == "min"]
    if name in ("and", "min"):
        return None if dtype.kind == "f" else ~dtype.type(0)
    return {"add": 0, "max": 0, "mul": 1, "or": 0}.get(name)


def _chosen(condition: Number, yes: Number, no: Number) -> Number | None:
    if condition.register is None:
        return yes if condition.value else no
    if yes.value == 0 and no.value == 0 and (yes.is_structural or no.is_structural):
        return yes if yes.is_structural else no
    return yes if yes is no else None
