"""Linear-quadratic games from matrices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._builders.data import of_x, value_of
from gnep_jax._common.arrays import as_floats, namespace, whole_number
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._model.aliases import Affine, Data, Function, Numbers, Point
from gnep_jax._model.entry import Entry
from gnep_jax._model.game import Game
from gnep_jax._model.players import Player
from gnep_jax._model.sets import Box
from gnep_jax._model.variable_layout import VariableLayout


@jax.tree_util.register_static
class QuadraticGame(Game):
    """Player v minimises ½ xᵀ Q[v] x + c[v]ᵀ x over its own part of the flat vector x.

    The constant derivatives are formed once for a solve, not at each step.

    Args:
        sizes: each player's number of variables: a list, or a dict by name.
        Q: an n × n matrix for each player. Only its symmetric part matters.
        c: for each player a vector of length n, or of its own size.
        shared_ineq, shared_eq: a pair `(A, b)` for `A x <= b` or `A x == b`. A limit may be inf.
        ineq, eq: for each player such a pair of private constraints, or None.
        lower, upper: bounds on the flat vector.

    What is given for each player is a list in order, or a dict by name. Each `c[v]`, each `b`
    and the bounds may be functions of `args`.

    >>> game = gnep.QuadraticGame(
    ...     [1, 1], Q=[np.diag([2, 0]), np.diag([0, 2])], c=[[-2], [-1]], shared_ineq=([[1, 1]], 1)
    ... )
    >>> print(gnep.solve(game).flat.round(6))
    [0.75 0.25]
    """

    def __init__(
        self,
        sizes: Sequence[int] | Mapping[str, int],
        Q: Numbers | Sequence[Numbers] | Mapping[str, Numbers],
        c: Numbers | Sequence[Data] | Mapping[str, Data],
        *,
        shared_ineq: Affine | None = None,
        shared_eq: Affine | None = None,
        ineq: Sequence[Affine | None] | Mapping[str, Affine | None] | None = None,
        eq: Sequence[Affine | None] | Mapping[str, Affine | None] | None = None,
        lower: Point | Function = -np.inf,
        upper: Point | Function = np.inf,
    ) -> None:
        keyed = sizes.items() if isinstance(sizes, Mapping) else enumerate(sizes)
        entries = [Entry(k, None, (whole_number(n, f"`sizes[{k!r}]`"),)) for k, n in keyed]
        variable_layout = VariableLayout(tuple(entries))
        columns = [
            _each(variable_layout, *item)
            for item in {"Q": Q, "c": c, "ineq": ineq, "eq": eq}.items()
        ]
        players = [
            Player(
                _cost(variable_layout, index, matrix, vector),
                entry.shape,
                ineq=_affine(variable_layout, below, f"`ineq` of {entry.who}", is_limit=True),
                eq=_affine(variable_layout, equal, f"`eq` of {entry.who}"),
                domain=Box(
                    _own(variable_layout, index, lower, "lower"),
                    _own(variable_layout, index, upper, "upper"),
                ),
            )
            for index, (entry, matrix, vector, below, equal) in enumerate(
                zip(entries, *columns, strict=True)
            )
        ]
        super().__init__(
            variable_layout.assemble(players) if players else [],
            shared_ineq=_affine(variable_layout, shared_ineq, "`shared_ineq`", is_limit=True),
            shared_eq=_affine(variable_layout, shared_eq, "`shared_eq`"),
        )


def _each(variable_layout: VariableLayout, name: str, given: Any) -> list[Any]:
    keys, given = variable_layout.keys, variable_layout.in_order(given, f"`{name}`")
    optional = name in ("ineq", "eq")
    if given is None and optional:
        given = {}
    if isinstance(given, Mapping):
        if set(given) == set(keys) or (optional and set(given) <= set(keys)):
            return [given.get(key) for key in keys]
    elif hasattr(given, "__len__") and len(given) == len(keys):
        return list(given)
    raise ValueError(f"`{name}` needs one item for each of the players {keys}.")


def _checked(
    value: Any, shapes: Sequence[tuple[int, ...]], what: str, is_limit: bool = False
) -> Any:
    array = as_floats(value, what)
    if array.shape not in shapes:
        raise ValueError(f"{what} has shape {array.shape}, but it needs shape {shapes[0]}.")
    if not is_traced(array) and not (np.isfinite(array) | (is_limit & (array == np.inf))).all():
        remedy = "Give finite numbers" + ", or inf for no limit" * is_limit
        raise ValueError(f"{what} contains NaN or infinity. {remedy}.")
    return array


def _parts(variable_layout: VariableLayout, x: Any) -> list[Array]:
    return [x[entry.key] for entry in variable_layout.entries]


def _cost(variable_layout: VariableLayout, index: int, matrix: Any, vector: Any) -> Function:
    n, span, who = (
        variable_layout.size,
        variable_layout.variable_spans[index],
        variable_layout.entries[index].who,
    )
    matrix = _checked(matrix, [(n, n)], f"`Q` of {who}")
    matrix = (matrix + matrix.T) / 2
    others = np.delete(np.arange(n), span)
    own_block, cross, rest = matrix[span, span], matrix[span][:, others], matrix[others][:, others]
    own_shape = variable_layout.entries[index].shape

    def linear(args: Any) -> Any:
        return _checked(value_of(vector, args), [(n,), own_shape], f"`c` of {who}")

    if not callable(vector):
        linear(None)

    # Written so that the gradient in the player's own variables touches only its own rows of Q.
    def cost(x: Any, args: Any) -> Array:
        parts, slope = _parts(variable_layout, x), linear(args)
        own = parts.pop(index)
        rivals = jnp.concatenate([*parts, own[:0]])
        value = own @ (own_block @ own / 2 + cross @ rivals)
        if is_traced(rest) or rest.any():
            value += rivals @ (rest @ rivals) / 2
        if slope.shape == own_shape:
            return value + slope @ own
        return value + slope[span] @ own + slope[others] @ rivals

    return of_x(cost, callable(vector))


def _affine(
    variable_layout: VariableLayout, pair: Any, what: str, is_limit: bool = False
) -> Function | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{what} must be a pair (A, b).")
    matrix = as_floats(pair[0], f"A in {what}")
    matrix = namespace(matrix).atleast_2d(matrix)
    matrix = _checked(matrix, [(len(matrix), variable_layout.size)], f"A in {what}")

    def limit(args: Any) -> Any:
        return _checked(value_of(pair[1], args), [(len(matrix),), ()], f"b in {what}", is_limit)

    if not callable(pair[1]):
        limit(None)
    return of_x(
        lambda x, args: matrix @ jnp.concatenate(_parts(variable_layout, x)) - limit(args),
        callable(pair[1]),
    )


def _own(variable_layout: VariableLayout, index: int, bound: Any, name: str) -> Any:
    def cut(value: Any) -> Any:
        return variable_layout.flatten(value, f"`{name}`")[variable_layout.variable_spans[index]]

    return (lambda args: cut(bound(args))) if callable(bound) else cut(bound)
