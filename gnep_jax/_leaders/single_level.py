"""An ordinary game among the leaders, in which the followers' KKT conditions are constraints.

Each leader chooses its own variables and its own copy w of the response:

    minimise  cost(x) + Σ prices × (gap × multiplier, multiplier)
    subject to its own constraints and the followers' equations.

One traced game serves every subproblem. Its parameters hold the pairs' prices, the bounds that make
a branch, and which leaders may move.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arithmetic import standard
from gnep_jax._common.namespaces import JAX, Namespace
from gnep_jax._jaxpr.traced import trace
from gnep_jax._kkt.domains import Domains
from gnep_jax._kkt.layout import Block, Layout, Outline
from gnep_jax._kkt.limits import without_infinite_limits
from gnep_jax._kkt.shapes import ByLeader, ByLeaderAndPair, ByVariable, Response, Responses
from gnep_jax._kkt.system import System
from gnep_jax._kkt.traced_game import (
    Captured,
    Parameters,
    Program,
    TracedDomain,
    TracedEntry,
    TracedGame,
)
from gnep_jax._leaders.followers import followers_game, followers_parameters
from gnep_jax._leaders.response import response_layout
from gnep_jax._linear.sparse.analysis import shapes
from gnep_jax._model.entry import Entry
from gnep_jax._model.sets import Box
from gnep_jax._model.variable_layout import VariableLayout


class Choice(NamedTuple):
    """The single-level game's variables, or bounds on them."""

    own: ByVariable  # the leaders' part of x
    responses: Responses  # a row for each leader


class Prices(NamedTuple):
    """What each leader pays for each pair."""

    product: ByLeaderAndPair
    multiplier: ByLeaderAndPair


class _Data(NamedTuple):
    """The single-level game's `args`."""

    parameters: Parameters
    prices: Prices
    is_moving: ByLeader


class _View(NamedTuple):
    """What one leader's functions read."""

    member: Array
    x: Array  # with this leader's copy of the followers' variables
    own: Array  # its line of its entry's table
    w: Response
    is_moving: Array
    prices: Prices  # its own row
    parameters: Parameters


class SingleLevel:
    """`game` is the single-level form of `source`. Each entry of leaders has an entry in it."""

    def __init__(self, source: TracedGame, parameters: Parameters) -> None:
        self.source, self.response = source, response_layout(source)
        self._variables = variables = source.layout.variable_layout
        self.leaders = variables.leaders
        self.no_prices = Prices(*np.zeros((2, self.leaders, self.response.pairs), source.dtype))
        self._data = shapes(_Data(parameters, self.no_prices, np.ones(self.leaders, bool)))
        widened = VariableLayout(
            tuple(
                Entry(entry.key, entry.count, (entry.width + self.response.size,))
                for entry in variables.leading_entries
            )
        )
        tables = [
            np.arange(span.start, span.stop).reshape(entry.members, -1)
            for entry, span in zip(widened.entries, widened.variable_spans, strict=True)
        ]
        pairs = list(zip(variables.leading_entries, tables, strict=True))
        self._own_places = np.concatenate([entry.vector(t[:, : entry.width]) for entry, t in pairs])
        self._response_places = np.concatenate([t[:, entry.width :] for entry, t in pairs])
        # A member with fewer rows than the others is padded with variables that stay at 0.
        places = np.concatenate([self._own_places, self._response_places.ravel()])
        self._order = np.full(widened.size, len(places))
        self._order[places] = np.arange(len(places))

        built = [self._entry(index, widened) for index in range(len(tables))]
        layout = Layout(widened, (*(blocks for _, blocks in built), ()), True)
        entries = tuple(entry for entry, _ in built)
        self.game = TracedGame(layout, entries, (), None, None, None, source.dtype)

        # Each leader's own constraints come first among its rows.
        rows = np.arange(layout.constraints.size)
        self.own_constraints = np.concatenate(
            [
                rows[span].reshape(run)[:, :width].ravel()
                for span, run, (_, width) in zip(
                    layout.constraints.spans[:-1],
                    layout.constraints.runs,
                    source.layout.constraints.runs,
                    strict=False,
                )
            ]
        )
        # For each row, the constraint of `source` that it states, or -1 for stationarity.
        first, stop = self.response.first_constraint, source.layout.constraints.size
        conditions = np.concatenate([np.full(self.response.f.stop, -1), np.arange(first, stop)])
        self.stated = np.empty(len(rows), np.int32)
        self.stated[self.own_constraints] = np.arange(first)
        self.stated[np.setdiff1d(rows, self.own_constraints)] = np.tile(conditions, self.leaders)

    def flat(self, xp: Namespace, choice: Choice) -> ByVariable:
        padding = np.zeros(1, self.source.dtype)
        return xp.concatenate([choice.own, choice.responses.ravel(), padding])[self._order]

    def choice(self, flat: ByVariable) -> Choice:
        return Choice(flat[self._own_places], flat[self._response_places])

    def parameters(
        self,
        xp: Namespace,
        parameters: Parameters,
        bounds: tuple[Choice, Choice],
        prices: Prices,
        is_moving: ByLeader,
    ) -> Parameters:
        """A leader who is not moving has no cost and no constraints. `bounds` must fix it."""
        args = tuple(jax.tree.leaves(_Data(parameters, prices, is_moving)))
        return Parameters(args, tuple(self.flat(xp, side) for side in bounds), None)

    def _entry(self, index: int, widened: VariableLayout) -> tuple[TracedEntry, tuple[Block, ...]]:
        source, entry = self.source.entries[index], widened.entries[index]
        program = partial(self._program, index, widened)
        constraints = [
            (own.is_inequality, program(own.what, partial(self._own_constraint, own)))
            for own in source.constraints
        ]
        if any(region.has_total for region in source.regions):
            constraints.append((False, program("A simplex", partial(self._simplex_sums, index))))
        constraints.append((False, program("The followers' conditions", self._equations)))
        blocks = tuple(
            Block("ineq" if is_inequality else "eq", Outline("array", made.shape))
            for is_inequality, made in constraints
        )
        start, shape = widened.variable_spans[index].start, (entry.members, entry.width)
        box: dict[str, Any] = {
            "lower": Captured(0, start, shape),
            "upper": Captured(1, start, shape),
        }
        cost = program(source.cost.what, partial(self._cost, source.cost))
        programs = tuple(made for _, made in constraints)
        return TracedEntry(cost, 1, programs, (TracedDomain(Box(), box, {}),)), blocks

    def _program(
        self, index: int, widened: VariableLayout, what: str, function: Callable[[_View], Array]
    ) -> Program:
        leading, dtype = self._variables.leading_entries, self.source.dtype

        def of_inputs(member: Array, parts: list[Array], data: _Data) -> Array:
            tables = [part.reshape(e.members, -1) for e, part in zip(leading, parts, strict=True)]
            own = [e.vector(table[:, : e.width]) for e, table in zip(leading, tables, strict=True)]
            place = member if leading[index].members > 1 else 0
            line, w = jnp.split(tables[index][place], [leading[index].width])
            x = jnp.concatenate([*own, w[self.response.f]])
            leader = self._variables.player_spans[index].start + place
            parameters = self.source.with_known(data.parameters)
            return function(
                _View(
                    member,
                    x,
                    line,
                    w,
                    data.is_moving[leader],
                    Prices(*(table[leader] for table in data.prices)),
                    parameters,
                )
            )

        parts = [jax.ShapeDtypeStruct(entry.full_shape, dtype) for entry in widened.entries]
        member = jax.ShapeDtypeStruct((), np.int32)
        return Program(standard(trace)(of_inputs, member, parts, self._data), what)

    def _cost(self, program: Program, view: _View) -> Array:
        limits = self.response.limits(JAX, Domains(self.source, view.parameters))
        gaps, multipliers = self.response.members(JAX, limits, view.w)
        cost = program(view.parameters, view.member, *self._variables.split(view.x))
        paid = jnp.sum((view.prices.product * gaps + view.prices.multiplier) * multipliers)
        return self._if_moving(view, cost + paid, 0)

    def _own_constraint(self, program: Program, view: _View) -> Array:
        values = program(view.parameters, view.member, *self._variables.split(view.x))
        values = without_infinite_limits(view.parameters, view.member, program, values)
        return self._if_moving(view, values, -1 if program.is_inequality else 0)

    def _simplex_sums(self, index: int, view: _View) -> Array:
        sums = Domains(self.source, view.parameters).sums(index, view.member, view.own)
        return self._if_moving(view, jnp.concatenate(sums), 0)

    def _equations(self, view: _View) -> Array:
        parameters = followers_parameters(
            self.source, view.parameters, np.zeros(view.x.shape, view.x.dtype)
        )
        values = System(followers_game(self.source), parameters).evaluate(
            view.x, view.w[self.response.y]
        )
        return self._if_moving(view, self.response.equations(JAX, values, view.w), 0)

    def _if_moving(self, view: _View, values: Array, otherwise: int) -> Array:
        return values if self.leaders == 1 else jnp.where(view.is_moving, values, otherwise)


def single_level(game: TracedGame, parameters: Parameters) -> SingleLevel:
    key = "single level", parameters.weights is None
    return game.cached(key, partial(SingleLevel, game, parameters))
