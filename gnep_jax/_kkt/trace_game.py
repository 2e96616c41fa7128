"""Trace a game's objectives and constraints into a `TracedGame`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.caller import warn
from gnep_jax._jaxpr.held import held
from gnep_jax._jaxpr.overruns import find_overrun
from gnep_jax._kkt.layout import SCALAR, Block, Layout, Outline
from gnep_jax._kkt.recorder import Recorder
from gnep_jax._kkt.trace_domain import trace_domain
from gnep_jax._kkt.trace_stages import with_stages
from gnep_jax._kkt.traced_game import Program, TracedEntry, TracedGame
from gnep_jax._model.entry import Entry
from gnep_jax._model.game import Aggregate, Game, Stages
from gnep_jax._model.players import Complementarity, Participant
from gnep_jax._model.signatures import ModelError, takes_args


def trace_game(game: Game, recorder: Recorder, variational: bool) -> TracedGame:
    return with_stages(_GameTracer(game, recorder).traced_game(variational), game, recorder)


class _GameTracer:
    def __init__(self, game: Game, recorder: Recorder) -> None:
        self.game, self.variable_layout, self.recorder = game, game._variable_layout, recorder
        self.inputs = [jax.ShapeDtypeStruct((), np.int32)]
        self.inputs += [recorder.floats(entry.full_shape) for entry in self.variable_layout.entries]
        self.aggregate: Program | None = None

    def traced_game(self, variational: bool) -> TracedGame:
        structure, recorder = self.game._structure, self.recorder
        needs_args = isinstance(structure, Stages) and takes_args(structure.rollout, ("x",), "")
        if needs_args and not recorder.signature.is_given:
            raise ModelError(
                "An agent's function, or `shared_ineq`, takes `args`, but none was given. Pass "
                "them as args=..., or give that parameter a default value."
            )
        if isinstance(structure, Aggregate):
            self._trace_aggregate(structure)
        shared = self._constraints(self.game, ("shared_ineq", "shared_eq"), None)
        common, copied = (shared, []) if variational else ([], shared)
        entries, blocks = [], []
        for index, player in enumerate(self.game._players):
            own = self._constraints(player, ("ineq", "eq"), index)
            own += [] if self.variable_layout.entries[index].is_leader else copied
            entries.append(self._entry(index, player, tuple(program for _, program in own)))
            simplex = _simplex_blocks(self.variable_layout.entries[index], entries[-1])
            blocks.append((*(block for block, _ in own), *simplex))
        if recorder.signature.is_given and not recorder.args_used:
            raise ModelError(
                "`args` was given, but no function of the game takes it. Add a required "
                "parameter, as in `lambda x, args: ...`; one with a default never receives it."
            )
        layout = Layout(
            self.variable_layout, (*blocks, tuple(block for block, _ in common)), variational
        )
        stages = rollout = None
        if isinstance(structure, Stages):
            flatten = partial(self.variable_layout.flatten, what="The rollout")
            stages = structure.variables
            rollout = self._of_x(structure.rollout, "The rollout", None, flatten)
        programs = tuple(program for _, program in common)
        return TracedGame(
            layout, tuple(entries), programs, self.aggregate, stages, rollout, recorder.dtype
        )

    def _of_x(
        self,
        function: Any,
        what: str,
        index: int | None,
        convert: Callable[..., Array],
        with_own: bool = False,
    ) -> Program:
        """Trace a function of entry `index`, or a shared one, in the form that users write it.

        `convert` takes its result and, `with_own`, the entry's variables.
        """
        entries = self.variable_layout.entries
        grouped = index is not None and entries[index].count is not None
        names: tuple[str, ...] = ("x",)
        if self.aggregate is not None:
            names = ("total",) if index is None else ("own", "total")

        def call(extra: tuple[Any, ...], member: Array, *values: Array) -> Array:
            given: tuple[Any, ...]
            if self.aggregate is None:
                given = (self.variable_layout.present(values),)
            else:
                like = getattr(self.game._structure, "like", None)
                given = (values[-1] if like is None else like.named(values[-1]),)
                if index is not None:
                    own = values[index][member] if grouped else values[index]
                    given = (entries[index].named(own), *given)
            result = function(*(member,) * grouped, *given, *extra)
            return (
                convert(result, values[index])
                if with_own and index is not None
                else convert(result)
            )

        names = ("i",) * grouped + names
        program = self.recorder.record(function, names, what, self.inputs, call, of_x=True)
        count = 1 if index is None else entries[index].members
        # Not an error: `args` may hold a mask that discards what the last members read.
        if grouped and (overrun := find_overrun(program.function, np.arange(count))):
            warn(
                f"{what} indexes an array of length {overrun.length} by the member, and member "
                f"{overrun.at} of {count} is past its end, where JAX reads the last item. Give "
                "one for each member."
            )
        return program

    def _trace_aggregate(self, aggregate: Aggregate) -> None:
        what = "The aggregate"
        real = partial(self.recorder.real, what=what)
        self.aggregate = self._of_x(aggregate.total, what, None, real)
        self.inputs.append(self.recorder.floats(self.aggregate.shape))

    def _constraints(
        self, owner: Any, names: tuple[str, str], index: int | None
    ) -> list[tuple[Block, Program]]:
        whose = "the game" if index is None else self.variable_layout.entries[index].who
        return [
            self._constraint(getattr(owner, name), name, f"The `{name}` of {whose}", index)
            for name in names
            if getattr(owner, name, None) is not None
        ]

    def _constraint(
        self, function: Any, name: str, what: str, index: int | None
    ) -> tuple[Block, Program]:
        outlines = []

        def ravel(value: Any) -> Array:
            if value is None:
                raise ModelError(f"{what} returns None. Is a `return` missing?")
            outline, leaves = Outline.of(value)
            outlines.append(outline)
            parts = [self.recorder.real(leaf, what).ravel() for leaf in leaves]
            return jnp.concatenate(parts) if parts else jnp.zeros(0, self.recorder.dtype)

        program = self._of_x(function, what, index, ravel)
        program = dataclasses.replace(program, is_inequality=name.endswith("ineq"))
        return Block(name, outlines[0]), program

    def _entry(
        self, index: int, player: Participant, constraints: tuple[Program, ...]
    ) -> TracedEntry:
        entry = self.variable_layout.entries[index]
        if isinstance(player, Complementarity):
            sign, cost = 1, self._condition(index, player.function)
        else:
            sign = -1 if player.maximize else 1
            cost = self._cost(index, player.objective, player.maximize)
        pairs = zip(entry.pieces, self.game._domains[index], strict=True)
        domains = tuple(trace_domain(self.recorder, piece, domain) for piece, domain in pairs)
        return TracedEntry(cost, sign, constraints, domains)

    def _cost(self, index: int, objective: Any, maximize: bool) -> Program:
        what = f"The objective of {self.variable_layout.entries[index].who}"

        def cost(value: Any) -> Array:
            if isinstance(value, tuple | list | dict) or np.size(value) != 1:
                got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
                raise ModelError(f"{what} must return a scalar, not {got}. Sum it to one number.")
            scalar = self.recorder.real(value, what).reshape(())
            return -scalar if maximize else scalar

        return self._of_x(objective, what, index, cost)

    def _condition(self, index: int, function: Any) -> Program:
        """F(x) · (move - z) with F and z held: it is 0 at `x`, and its gradient is F."""
        entry = self.variable_layout.entries[index]
        what, names = f"The function of {entry.who}", [name for name, _ in entry.blocks]

        def flat(piece: Entry, value: Any) -> Array:
            if isinstance(value, tuple | list):
                value = jnp.asarray(value)
            array = self.recorder.real(value, what)
            if array.shape != piece.shape and not array.size == piece.size == 1:
                where = "" if piece.block is None else f" for block {piece.block!r}"
                raise ModelError(
                    f"{what} returns shape {array.shape}{where}, but the variables have shape "
                    f"{piece.shape}. Return one value for each variable, or correct `shape`."
                )
            return array.ravel()

        def gap(value: Any, own: Array) -> Array:
            if names and not (isinstance(value, Mapping) and set(value) == set(names)):
                got = f"the keys {list(value)}" if isinstance(value, Mapping) else "no dict"
                raise ModelError(f"{what} returns {got}. Return a dict of its blocks, {names}.")
            values = [value[name] for name in names] or [value]
            field = jnp.concatenate(list(map(flat, entry.pieces, values)))
            return jnp.sum(held(field) * (own - held(own)).ravel())

        return self._of_x(function, what, index, gap, with_own=True)


def _simplex_blocks(entry: Entry, traced: TracedEntry) -> list[Block]:
    """The sum over a simplex is a constraint. With blocks, each sum has its block's name."""
    pairs = zip(entry.pieces, traced.regions, strict=True)
    sums = {piece.block: 0.0 for piece, region in pairs if region.has_total}
    outline = Outline.of(sums)[0] if entry.blocks else SCALAR
    return [Block("simplex", outline)] if sums else []
