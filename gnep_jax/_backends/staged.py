"""A JAX function that NumPy code calls again and again, such as a game's derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from gnep_jax._backends import choice
from gnep_jax._backends.compiled import Outermost
from gnep_jax._backends.numpy.program import NotWorthItError, Program, Table
from gnep_jax._common.arithmetic import standard
from gnep_jax._jaxpr.traced import trace_with_results


class Staged:
    """`function(fixed, *inputs)`, traced once, and interpreted until compiling it pays.

    What depends only on `fixed` is computed once, by `bind`. Such results are the same arrays at
    every call, so the caller must not edit them.
    """

    def __init__(self, function: Callable[..., Any], fixed: Any, inputs: Sequence[Any]) -> None:
        self._traced, results = standard(trace_with_results)(function, fixed, *inputs)
        self._structure: Any = jax.tree.structure(results)
        count = len(jax.tree.leaves(fixed))
        dtypes = [kind.dtype for kind in self._traced.inputs]
        self._fixed_dtypes, self._input_dtypes = dtypes[:count], dtypes[count:]
        self._program = choice.interpreter(self._traced, count)
        self._interprets = True
        self._compiled: dict[tuple[int, ...], Outermost] = {}  # by the results that it leaves out

    def bind(self, fixed: Any) -> Callable[..., Any]:
        """The function of the other inputs' leaves. Its results are NumPy arrays."""
        leaves = jax.tree.leaves(fixed)
        if (program := self._program) is not None:
            with suppress(NotWorthItError):
                arrays = list(map(np.asarray, leaves, self._fixed_dtypes))
                return partial(self._call, program, arrays, program.bind(*arrays))
            self._program = None
        return partial(self._call_compiled, leaves, {})

    def _call(self, program: Program, fixed: list[Any], table: Table, *leaves: Any) -> Any:
        if self._interprets:
            try:
                inputs = list(map(np.asarray, leaves, self._input_dtypes))
                return self._structure.unflatten(program.run(table, inputs))
            except NotWorthItError:
                self._interprets = False
        known = {k: table[place] for k, place in program.fixed_results.items()}
        return self._call_compiled(fixed, known, *leaves)

    def _call_compiled(self, fixed: list[Any], known: dict[int, Any], *leaves: Any) -> Any:
        if (left_out := tuple(known)) not in self._compiled:
            function = partial(self._results_but, left_out)
            self._compiled[left_out] = Outermost(function, interprets=False)
        found = self._compiled[left_out](*fixed, *map(np.asarray, leaves, self._input_dtypes))
        results = {k: np.asarray(value) for k, value in found.items()} | known
        return self._structure.unflatten(results[k] for k in range(len(results)))

    def _results_but(self, left_out: tuple[int, ...], *leaves: Any) -> dict[int, Any]:
        return {k: value for k, value in enumerate(self._traced(*leaves)) if k not in left_out}
