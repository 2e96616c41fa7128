"""Split `args` into the arrays that are traced, and the signature that a trace depends on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gnep_jax._common.arrays import is_key, is_numeric, key_bits, namespace
from gnep_jax._model.args import describe, is_unread, native
from gnep_jax._model.fixed import Fixed
from gnep_jax._model.tables import check_order


class Keys(NamedTuple):
    """Random keys travel as their bits, which every back end can hold."""

    shape: tuple[int, ...]  # of the bits
    dtype: np.dtype
    generator: Any


class Signature(NamedTuple):
    """`args` without the values of its arrays."""

    structure: Any
    leaves: tuple[Fixed | Keys | tuple[tuple[int, ...], np.dtype], ...]

    @property
    def is_given(self) -> bool:
        return self.structure != jax.tree.structure(None)

    @property
    def fixed(self) -> list[Fixed]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Fixed)]

    @property
    def objects(self) -> tuple[Fixed, ...]:
        return tuple(leaf for leaf in self.fixed if not leaf.is_plain)

    @property
    def code(self) -> Hashable:
        """All in `args` that may bring functions of its own, with values that those close over."""
        return self.objects, (self.structure,) * _has_own_class(self.structure)

    def with_objects(self, objects: Iterable[Fixed]) -> Signature:
        given = iter(objects)
        leaves = [
            next(given) if isinstance(leaf, Fixed) and not leaf.is_plain else leaf
            for leaf in self.leaves
        ]
        return Signature(self.structure, tuple(leaves))

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        arrays = (leaf for leaf in self.leaves if not isinstance(leaf, Fixed))
        return [jax.ShapeDtypeStruct(*leaf[:2]) for leaf in arrays]

    def fill(self, arrays: Iterable[Any]) -> Any:
        """`args`, with these arrays in it."""
        given = iter(arrays)

        def filled(leaf: Any) -> Any:
            if isinstance(leaf, Keys):
                return jax.random.wrap_key_data(next(given), impl=leaf.generator)
            return leaf.value if isinstance(leaf, Fixed) else next(given)

        return self.structure.unflatten(map(filled, self.leaves))

    def describe(self) -> str:
        blanks = (np.broadcast_to(np.uint32(0), leaf.shape) for leaf in self.shapes())
        return describe(self.fill(blanks))


_NO_ARGS = Signature(jax.tree.structure(None), ())


def separate(args: Any, players: Sequence[Any] = ()) -> tuple[Signature, tuple[Any, ...]]:
    """The signature of `args`, and its arrays. Labels must follow the order of `players`."""
    if args is None:
        return _NO_ARGS, ()
    leaves, structure = jax.tree.flatten(args)
    if any(map(is_unread, leaves)):
        args = native(args)
        check_order(args, players)
        leaves, structure = jax.tree.flatten(args)
    kinds: list[Any] = []
    arrays = []
    for leaf in leaves:
        if is_key(leaf):
            arrays.append(array := key_bits(leaf))
            kinds.append(Keys(array.shape, array.dtype, jax.random.key_impl(leaf)))
        elif is_numeric(leaf):
            arrays.append(array := _canonical(leaf))
            kinds.append((array.shape, array.dtype))
        else:
            kinds.append(Fixed(leaf))
    return Signature(structure, tuple(kinds)), tuple(arrays)


def _canonical(leaf: Any) -> Any:
    """Drop weak types, so that 1.0 and jnp.array(1.0) share a compiled program."""
    if isinstance(leaf, jax.Array):
        if not leaf.weak_type:
            return leaf
        return namespace(leaf).asarray(leaf, dtype=leaf.dtype)
    array = np.asarray(leaf)
    # A copy, since JAX may still be reading the array when the caller next writes to it.
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _has_own_class(structure: Any) -> bool:
    node = structure.node_data()
    if node is None or node[0] in (dict, list, tuple, type(None)):
        return any(map(_has_own_class, structure.children()))
    return True
