"""The result of a solve, or of a batch of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._backends.xla import on_default_device
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.layout import Layout
from gnep_jax._model.aliases import ByPlayer
from gnep_jax._results import archive
from gnep_jax._results.labels import Labels
from gnep_jax._results.message import message
from gnep_jax._results.records import History, Multipliers, Residuals, Stats, multipliers_from
from gnep_jax._results.report import as_html, as_text
from gnep_jax._results.table import to_dataframe
from gnep_jax._results.writing import encode
from gnep_jax._solvers.status import Status


class Tally(IntEnum):
    """The columns of a solution's integer record."""

    STATUS = 0
    # A constraint; their number plus a player; that and the number of players plus a variable;
    # -2 less a player with a kink or an empty domain; or -1.
    CULPRIT = 1
    MAIN_STEPS = 2
    FINISH_STEPS = 3
    RESCUE_STEPS = 4
    OUTER_STEPS = 5
    EVALUATIONS = 6
    RESTARTS = 7
    PHASE = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A point with its multipliers, and how the solve ended. It is a pytree.

    From `multistart` or `sweep` every array has a leading batch axis, and `sols[i]` is one
    solution. Pass a solution as `x0` for a warm start.

    Attributes:
        flat: all variables in one vector: players in order, each raveled.
        history: a `History` if the solve had `history=True`, else None.

    >>> sol = gnep.solve(gnep.problems.load("A.11").game)
    >>> print(sol.converged, sol.flat.round(6), sol.multipliers.shared_ineq.round(6))
    True [0.75 0.25] 0.5
    """

    flat: Any
    _multipliers: Any  # the multipliers, in the layout's order
    _normal: Any  # the multipliers of boxes and projections
    _objectives: Any
    _figures: Any  # the three residuals and the largest penalty
    _tally: Any
    _weights: Any
    history: History | None
    _layout: Layout = field(metadata={"static": True})

    _extra_columns: ClassVar[tuple[str, ...]] = ()  # the fields that a subclass adds
    # Not a field: as static data it would compile anew for each table, and could not be sliced.
    _labels: ClassVar[Labels | None] = None
    # The same in NumPy arrays, if the fields are made from those when they are first read.
    _host: ClassVar[Solution | None] = None

    @property
    def x(self) -> ByPlayer:
        """The variables by player: a tuple, or a dict if the players have names."""
        return self._cut(lambda sol: sol._layout.variable_layout.unflatten(sol.flat))

    @property
    def objectives(self) -> ByPlayer:
        """Each player's objective, in the structure of `x`. A complementarity has 0."""
        return self._cut(lambda sol: sol._layout.variable_layout.by_player(sol._objectives))

    @property
    def multipliers(self) -> Multipliers:
        """The shadow prices of the constraints and domains, as `Multipliers`."""
        return self._cut(lambda sol: multipliers_from(sol._layout, sol._multipliers, sol._normal))

    @property
    def residuals(self) -> Residuals:
        """The relative errors in the KKT conditions, as `Residuals`."""
        return Residuals(*(_column(self._nearest._figures, k) for k in range(3)))

    @property
    def converged(self) -> Any:
        """Whether the status is `CONVERGED`. `verify` tests for an equilibrium."""
        return _column(self._nearest._tally, Tally.STATUS) == int(Status.CONVERGED)

    @property
    def status(self) -> Any:
        """A `Status`; in a batch or under `jit`, an array of its integer values."""
        code = _column(self._nearest._tally, Tally.STATUS)
        return code if is_traced(code) or code.ndim else Status(int(code))

    @property
    def stats(self) -> Stats:
        """The work done, as `Stats`."""
        main, finish, rescue, outer, evaluations, restarts, phase = (
            _column(self._nearest._tally, k) for k in range(Tally.MAIN_STEPS, len(Tally))
        )
        penalty = _column(self._nearest._figures, 3)
        steps = main + finish + rescue
        return Stats(steps, main, finish, rescue, outer, evaluations, restarts, penalty, phase)

    @property
    def message(self) -> str:
        """The cause and the remedy; for a batch, a count of each status."""
        if is_traced(self._tally):
            raise TypeError("`message` is text. Read it outside jit, or use `status` inside.")
        if self._batch_shape:
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            return ", ".join(f"{n} {Status(code)}" for code, n in zip(codes, counts, strict=True))
        text = message(self._layout, self.status, int(self._culprit), np.asarray(self.flat))
        return text + self._empty_inputs()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of this solution or batch to one `.npz` file, which `gnep.load` reads.

        The name is used as given. A file already there is replaced only by a complete one.

        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gnep.solve(gnep.problems.load("A.11").game).save(f"{folder}/sol.npz")
        ...     print(np.load(f"{folder}/sol.npz")["x"].round(6))
        [0.75 0.25]
        """
        archive.write(path, *encode(self._on_host("save")))

    def to_dataframe(self, *, inputs: bool = False) -> Any:
        """A pandas DataFrame with a row for each solution and a column for each variable.

        Columns carry the players' names. The objectives, multipliers, status, residuals and steps
        follow. After a sweep over a DataFrame, its index and label columns are kept. A solve that
        did not converge has NaN for its variables, objectives and multipliers.

        Args:
            inputs: also give the numbers that `sweep` ran over, before the results.

        >>> game = gnep.Game({"firm": gnep.Player(lambda x, a: (x["firm"] - a) ** 2)})
        >>> table = gnep.sweep(game, np.array([1.0, 2.0])).to_dataframe(inputs=True)
        >>> print(table[["args", "firm", "status"]])
           args  firm     status
        0   1.0   1.0  converged
        1   2.0   2.0  converged
        """
        return to_dataframe(self._on_host("to_dataframe"), inputs)

    def __len__(self) -> int:
        if not self._batch_shape:
            raise TypeError("This is a single solution. Only a batch has a length and items.")
        return self._batch_shape[0]

    def __bool__(self) -> bool:
        return not self._batch_shape or len(self) > 0

    def __getitem__(self, index: Any) -> Self:
        """One solution of a batch, or a smaller batch for a slice, mask or index array."""
        if isinstance(index, str):
            raise TypeError(f"A player's variables are in `x`: write sol.x[{index!r}].")
        size = len(self)
        if isinstance(index, tuple) and len(index) > len(self._batch_shape):
            raise IndexError(f"This batch has shape {self._batch_shape}; use fewer indices.")
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"Index {index} is out of range for a batch of {size} solutions.")
        index = np.asarray(index) if isinstance(index, list) else index
        picked = jax.tree.map(lambda leaf: leaf[index], self)
        if self._labels is None or is_traced(index):
            return picked
        # One solution is taken without a range as long as the batch, so that iterating is quick.
        is_one = isinstance(index, int | np.integer)
        cases = np.asarray(index if is_one else np.arange(size)[index])
        return picked._labelled(self._labels.take(cases.ravel()) if cases.ndim < 2 else None)

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.flat, jax.Array | np.ndarray):
            return f"Solution(flat={self.flat!r})"
        return as_text(self._on_host("__repr__"))

    def _repr_html_(self) -> str:
        return as_html(self._on_host("_repr_html_"))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.flat.shape[:-1]

    @property
    def _culprit(self) -> Any:
        return _column(self._nearest._tally, Tally.CULPRIT)

    @property
    def _nearest(self) -> Solution:
        return self if self._host is None else self._host

    def _cut(self, cut: Callable[[Solution], Any]) -> Any:
        """On the host, cutting an array compiles nothing and is far quicker."""
        return cut(self) if self._host is None else _to_device(cut(self._host))

    @classmethod
    def _of_arrays(cls, arrays: Iterable[Any], layout: Layout) -> Self:
        """From the fields up to `_weights`, in half the time of a frozen class's constructor."""
        solution = object.__new__(cls)
        vars(solution).update(zip(_ARRAYS, arrays, strict=True), history=None, _layout=layout)
        return solution

    def _on_device(self) -> Self:
        """This solution of NumPy arrays as one of JAX arrays, each made only if it is read."""
        if jax.default_device.value is not None:
            return jax.device_put(self)
        twin = object.__new__(type(self))
        vars(twin).update(_host=self, _layout=self._layout)
        return twin

    def _in_numpy(self) -> Solution:
        """As `jax.device_get`, without making JAX arrays that no one has asked for."""
        return jax.device_get(self) if self._host is None else self._host

    def _on_host(self, method: str) -> Self:
        if is_traced(self):
            raise TypeError(f"`{method}` needs values. Call it outside jit, vmap and grad.")
        return jax.tree.map(np.asarray, self)._labelled(self._labels)

    def _labelled(self, labels: Labels | None) -> Self:
        """This new solution, given the labels of the table that it is from."""
        if labels is not None:
            object.__setattr__(self, "_labels", labels)
        return self

    def _empty_inputs(self) -> str:
        if self.status != Status.NON_FINITE or self._labels is None:
            return ""
        names = [repr(name) for name, values in self._labels.inputs if np.isnan(values).any()]
        return f" There is NaN, or an empty cell, in {', '.join(names)}." * bool(names)


class _FromHost:
    """Fills in a field that `Solution._on_device` left out."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, solution: Solution | None, owner: type) -> Any:
        if solution is None:
            return self
        value = getattr(solution._host, self._name)
        is_array = isinstance(value, np.ndarray)
        value = on_default_device(value) if is_array else jax.tree.map(on_default_device, value)
        return vars(solution).setdefault(self._name, value)


_ARRAYS = [_field.name for _field in fields(Solution)[:-2]]
for _field in fields(Solution):
    setattr(Solution, _field.name, _FromHost(_field.name))


def checked_solution(value: Any, what: str) -> Solution:
    if not isinstance(value, Solution):
        got = "an array" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise TypeError(f"{what} must be a Solution, as `solve` and `sweep` return, not {got}.")
    return value


def _to_device(value: Any) -> Any:
    """Unlike `jax.tree.map`, this keeps names in the order written."""
    if isinstance(value, dict):
        return {name: _to_device(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(_to_device, value))
    return None if value is None else on_default_device(value)


def _column(table: Any, index: int) -> Any:
    # Slicing on the host is far quicker than dispatching, and compiles nothing.
    if is_traced(table):
        return jnp.take(table, int(index), axis=-1)
    return np.asarray(table)[..., index][()]
