"""Trace one user's function, and set apart the values that it closes over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._common.arrays import float_dtype, is_numeric
from gnep_jax._jaxpr.constants import detached, numbers, with_numbers
from gnep_jax._jaxpr.forward_mode import NoForwardModeError, with_forward_mode
from gnep_jax._jaxpr.fresh_arrays import refuse_stale
from gnep_jax._jaxpr.held import with_marks
from gnep_jax._jaxpr.masks import with_masks_as_choices
from gnep_jax._jaxpr.shards import closes_over_shards
from gnep_jax._jaxpr.traced import trace
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._kkt.readings import Edit, Reading
from gnep_jax._kkt.traced_game import Captured, Program
from gnep_jax._model.leaves import Signature
from gnep_jax._model.signatures import ModelError, blame, takes_args
from gnep_jax._model.variable_layout import VariableLayout

# Larger arrays are passed at each call: as constants they slow the compiler down.
_EMBED_LIMIT = 2048


class Recorder:
    """Traces the functions of one game for one signature of `args`.

    `edits` are the functions whose closed-over values have changed, and must be put back.
    """

    def __init__(
        self, variable_layout: VariableLayout, signature: Signature, edits: dict[str, Edit]
    ) -> None:
        self.signature, self.dtype = signature, float_dtype()
        self.captured: list[Any] = []
        self.readings: dict[str, Reading] = {}
        self.args_used = False
        self._edits = edits
        self._hint = f"In this game x is {variable_layout.describe()}."
        self._args_hint = f"{self._hint} Here {signature.describe()}"

    def floats(self, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def record(
        self,
        function: Any,
        names: tuple[str, ...],
        what: str,
        inputs: Sequence[Any],
        call: Callable[..., Array],
        of_x: bool = False,
    ) -> Program:
        """Trace `call(extra, *inputs)`, where `extra` is `(args,)` if `function` takes them.

        `names` are the parameters that `function` has before `args`. In a function `of_x`,
        `stop_gradient` marks what a player takes as given.
        """
        wants_args = takes_args(function, names, what)
        if wants_args and not self.signature.is_given:
            raise ModelError(
                f"{what} takes `args`, but none was given. Pass it by keyword, as args=..., "
                "or give that parameter a default value."
            )
        self.args_used |= wants_args

        def flat(*values: Any) -> Array:
            extra = (self.signature.fill(values[len(inputs) :]),) if wants_args else ()
            return call(extra, *values[: len(inputs)])

        with blame(what, self._args_hint if wants_args else self._hint):
            traced = detached(trace(flat, *inputs, *self.signature.shapes()))
        if closes_over_shards(traced):
            raise ModelError(
                f"{what} closes over an array that differs between the devices of `shard_map`. "
                "Pass that array through `args`."
            )
        refuse_stale(traced, what)
        traced = with_masks_as_choices(traced)
        if of_x:
            traced = with_marks(traced, Compiled)
        try:
            traced = with_forward_mode(traced, len(inputs))
        except NoForwardModeError as error:
            raise ModelError(
                f"{what} uses a jax.custom_vjp function that JAX cannot differentiate twice there, "
                "and the solver needs second derivatives. Write it with jax.custom_jvp."
            ) from error.__cause__
        if what in self._edits:
            traced = with_numbers(traced, self._edits[what].undo(numbers(traced), what))
        constants = list(map(self._capture, traced.constants))
        traced = traced.edited(constants)  # one copy of a large array is enough
        kept = [self.captured[c.position] if isinstance(c, Captured) else c for c in constants]
        self.readings[what] = Reading.of(traced.reading(kept))
        return Program(traced, what)

    def constant(self, array: np.ndarray, what: str) -> np.ndarray:
        """An array of the model that needs no tracing, as it was first read."""
        if what in self._edits:
            (array,) = self._edits[what].undo([array], what)
        self.readings[what] = Reading([array])
        return array

    def real(self, value: Any, what: str) -> Array:
        """What a function returned, as an array of floats."""
        if not (is_numeric(value) or isinstance(value, bool)):
            raise ModelError(f"{what} must return a number or an array, not {value!r:.60}.")
        array = jnp.asarray(value)
        if array.dtype == bool:
            raise ModelError(
                f"{what} returns True or False. Return a number: for `a <= b`, return `a - b`."
            )
        if jnp.iscomplexobj(array):
            raise ModelError(f"{what} returns complex numbers. Return their real part.")
        return array.astype(self.dtype)

    def _capture(self, value: Any) -> Any:
        if not is_traced(value) and np.size(value) <= _EMBED_LIMIT:
            return value if isinstance(value, jax.Array) else np.asarray(value)
        for position, known in enumerate(self.captured):
            if known is value:
                return Captured(position)
        if not isinstance(value, jax.Array):
            with jax.ensure_compile_time_eval():
                value = jnp.array(value)
        self.captured.append(value)
        return Captured(len(self.captured) - 1)
