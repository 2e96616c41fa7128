"""What a solver is: a multiplier update, and perhaps a rule for the penalty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Self, cast

import numpy as np
from jax import Array

from gnep_jax._common.arrays import whole_number
from gnep_jax._common.namespaces import namespace_of
from gnep_jax._linear.abstract import AbstractLinearSolver
from gnep_jax._linear.choice import as_linear_solver
from gnep_jax._solvers.methods.penalties import either_namespace

PerPlayer = float | tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class AbstractSolver(ABC):
    """An augmented Lagrangian method. Subclass it and give `multiplier` to try a new penalty.

    The subclass gets the scaling, the stopping test, the statuses, batches, derivatives and
    storage. Its own settings must be fields of a frozen dataclass. The penalty ρ follows a
    schedule that needs no tuning, unless you give `update_penalty`.

    Args:
        finish: end with Newton's method on the constraints that bind, once it is clear which do.
        linear_solver: "auto", "dense", "aggregative", "banded", "sparse", "krylov", an
            `AbstractLinearSolver`, or a Lineax solver.
        rescue: make further attempts after a failure, and at a plateau or a saddle point.
        initial_barrier: the first 1/ρ, as a fraction of a constraint's typical effect on costs.
        barrier_shrink: 1/ρ falls to at most this fraction after a full step solves a subproblem.
        inner_reduction: a subproblem counts as solved at this fraction of its first residual.
        max_inner_steps: the most Newton steps for one subproblem.
        patience: the steps without progress after which an attempt has stalled. In a large game,
            the main method gets more.

    >>> class Exponential(gnep.AbstractSolver):
    ...     def multiplier(self, value, estimate, penalty):
    ...         return estimate * jnp.exp(penalty * estimate * value)
    >>> print(gnep.solve(gnep.problems.load("A.11").game, solver=Exponential()).flat.round(6))
    [0.75 0.25]
    """

    finish: bool = True
    linear_solver: str | AbstractLinearSolver = "auto"
    rescue: bool = True
    initial_barrier: float = 0.25
    barrier_shrink: float = 0.15
    inner_reduction: float = 0.5
    max_inner_steps: int = 8
    patience: int = 15

    # These count only with `update_penalty`. A subclass may set them, or make them fields.
    initial_penalty = cast("PerPlayer", 10.0)
    initial_multiplier = cast("PerPlayer", 1.0)
    inner_tol = cast("float | None", None)
    max_outer_steps = 100

    @abstractmethod
    def multiplier(self, value: Array, estimate: Array, penalty: Array) -> Array:
        """The penalty's derivative in g, entry by entry, for inequalities g ≤ 0.

        It must not fall as the `value` of g rises, and must equal the `estimate` λ at g = 0. The
        `penalty` ρ is in units of 1/cost, so ρλg is a pure number.
        """

    @either_namespace
    def update(self, multiplier: Array, estimate: Array) -> Array:
        """The next estimate λ, from the `multiplier` that the subproblem ended with."""
        return multiplier

    @either_namespace
    def update_penalty(self, penalty: Array, infeasibility: Array, previous: Array) -> Array:
        """The next ρ. Override it to set ρ yourself. Each subproblem is then solved fully.

        The arrays have an entry for each player, and a last one for the shared constraints. They
        hold ρ, the largest `infeasibility` of the owner's constraints, and that of the `previous`
        subproblem, which is infinite at first. ρ starts at the attribute `initial_penalty` and λ
        at `initial_multiplier`, both in the game's own units.
        """
        return penalty

    @either_namespace
    def infeasibility(self, value: Array, multiplier: Array, penalty: Array) -> Array:
        """For `update_penalty`: how far each inequality is from complementarity, |min(-g, λ)|."""
        return abs(namespace_of(value).minimum(-value, multiplier))

    def __post_init__(self) -> None:
        as_linear_solver(self.linear_solver)
        self._check_range("initial_barrier", 0)
        for name in ("barrier_shrink", "inner_reduction"):
            self._check_range(name, 0, 1)
        for name in ("max_inner_steps", "patience"):
            whole_number(getattr(self, name), f"`{name}`")
        if self._has_penalty_rule:
            for name in ("initial_penalty", "initial_multiplier", "inner_tol"):
                self._check_range(name, 0)
            whole_number(self.max_outer_steps, "`max_outer_steps`")

    def __repr__(self) -> str:
        values = {f.name: (getattr(self, f.name), f.default) for f in fields(self)}
        changed = [f"{name}={now!r}" for name, (now, default) in values.items() if now != default]
        return f"{self._name}({', '.join(changed)})"

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _has_penalty_rule(self) -> bool:
        return type(self).update_penalty is not AbstractSolver.update_penalty

    @property
    def _may_be_predicted(self) -> bool:
        """Whether predictor-corrector steps may go first. A user's own method is run as it is."""
        is_own = (
            not hasattr(self.multiplier, "form") or type(self).update is not AbstractSolver.update
        )
        return self.finish and not is_own and not self._has_penalty_rule

    def _for_game(self, variables: int, players: int) -> Self:
        """This solver, with the settings filled in that depend on the size of the game."""
        return self

    def _by_owner(self, name: str, players: int) -> np.ndarray:
        """A setting for each player, and their mean for the common constraints."""
        value: PerPlayer = getattr(self, name)
        if np.size(value) not in (1, players):
            raise ValueError(
                f"`{name}` has {np.size(value)} values. Give one, or one for each of the "
                f"{players} players."
            )
        values = np.broadcast_to(value, players)
        return np.append(values, values.mean())

    def _check_range(self, name: str, above: float, below: float = np.inf) -> None:
        value = getattr(self, name)
        if value is None:
            return
        array = np.asarray(value)
        if array.dtype.kind not in "iuf" or not np.all((array > above) & (array < below)):
            limits = f"above {above:g}" + (f" and below {below:g}" if below < np.inf else "")
            raise ValueError(f"`{name}` must be {limits}, not {value!r}.")
        plain = tuple(map(float, array.ravel())) if array.ndim else float(array)
        if name in self.__dataclass_fields__:
            object.__setattr__(self, name, plain)
