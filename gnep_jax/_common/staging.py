"""A JAX function that NumPy code calls again and again, such as a game's derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from gnep_jax._common.arithmetic import standard
from gnep_jax._common.compiling import Outermost
from gnep_jax._common.interpreter.program import NotWorthItError, Program, Table


class Staged:
    """`function(fixed, *inputs)`, traced once, and interpreted until compiling it pays.

    What depends only on `fixed` is computed once, by `bind`. Such results are the same arrays at
    every call, so the caller must not edit them.
    """

    def __init__(self, function: Callable[..., Any], fixed: Any, inputs: Sequence[Any]) -> None:
        closed, results = standard(jax.make_jaxpr(function, return_shape=True))(fixed, *inputs)
        self._closed = closed
        self._structure: Any = jax.tree.structure(results)
        count = len(jax.tree.leaves(fixed))
        dtypes = [kind.dtype for kind in closed.in_avals]
        self._fixed_dtypes, self._input_dtypes = dtypes[:count], dtypes[count:]
        self._program: Program | None = None
        with suppress(NotWorthItError):
            self._program = Program(closed, count)
        self._interprets = self._program is not None
        self._compiled = Outermost(self._varying_results, None, 0)

    def bind(self, fixed: Any) -> Callable[..., Any]:
        """The function of the other inputs' leaves. Its results are NumPy arrays."""
        leaves, table = jax.tree.leaves(fixed), []
        if self._program is not None:
            leaves = list(map(np.asarray, leaves, self._fixed_dtypes))
            table = self._program.bind(*leaves)
        return partial(self._call, leaves, table)

    def _call(self, fixed: list[Any], table: Table, *leaves: Any) -> Any:
        inputs, program = list(map(np.asarray, leaves, self._input_dtypes)), self._program
        if self._interprets and program is not None:
            try:
                return self._structure.unflatten(program.run(table, inputs))
            except NotWorthItError:
                self._interprets = False
        results = {k: np.asarray(value) for k, value in self._compiled(*fixed, *inputs).items()}
        if program is not None:
            results |= {k: table[place] for k, place in program.fixed_results.items()}
        return self._structure.unflatten(results[k] for k in range(len(results)))

    def _varying_results(self, *leaves: Any) -> dict[int, Any]:
        known = {} if self._program is None else self._program.fixed_results
        results = jaxpr_as_fun(self._closed)(*leaves)
        return {k: value for k, value in enumerate(results) if k not in known}
