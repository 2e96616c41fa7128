"""A JAX function that runs in NumPy at first, and is compiled once that pays."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from gnep_jax._backends import choice, process
from gnep_jax._backends.numpy.program import NotWorthItError, Program
from gnep_jax._backends.xla import Jitted
from gnep_jax._common.arithmetic import standard
from gnep_jax._common.progress import waiting
from gnep_jax._jaxpr.shards import on_each_shard
from gnep_jax._jaxpr.traced import trace_with_results
from gnep_jax._jaxpr.transformations import is_eager

Function = Callable[..., Any]

# A search on arrays this large, all together, would outlast its compiling.
_MOST_NUMBERS = 2**23


class Outermost:
    """A function that is called outside any transformation. The results may be NumPy arrays.

    If it `interprets`, its first calls run in NumPy, for as long as that is quicker than compiling.
    """

    def __init__(
        self, function: Function, interprets: bool = True, most_numbers: float = _MOST_NUMBERS
    ) -> None:
        # The inner `jit` lets both ways of running it share one trace.
        self._function = standard(jax.jit(standard(function)))
        self._jitted = Jitted(self._function)
        self._interprets, self._most_numbers = interprets and choice.interprets, most_numbers
        self._programs: dict[Any, tuple[Program, Any]] = {}

    def __call__(self, *inputs: Any) -> Any:
        process.refuse_if_forked()
        with waiting() as is_shown:
            if self._interprets:
                with suppress(NotWorthItError):
                    return self._interpret(inputs)
                self._stop_interpreting()
            result = self._jitted(*inputs)
            return jax.block_until_ready(result) if is_shown else result

    def expect(self, calls: int) -> None:
        """Compile at the next call if so many more, each like the last, would cost more."""
        if not all(program.can_run(calls) for program, _ in list(self._programs.values())):
            self._stop_interpreting()

    def _stop_interpreting(self) -> None:
        self._interprets, self._programs = False, {}

    def _interpret(self, inputs: Any) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        kinds = tuple(map(jax.typeof, leaves))
        if (found := self._programs.get((structure, kinds))) is None:
            traced, results = trace_with_results(self._function, *inputs)
            if (made := choice.interpreter(traced, most_numbers=self._most_numbers)) is None:
                raise NotWorthItError
            found = self._programs[structure, kinds] = made, jax.tree.structure(results)
        program, structure = found
        values = (np.asarray(leaf, kind.dtype) for leaf, kind in zip(leaves, kinds, strict=True))
        return structure.unflatten(map(np.array, program(*values)))


class Compiled:
    """`jax.jit` under `standard` arithmetic, or `Outermost` outside any transformation."""

    def __init__(
        self, function: Function, interprets: bool = True, most_numbers: float = _MOST_NUMBERS
    ) -> None:
        self._nested = on_each_shard(jax.jit(standard(function)))
        self._outermost = Outermost(function, interprets, most_numbers)
        self.expect = self._outermost.expect

    def __call__(self, *inputs: Any) -> Any:
        if not is_eager(inputs):
            return self._nested(*inputs)
        return jax.device_put(self._outermost(*inputs))
