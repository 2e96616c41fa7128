"""Choose how a traced function is run: in NumPy, as one kernel, or by plain `jax.jit`."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gnep_jax._common import process, xla
from gnep_jax._common.arithmetic import standard
from gnep_jax._common.interpreter.program import NotWorthItError, Program
from gnep_jax._common.progress import waiting

Function = Callable[..., Any]

# A search on arrays this large, all together, would outlast its compiling.
_MOST_NUMBERS = 2**23
_REFUSALS = ("UNIMPLEMENTED", "INVALID_ARGUMENT", "INTERNAL")

_log = logging.getLogger("gnep_jax")


class Outermost:
    """A function that is called outside any transformation, run in the quickest way.

    Its first calls, `interpreted` at most, run in NumPy while that is quicker than compiling.
    Then it is compiled, with options that JAX allows only out here. `fuse` is tried first. The
    results may be NumPy arrays.
    """

    def __init__(
        self,
        function: Function,
        fuse: Function | None = None,
        interpreted: float = math.inf,
        most_numbers: float = _MOST_NUMBERS,
    ) -> None:
        # The inner `jit` lets every way of running it share one trace.
        self._function, self._fuse = standard(jax.jit(standard(function))), fuse
        self._calls_left = interpreted if xla.is_tuned() else 0
        self._most_numbers = most_numbers
        self._programs: dict[Any, tuple[Program, Any]] = {}
        self._choices: list[Function] = []
        self._proven = False

    def __call__(self, *inputs: Any) -> Any:
        with waiting() as is_shown:
            if (result := self.interpreted(*inputs)) is not None:
                return result
            result = self._choices[0](*inputs) if self._proven else self._compile(inputs)
            return jax.block_until_ready(result) if is_shown else result

    def interpreted(self, *inputs: Any) -> Any:
        """The results, or None once it is time to compile."""
        process.refuse_if_forked()
        if self._calls_left > 0:
            try:
                return self._interpret(inputs)
            except NotWorthItError:
                self.stop_interpreting()
        return None

    def expect(self, calls: int) -> None:
        """Compile at the next call if so many more, each like the last, would cost more."""
        if not all(program.can_run(calls) for program, _ in self._programs.values()):
            self.stop_interpreting()

    def stop_interpreting(self) -> None:
        self._calls_left = 0

    def _interpret(self, inputs: Any) -> Any:
        self._calls_left -= 1
        leaves, structure = jax.tree.flatten(inputs)
        kinds = tuple(map(jax.typeof, leaves))
        if (structure, kinds) not in self._programs:
            closed, results = jax.make_jaxpr(self._function, return_shape=True)(*inputs)
            program = Program(closed, most_numbers=self._most_numbers)
            self._programs[structure, kinds] = program, jax.tree.structure(results)
        program, structure = self._programs[structure, kinds]
        values = (np.asarray(leaf, kind.dtype) for leaf, kind in zip(leaves, kinds, strict=True))
        return structure.unflatten(map(np.array, program(*values)))

    def _compile(self, inputs: Any) -> Any:
        process.make_room_to_compile()
        function, choices = self._function, self._choices
        if not choices:
            choices = [] if self._fuse is None else [self._fuse(function)]
            if options := xla.quick_options():
                choices.append(jax.jit(function, compiler_options=options))
            self._choices = choices = [*choices, jax.jit(function)]
        while True:
            try:
                result = choices[0](*inputs)
            except jax.errors.JaxRuntimeError as error:
                if len(choices) == 1 or not str(error).startswith(_REFUSALS):
                    raise
                _log.info("XLA refused a tuned program, so a plainer one is used: %s", error)
                self._choices = choices = choices[1:]
            else:
                self._proven = True
                self._programs.clear()
                return result


class Compiled:
    """`jax.jit` under `standard` arithmetic, or `Outermost` outside any transformation."""

    def __init__(
        self, function: Function, interpreted: float = math.inf, most_numbers: float = _MOST_NUMBERS
    ) -> None:
        self._nested = jax.jit(standard(function))
        self._outermost = Outermost(function, None, interpreted, most_numbers)
        self.expect = self._outermost.expect

    def __call__(self, *inputs: Any) -> Any:
        if not xla.is_eager(inputs):
            return self._nested(*inputs)
        return jax.device_put(self._outermost(*inputs))
