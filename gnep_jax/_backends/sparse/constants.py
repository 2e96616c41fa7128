"""What is known of a tape's values before it runs: constants, and entries that are always 0."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._backends.numpy import indexing, operations
from gnep_jax._jaxpr.tape import Tape
from gnep_jax._jaxpr.walk import results_of

_RULES = operations.RULES | indexing.RULES
_DEPTH = 12  # operations through which zeros are followed


def at_once(eqn: JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[np.ndarray]:
    """An operation's results for concrete operands, even while JAX is tracing."""
    settings = {name: value for name, value in (eqn.params | changes).items() if value is not None}
    try:
        function = _RULES[eqn.primitive.name](operands, **settings)
    except (KeyError, TypeError):  # JAX must compile it
        function = None
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        if function is None:
            return list(map(np.asarray, results_of(eqn, operands, **changes)))
        results = function(*operands)
    return list(map(np.asarray, results if eqn.primitive.multiple_results else [results]))


class Constants:
    """Values are worked out only when asked for. `given` holds the inputs that are known."""

    def __init__(self, tape: Tape, given: dict[int, Any]) -> None:
        self.tape, self._values = tape, tape.constants | given
        self._source = {k: operation for operation in tape.operations for k in operation.outputs}
        opaque = [k for k, kind in enumerate(tape.kinds) if not isinstance(kind.dtype, np.dtype)]
        # A callback must not be run ahead of its time.
        opaque += [k for k, op in self._source.items() if "callback" in op.eqn.primitive.name]
        self._varying = tape.reached([*(k for k in tape.inputs if k not in given), *opaque])

    def value(self, name: int) -> np.ndarray | None:
        if name in self._varying:
            return None
        pending = [name]
        while name not in self._values:
            eqn, inputs, outputs = self._source[pending[-1]]
            if missing := [k for k in inputs if k not in self._values]:
                pending.append(missing[0])
                continue
            results = at_once(eqn, [self._typed(k) for k in inputs])
            self._values.update(zip(outputs, results, strict=True))
            pending.pop()
        return self._typed(name)

    def support(self, name: int, depth: int = _DEPTH) -> np.ndarray:
        """A mask of the entries that may be other than 0, if no factor is infinite or NaN."""
        if (known := self.value(name)) is not None:
            return known != 0
        mask = self._followed(name, depth - 1) if depth and name in self._source else True
        return np.broadcast_to(mask, self.tape.shape(name))

    def _typed(self, name: int) -> np.ndarray:
        return np.asarray(self._values[name], self.tape.kinds[name].dtype)

    def _followed(self, name: int, depth: int) -> Any:
        eqn, inputs, _ = self._source[name]
        kind = eqn.primitive.name
        if kind in ("neg", "div", "convert_element_type"):
            return self.support(inputs[0], depth)
        if kind in ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"):
            return at_once(eqn, [self.support(inputs[0], depth)])[0]
        if kind == "mul":
            return self.support(inputs[0], depth // 2) & self.support(inputs[1], depth // 2)
        if kind in ("add", "sub"):
            return self.support(inputs[0], depth // 2) | self.support(inputs[1], depth // 2)
        if kind == "select_n":
            cases = [self.support(k, depth // 2) for k in inputs[1:]]
            which = self.value(inputs[0])
            if which is None:
                return reduce(np.logical_or, cases)
            return at_once(eqn, [which, *cases])[0]
        return True
