"""Array namespaces, so that one source runs in NumPy or is traced by JAX.

Code takes its namespace as `xp`. Beside the functions that NumPy and `jax.numpy` share, it has
branches and loops: Python's own in `NUMPY`, and those of `lax` in `JAX`.

A flag may be a Python bool in `NUMPY`, where `~True` is -2. So compare enumerations with `!=`,
and write constant flags as `np.True_` and `np.False_`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gnep_jax._common.arrays import float_dtype
from gnep_jax._jaxpr.transformations import unvmap_any

Tree = TypeVar("Tree")


class Namespace:
    """Any name that is not defined here is looked up in the array library."""

    is_host = False

    def __init__(self, library: Any) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = getattr(self._library, name)
        return value

    def largest(self, values: Any) -> Any:
        """The infinity norm, which is 0 for an empty array."""
        raise NotImplementedError

    def select(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        """One of two pytrees of the same shapes, by a single flag."""
        raise NotImplementedError

    def cond(
        self, condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]
    ) -> Tree:
        """As `select`, but only the chosen one is computed."""
        raise NotImplementedError

    def when(self, condition: Any, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """`compute()` if `condition` holds. Under `vmap` it is skipped if no lane needs it."""
        return self.cond(condition, compute, lambda: otherwise)

    def unless_idle(self, mask: Any, compute: Callable[[], Tree], unchanged: Tree) -> Tree:
        """`compute()`, which gives `unchanged` if `mask` is all False. The host then skips it."""
        return compute()

    def while_loop(
        self, goes_on: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        raise NotImplementedError

    def fori_loop(self, count: Any, body: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        """`body(k, state)` for k from 0 to `count` - 1."""
        raise NotImplementedError

    def with_row(self, table: Any, place: Any, row: Any) -> Any:
        """`table` with one row replaced. The old table must not be read again."""
        raise NotImplementedError

    def by_row(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of vectors, for the rows of matrices. On the host it takes both already."""
        raise NotImplementedError


class _NumPy(Namespace):
    is_host = True

    def clip(self, values: Any, lower: Any, upper: Any) -> Any:
        """In a third of the time of `np.clip`."""
        return np.minimum(np.maximum(values, lower), upper)

    def largest(self, values: Any) -> Any:
        sizes = abs(values)
        return sizes.flat[sizes.argmax()] if sizes.size else sizes.sum()  # quicker than `max`

    def zeros_like(self, array: Any) -> Any:
        return np.zeros(array.shape, array.dtype)

    def unless_idle(self, mask: Any, compute: Callable[[], Tree], unchanged: Tree) -> Tree:
        return compute() if np.count_nonzero(mask) else unchanged

    def select(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        return if_true if condition else if_false

    def cond(
        self, condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]
    ) -> Tree:
        return if_true() if condition else if_false()

    def when(self, condition: Any, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return compute() if condition else otherwise

    def while_loop(
        self, goes_on: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        while goes_on(state):
            state = body(state)
        return state

    def fori_loop(self, count: Any, body: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        for k in range(count):
            state = body(k, state)
        return state

    def with_row(self, table: Any, place: Any, row: Any) -> Any:
        table[place] = row
        return table

    def by_row(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function


class _Jax(Namespace):
    """A condition that is known while tracing is decided at once."""

    def largest(self, values: Any) -> Any:
        return jnp.max(jnp.abs(values), initial=0)

    def select(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        if isinstance(condition, bool | np.bool_):
            return if_true if condition else if_false

        def chosen(yes: Any, no: Any) -> Any:
            return yes if yes is no else jnp.where(condition, _typed(yes), _typed(no))

        return jax.tree.map(chosen, if_true, if_false)

    def cond(
        self, condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]
    ) -> Tree:
        if isinstance(condition, bool | np.bool_):
            return if_true() if condition else if_false()
        return lax.cond(condition, lambda: _uniform(if_true()), lambda: _uniform(if_false()))

    def while_loop(
        self, goes_on: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        return lax.while_loop(goes_on, lambda now: _uniform(body(now)), _uniform(state))

    def fori_loop(self, count: Any, body: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        first, count = (0, count) if type(count) is int else (np.int32(0), _typed(count))
        return lax.fori_loop(first, count, lambda k, now: _uniform(body(k, now)), _uniform(state))

    def with_row(self, table: Any, place: Any, row: Any) -> Any:
        return lax.dynamic_update_index_in_dim(table, jnp.asarray(row, table.dtype), place, 0)

    def by_row(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function)


class _JaxUnderVmap(_Jax):
    def when(self, condition: Any, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        if isinstance(condition, bool | np.bool_):
            return compute() if condition else otherwise
        return self.cond(
            unvmap_any(condition),
            lambda: self.select(condition, compute(), otherwise),
            lambda: otherwise,
        )


def _typed(leaf: Any) -> Any:
    """A number as int32, or as a float of the working precision, as both branches must agree."""
    if isinstance(leaf, bool):
        return np.bool_(leaf)
    kind = "i" if isinstance(leaf, int) else "f" if isinstance(leaf, float) else leaf.dtype.kind
    dtype = {"i": np.dtype(np.int32), "f": float_dtype()}.get(kind)
    if dtype is None or (getattr(leaf, "dtype", None) is dtype and not _is_weak(leaf)):
        return leaf
    if isinstance(leaf, jax.Array):
        return lax.convert_element_type(leaf, dtype)
    return np.asarray(leaf, dtype)


def _is_weak(leaf: Any) -> bool:
    return getattr(leaf, "weak_type", False)


def _uniform(tree: Tree) -> Tree:
    return jax.tree.map(_typed, tree)


NUMPY: Namespace = _NumPy(np)
JAX: Namespace = _JaxUnderVmap(jnp)
# For a program that runs one case at a time. It is right under `vmap` too, but skips nothing there.
JAX_SINGLE: Namespace = _Jax(jnp)


def namespace_of(array: Any) -> Namespace:
    return NUMPY if isinstance(array, np.ndarray | np.generic) else JAX
