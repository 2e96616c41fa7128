"""Evaluate a group member's function with only that member's row of `x` free.

Differentiating `f(i, x)` in all of `x` to keep row `i` costs O(n) for each member. Here the
group's array is carried as the pair (array, row i), and each operation is applied to the two
apart for as long as that is exact. Under `vmap` over the members, the work on the array is then
done once, and a member costs only as much as its own row. An operation with no rule here gets
the array with the row written in, which is always right and only slower.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from gnep_jax._jaxpr.primitives import ELEMENTWISE
from gnep_jax._jaxpr.traced import Traced
from gnep_jax._jaxpr.walk import bind, interpret, result_kinds, results_of


class Patched(NamedTuple):
    """`base`, with its row `i` replaced by `row`, which keeps a leading axis of 1."""

    base: Array
    row: Array


class Departed(NamedTuple):
    """Marks a `base` whose row `i` may be far from the `row` that replaces it.

    A sum is otherwise patched as old sum + (new row - old row). That is quickest, and exact for
    the solvers, whose two rows are equal. But if the old row dwarfs the rest, it cancels them.
    """

    base: Array


_REDUCTIONS = frozenset({"reduce_sum", "reduce_max", "reduce_min", "reduce_prod"})
_SCANS = frozenset({"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"})
_NEVER = jnp.bool_.dtype.type(False)


def evaluate(function: Traced, inputs: Sequence[Any], index: Array) -> list[Any]:
    """Run `function` for member `index`. Any of `inputs` may be `Patched`."""
    marked = [isinstance(value, Patched) and isinstance(value.base, Departed) for value in inputs]
    inputs = [Patched(v.base.base, v.row) if m else v for v, m in zip(inputs, marked, strict=True)]
    member = _Member(index, departed=any(marked))
    return [member.whole(value) for value in interpret(function, inputs, member.apply)]


class _Member:
    def __init__(self, index: Array, departed: bool) -> None:
        self.index, self.departed = index, departed
        self.aliases = [index]

    def whole(self, value: Any) -> Any:
        if not isinstance(value, Patched):
            return value
        rows = lax.broadcasted_iota(self.index.dtype, value.base.shape, 0)
        return jnp.where(rows == self.index, value.row, value.base)

    def apply(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if any(isinstance(operand, Patched) for operand in operands):
            result = self._patched(eqn, operands)
        else:
            result = self._on_index(eqn, operands)
        if result is not None:
            return [result]
        return results_of(eqn, list(map(self.whole, operands)))

    def _is_index(self, value: Any) -> bool:
        return any(value is alias for alias in self.aliases)

    def _on_index(self, eqn: JaxprEqn, operands: list[Any]) -> Any:
        """See through the wrapping of negative indices, so that `x[i]` is known to be the row."""
        name = eqn.primitive.name
        if name == "select_n" and operands[0] is _NEVER:
            return operands[1]
        if not operands or not self._is_index(operands[0]):
            return None
        if name == "lt" and isinstance(eqn.invars[1], Literal) and not result_kinds(eqn)[0].shape:
            return _NEVER if eqn.invars[1].val == 0 else None
        if name == "convert_element_type" and eqn.params["new_dtype"] in ("int32", "int64"):
            self.aliases.append(bind(eqn, *operands))
            return self.aliases[-1]
        return None

    def _row(self, value: Any, axis: int = 0) -> Any:
        if isinstance(value, Patched):
            return value.row
        if jnp.ndim(value) == 0 or value.shape[axis] == 1:
            return value
        return lax.dynamic_slice_in_dim(value, self.index, 1, axis, allow_negative_indices=False)

    def _others(self, terms: Array) -> Array:
        """The sum of all rows but the member's, to the accuracy of adding them up afresh.

        Only a term that outweighs all the others can cancel them, so that one is summed apart.
        """
        if not jnp.issubdtype(terms.dtype, jnp.inexact):
            return terms.sum(axis=0, keepdims=True, dtype=terms.dtype) - self._row(terms)
        sizes = jnp.minimum(jnp.abs(lax.stop_gradient(terms)), jnp.finfo(terms.dtype).max / 2)
        outweighs = sizes > 0.75 * sizes.sum(axis=0, keepdims=True)
        rest = jnp.where(outweighs, 0, terms).sum(axis=0, keepdims=True)
        difference = terms.sum(axis=0, keepdims=True) - self._row(terms)
        return jnp.where(self._row(outweighs), rest, difference)

    def _patched(self, eqn: JaxprEqn, operands: list[Any]) -> Any:
        name, first = eqn.primitive.name, operands[0]
        bases = [value.base if isinstance(value, Patched) else value for value in operands]
        if name == "dot_general":
            return self._product(eqn, operands, bases)
        changes = _row_parameters(eqn, bases[0])
        if changes is not None:
            return Patched(bind(eqn, *bases), bind(eqn, *map(self._row, operands), **changes))
        if any(isinstance(operand, Patched) for operand in operands[1:]):
            return None
        if name == "reduce_sum":
            if self.departed:
                return bind(eqn, self._others(first.base) + first.row)
            return bind(eqn, first.base) + bind(eqn, first.row - self._row(first.base))
        if name == "dynamic_slice" and eqn.params["slice_sizes"][0] == 1:
            start = operands[1]
            own = bind(eqn, first.row, jnp.zeros_like(start), *operands[2:])
            if self._is_index(start):
                return own
            hit = jnp.clip(start, 0, len(first.base) - 1).astype(self.index.dtype) == self.index
            return jnp.where(hit, own, bind(eqn, *bases))
        if name in ("gather", "slice", "dynamic_slice"):
            return self._picked(eqn, first, operands[1:])
        return None

    def _picked(self, eqn: JaxprEqn, value: Patched, indices: list[Any]) -> Array:
        """Pick the same items from an array of positions, to learn which lie in the row."""
        width = value.row.size
        positions = lax.iota(self.index.dtype, value.base.size).reshape(value.base.shape)
        changes = {"fill_value": -1} if eqn.primitive.name == "gather" else {}
        offset = bind(eqn, positions, *indices, **changes) - self.index * width
        own = value.row.reshape(()) if width == 1 else value.row.ravel().take(offset, mode="clip")
        return jnp.where((offset >= 0) & (offset < width), own, bind(eqn, value.base, *indices))

    def _product(self, eqn: JaxprEqn, operands: list[Any], bases: list[Any]) -> Any:
        contracted, batched = eqn.params["dimension_numbers"]
        left, right = operands
        sides = [side for side in (0, 1) if isinstance(operands[side], Patched)]
        summed = [
            pair for pair in zip(*contracted, strict=True) if any(pair[s] == 0 for s in sides)
        ]
        if len(summed) == 1 and all(summed[0][side] == 0 for side in sides):
            axes = summed[0]
            new = [self._row(value, axis) for value, axis in zip(operands, axes, strict=True)]
            if self.departed:
                apart = [jnp.expand_dims(v, axis + 1) for v, axis in zip(bases, axes, strict=True)]
                terms = jax.vmap(lambda *pair: bind(eqn, *pair), axes)(*apart)
                return self._others(terms)[0] + bind(eqn, *new)
            old = [self._row(value, axis) for value, axis in zip(bases, axes, strict=True)]
            return bind(eqn, *bases) + (bind(eqn, *new) - bind(eqn, *old))
        if sides == [0] and not batched[0]:
            return Patched(bind(eqn, *bases), bind(eqn, left.row, right))
        if batched[0][:1] == batched[1][:1] == (0,):
            return Patched(bind(eqn, *bases), bind(eqn, self._row(left), self._row(right)))
        return None


def _row_parameters(eqn: JaxprEqn, operand: Any) -> dict[str, Any] | None:
    """If the operation treats each row apart, the parameters that apply it to one row."""
    name, params = eqn.primitive.name, eqn.params
    if name in ELEMENTWISE:
        return {}
    apart: dict[str, Callable[[], bool]] = {
        **dict.fromkeys(_REDUCTIONS, lambda: 0 not in params["axes"]),
        **dict.fromkeys(_SCANS, lambda: params["axis"] != 0),
        "bitcast_convert_type": lambda: result_kinds(eqn)[0].shape == operand.shape,
        "squeeze": lambda: 0 not in params["dimensions"],
        "concatenate": lambda: params["dimension"] != 0,
        "transpose": lambda: params["permutation"][0] == 0,
        "reshape": lambda: keeps_rows and params["dimensions"] is None,
        "slice": lambda: keeps_rows,
        "broadcast_in_dim": lambda: keeps_rows and params["broadcast_dimensions"][0] == 0,
    }
    if name not in apart:
        return None
    keeps_rows = result_kinds(eqn)[0].shape[:1] == operand.shape[:1]
    if not apart[name]():
        return None
    sized = ("new_sizes", "limit_indices", "shape")
    return {key: (1, *params[key][1:]) for key in sized if key in params}
