"""The KKT system of a game, over one flat vector of variables and one of multipliers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.namespaces import JAX, Namespace
from gnep_jax._jaxpr import member as by_member
from gnep_jax._jaxpr.held import at_two_points, holds
from gnep_jax._jaxpr.traced import trace
from gnep_jax._jaxpr.walk import widest
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.limits import without_infinite_limits
from gnep_jax._kkt.memory import BUDGET, map_in_budget
from gnep_jax._kkt.traced_game import Parameters, Program, TracedGame
from gnep_jax._model.signatures import blame


class Values(NamedTuple):
    gradient: Array  # each player's Lagrangian, differentiated in its own variables
    constraints: Array
    costs: Array


class System:
    """What solvers see of a game. Build it inside the traced function that uses it.

    `total`, where it appears, stands in for an aggregative game's total. With it held still the
    Jacobian is block diagonal, and the derivatives in it are the low-rank rest.
    """

    def __init__(
        self,
        traced_game: TracedGame,
        parameters: Parameters,
        as_written: bool = False,
        xp: Namespace = JAX,
    ) -> None:
        """`as_written` leaves a constraint with an infinite limit at -inf."""
        self._limited = (lambda *given: given[-1]) if as_written else without_infinite_limits
        self.traced_game, self.parameters = traced_game, parameters
        self.layout = traced_game.layout
        self.variable_layout = traced_game.layout.variable_layout
        self.dtype = traced_game.dtype
        self.n, self.m = self.variable_layout.size, self.layout.constraints.size
        self.xp, self.eps = xp, float(np.finfo(self.dtype).eps)
        self._is_frozen = False
        self.domains = self._domains()
        weights = parameters.weights
        # Rosen: a player with weight r pays 1/r of a common multiplier.
        self.share = 1 if weights is None else self.layout.variables.spread(1 / weights)

    def call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """`function(system, *inputs)`, which is written in JAX, whatever `xp` is."""
        return function(self, *inputs)

    def holds(self, program: Program) -> bool:
        """Whether a function takes some value as given. A complementarity's always does."""
        return self.traced_game.cached(("holds", program), lambda: holds(program.function))

    @property
    def has_takers(self) -> bool:
        """Whether a player's own block of the Jacobian may be other than its Hessian."""
        pairs = zip(self.variable_layout.entries, self.traced_game.entries, strict=True)
        costs = [traced.cost for entry, traced in pairs if not entry.is_complementarity]
        return self.holds_in_constraints or any(map(self.holds, costs))

    @property
    def holds_in_constraints(self) -> bool:
        """Whether a multiplier's force may be other than its constraint's gradient."""
        game = self.traced_game
        private = (program for entry in game.entries for program in entry.constraints)
        return any(p and self.holds(p) for p in (*private, *game.common, game.aggregate))

    def as_players_see_it(self) -> System:
        """This system, but what is taken as given has no derivative of any order."""
        twin = copy.copy(self)
        twin._is_frozen = True
        return twin

    def evaluate(self, x: Array, y: Array, total: Array | None = None) -> Values:
        parts = self.variable_layout.split(x)
        offset = None if total is None else total - self.total(parts)
        entries = [self._entry(index, parts, offset, y) for index in range(len(parts))]
        gradient, g, costs = (jnp.concatenate(column) for column in zip(*entries, strict=True))
        if self.traced_game.common:
            with blame("The derivative of the shared constraints"):
                common, pull_back = jax.vjp(lambda v: self.common_constraints(v, offset, x), x)
                gradient += self.share * pull_back(y[self.layout.common])[0]
            g = jnp.concatenate([g, common])
        return Values(gradient, g, costs)

    def objectives(self, costs: Array) -> Array:
        """Costs in the users' own signs: payoffs for those who maximise."""
        signs = np.array([entry.sign for entry in self.traced_game.entries], self.dtype)
        return costs * np.repeat(signs, [entry.members for entry in self.variable_layout.entries])

    def starting_point(self, x: Array) -> Array:
        """`x` inside its sets. In a trajectory game, 0 stands for the rollout of zero controls."""
        if self.traced_game.rollout is not None:
            x = self.xp.when((x == 0).all(), partial(self._rollout, x), x)
        return self.domains.keep(x)

    def discount(self) -> Array:
        program = self.traced_game.discount
        return jnp.asarray(1 if program is None else program(self.parameters), self.dtype)

    def discounted(self, costs: Array) -> Array:
        """A cost for each variable, in the present value of that variable's stage."""
        stages = self.traced_game.stages
        if stages is None or self.traced_game.discount is None:
            return costs
        stage = np.empty(self.n, self.dtype)
        stage[stages] = np.arange(len(stages))[:, None]
        return costs * self.call(System.discount) ** stage

    def total(self, parts: Sequence[Array]) -> Array:
        assert self.traced_game.aggregate is not None
        return self.traced_game.aggregate(self.parameters, np.int32(0), *parts)

    def common_constraints(
        self, x: Array, offset: Array | None = None, anchor: Array | None = None
    ) -> Array:
        """What they take as given is read at `anchor`, which by default moves with `x`."""
        first, programs = np.int32(0), self.traced_game.common
        moved = still = self.variable_layout.split(x)
        if anchor is not None and self.holds_in_constraints:
            still = self.variable_layout.split(anchor)
        moved, still = self.with_total(first, moved, still, offset)
        limited = partial(self._limited, self.parameters, first)
        return self._join([limited(p, self.run(p, first, moved, still)) for p in programs])

    def deviate(
        self,
        index: int,
        member: Array,
        own: Array,
        parts: Sequence[Array],
        offset: Array | None = None,
        extra: Sequence[Program] = (),
        anchor: Array | None = None,
    ) -> tuple[Array, Array]:
        """The cost and constraints of one member of entry `index` if it alone moves to `own`.

        `own` is a line of the entry's table. What the member takes as given is read at `parts`,
        or with the member at `anchor`. The values of the `extra` programs follow its own.
        """
        traced, moved = self.traced_game.entries[index], self._placed(index, member, own, parts)
        programs = (traced.cost, *traced.constraints, *extra, self.traced_game.aggregate)
        if not any(program and self.holds(program) for program in programs):
            still = moved
        elif anchor is None:
            still = [part.base if isinstance(part, by_member.Departed) else part for part in parts]
        else:
            still = self._placed(index, member, anchor, parts)
        moved, still = self.with_total(member, moved, still, offset)

        def run(program: Program) -> Array:
            values = self.run(program, member, moved, still)
            return self._limited(self.parameters, member, program, values)

        g = [*map(run, traced.constraints), *self.domains.sums(index, member, own)]
        return run(traced.cost), self._join([*g, *map(run, extra)])

    def run(
        self, program: Program, member: Any, moved: Sequence[Any], still: Sequence[Any]
    ) -> Array:
        """A function at `moved`, with what it takes as given read at `still`."""
        function, inputs = program.reading(self.parameters), [member, *moved, *self.parameters.args]
        if self.holds(program):
            still = jax.lax.stop_gradient(still) if self._is_frozen else still
            inputs = [*function.constants, *inputs, *still]
            split = partial(at_two_points, program.function, slice(1, 1 + len(moved)))
            function = self.traced_game.cached(("at two points", program), split)
        if any(isinstance(value, by_member.Patched) for value in moved):
            return by_member.evaluate(function, inputs, member)[0]
        return function(*inputs)[0]

    def with_total(
        self, member: Any, moved: list[Any], still: list[Any], offset: Array | None = None
    ) -> tuple[list[Any], list[Any]]:
        """Both points, each with an aggregative game's total as its last item."""
        if (aggregate := self.traced_game.aggregate) is None:
            return moved, still

        def extended(point: list[Any]) -> list[Any]:
            total = self.run(aggregate, member, point, still)
            return [*point, total + (0 if offset is None else offset)]

        first = extended(moved)
        return first, first if still is moved else extended(still)

    def _domains(self) -> Domains:
        return Domains(self.traced_game, self.parameters)

    def _rollout(self, x: Array) -> Array:
        assert self.traced_game.rollout is not None
        return self.traced_game.rollout(
            self.parameters, np.int32(0), *self.variable_layout.split(x)
        )

    def _placed(self, index: int, member: Array, own: Array, parts: Sequence[Array]) -> list[Any]:
        entry, placed = self.variable_layout.entries[index], list[Any](parts)
        if entry.members == 1:
            placed[index] = own.reshape(entry.full_shape)
        elif entry.sizes:
            owner, place = np.nonzero(entry.is_real)
            mixed = jnp.where(owner == member, own[place], parts[index].ravel())
            placed[index] = mixed.reshape(entry.full_shape)
        else:
            placed[index] = by_member.Patched(parts[index], own.reshape(1, *entry.shape))
        return placed

    def over_members(
        self, index: int, name: str, function: Callable[..., Any], *vectors: Array
    ) -> Any:
        """Stack `function(member, *pieces)` over an entry, each vector cut into one piece each.

        A vector over variables must come from `Entry.table`, which pads members that are short.
        `name` identifies `function`, to remember how much memory it takes.
        """
        count = self.variable_layout.entries[index].members
        if count == 1:
            return jax.tree.map(
                lambda leaf: leaf[None], function(np.int32(0), *(v.ravel() for v in vectors))
            )
        tables = [vector.reshape(count, vector.size // count) for vector in vectors]
        items = (jnp.arange(count, dtype=np.int32), *tables)

        def measure() -> int:
            if count * self.n <= BUDGET // 64:
                return 1
            return widest(trace(jax.vmap(function), *items)) // count

        each = self.traced_game.cached(("member size", name, index), measure)
        return map_in_budget(lambda item: function(*item), items, count, each)

    def _entry(
        self, index: int, parts: Sequence[Array], offset: Array | None, y: Array
    ) -> tuple[Array, Array, Array]:
        def stationarity(member: Array, own: Array, y: Array) -> tuple[Array, Array, Array]:
            (cost, g), pull_back = jax.vjp(
                lambda own: self.deviate(index, member, own, parts, offset), own
            )
            return pull_back((np.ones((), self.dtype), y))[0], g, cost

        entry = self.variable_layout.entries[index]
        with blame(f"The derivative of the functions of {entry.who}"):
            own = entry.table(parts[index].ravel()) if entry.sizes else parts[index].ravel()
            gradient, g, costs = self.over_members(
                index, "gradient", stationarity, own, y[self.layout.constraints.spans[index]]
            )
        return entry.vector(gradient), g.ravel(), costs

    def _join(self, g: Sequence[Array]) -> Array:
        return jnp.concatenate(g) if g else jnp.zeros(0, self.dtype)
