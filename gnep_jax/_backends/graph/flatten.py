"""From a jaxpr to a graph: each array becomes an array of nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from gnep_jax._backends.graph.graph import (
    CUSTOM,
    FIXED,
    ONE,
    STOP_GRADIENT,
    ZERO,
    Graph,
    Nodes,
    Operation,
    UnsupportedError,
    no_derivative,
)
from gnep_jax._backends.numpy.program import in_numpy
from gnep_jax._backends.sparse.constants import Constants, at_once
from gnep_jax._backends.sparse.links import as_matrices, scatter_targets
from gnep_jax._jaxpr.primitives import ELEMENTWISE, MOVES
from gnep_jax._jaxpr.tape import Tape
from gnep_jax._jaxpr.traced import Traced, trace
from gnep_jax._jaxpr.walk import operand_kinds, result_kinds, tangents_of

# Every node holds a float. These are exact on the flags that floats stand for.
_LOGIC = {"and": np.minimum, "or": np.maximum, "not": np.logical_not}
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}  # arrays before indices
_PAIRWISE = {"reduce_max": jax.lax.max, "reduce_min": jax.lax.min, "reduce_prod": jax.lax.mul}


class Flattener:
    """`leaves` lists the values that depend on parameters alone, and the nodes that hold them."""

    def __init__(
        self,
        graph: Graph,
        tape: Tape,
        given: dict[int, Nodes],
        outer: Flattener | None = None,
        is_scalar: bool = False,
    ) -> None:
        """With `outer`, this is a derivative rule. One that `is_scalar` serves many numbers."""
        self.graph, self.tape, self._nodes = graph, tape, dict(given)
        self.leaves: dict[int, Nodes] = {}
        self._constants, self._varying = Constants(tape, {}), tape.reached(given)
        self._is_rule, self._is_scalar = outer is not None, is_scalar
        self._rules: dict[Hashable, Operation] = {} if outer is None else outer._rules

    def outputs(self) -> list[Nodes]:
        for eqn, inputs, outputs in self.tape.operations:
            if outputs[0] in self._varying:
                self.graph.afford(sum(map(self.tape.size, outputs)))
                self._nodes.update(zip(outputs, self._results(eqn, inputs), strict=True))
        return list(map(self._read, self.tape.outputs))

    def _read(self, name: int) -> Nodes:
        if name not in self._nodes:
            if self.tape.kinds[name].dtype.kind not in "biuf":
                raise UnsupportedError("it has complex numbers")
            if (value := self._constants.value(name)) is not None:
                self._nodes[name] = self.graph.constants(value)
            else:
                self.leaves[name] = nodes = self.graph.inputs(self.tape.size(name), FIXED)
                nodes, support = nodes.reshape(self.tape.shape(name)), self._constants.support(name)
                self._nodes[name] = np.where(support, nodes, ZERO)
                self.graph.dropped.append(nodes[~support])
        return self._nodes[name]

    def _known(self, name: int) -> np.ndarray:
        if (value := self._constants.value(name)) is None:
            raise UnsupportedError("it has indices that are not constants")
        return value

    def _results(self, eqn: JaxprEqn, inputs: Sequence[int]) -> Sequence[Nodes]:
        name, arrays = eqn.primitive.name, _INDEXED.get(eqn.primitive.name, len(inputs))
        if self._is_scalar and any(kind.shape for kind in result_kinds(eqn)):
            raise UnsupportedError("the derivative of one number has arrays")
        if name in ("scatter", "scatter-add"):
            return [self._scatter(eqn, *inputs)]
        operands = list(map(self._read, inputs[:arrays]))
        if name in MOVES or name in _INDEXED:
            if self._is_scalar:
                return operands
            changes = {}
            if name == "gather":
                filler = eqn.params["fill_value"]
                changes["fill_value"] = self.graph.constants(np.nan if filler is None else filler)
            return at_once(eqn, [*operands, *map(self._known, inputs[arrays:])], **changes)
        if name == "custom_jvp_call":
            return self._custom(eqn, inputs, operands)
        if name in ELEMENTWISE:
            if any(nodes.shape != operands[0].shape for nodes in operands):
                operands = list(np.broadcast_arrays(*operands))
            return [self._elementwise(eqn, *map(np.ravel, operands)).reshape(operands[0].shape)]
        result = result_kinds(eqn)[0]
        if result.dtype == self.graph.dtype:
            rules: dict[str, Callable[..., Nodes]] = {
                "reduce_sum": self._sum,
                "cumsum": self._cumulative_sum,
                "dot_general": self._product,
                **dict.fromkeys(_PAIRWISE, self._pairwise),
            }
            if name in rules:
                return [rules[name](eqn, *operands).reshape(result.shape)]
        raise UnsupportedError(f"it uses {name}")

    def _elementwise(self, eqn: JaxprEqn, *operands: Nodes) -> Nodes:
        graph, name, first = self.graph, eqn.primitive.name, operands[0]
        source, result = operand_kinds(eqn)[0].dtype, result_kinds(eqn)[0].dtype
        if not _is_exact_in_floats(name, source, result, graph.dtype):
            raise UnsupportedError(f"it uses {name} on {source} for {result}")
        if name in ("copy", "copy_p", "name") or (
            name == "convert_element_type" and (result.kind != "b" or source.kind == "b")
        ):
            return first
        if name == "select_n" and len(operands) == 3:
            return graph.where(first, operands[2], operands[1])
        if name == "neg":
            return graph.multiply(first, np.full_like(first, graph.minus_one))
        if name == "stop_gradient":
            return graph.apply(STOP_GRADIENT, first)
        linear = {
            "add": graph.add,
            "add_any": graph.add,
            "sub": graph.subtract,
            "mul": graph.multiply,
        }
        if name in linear:
            return linear[name](*operands)
        if name == "div" and (vanishes := first == ZERO).any():
            quotients = graph.apply(self._rule(eqn), np.where(vanishes, ONE, first), operands[1])
            return graph.multiply(quotients, np.where(vanishes, ZERO, ONE))
        return graph.apply(self._rule(eqn), *operands)

    def _rule(self, eqn: JaxprEqn) -> Operation:
        """The operation in NumPy, with the derivatives that JAX gives it for one number."""
        name, dtypes = eqn.primitive.name, [kind.dtype for kind in operand_kinds(eqn)]
        key = name, *dtypes, *eqn.params.items()
        if key in self._rules:
            return self._rules[key]
        function = _LOGIC.get(name) or in_numpy(eqn)
        if function is None or name in ("select_n", "convert_element_type"):
            raise UnsupportedError(f"it uses {name}")
        tapes: dict[int, Tape] = {}

        def derivative(k: int, *operands: Nodes) -> Nodes | None:
            if dtypes[k].kind != "f":
                return None
            if k not in tapes:
                tapes[k] = _partial(eqn, k, dtypes)
            return self._inlined(tapes[k], operands, is_scalar=True)[0]

        is_flag = result_kinds(eqn)[0].dtype == bool
        self._rules[key] = Operation(function, no_derivative if is_flag else derivative)
        return self._rules[key]

    def _inlined(self, tape: Tape, operands: Sequence[Nodes], is_scalar: bool) -> list[Nodes]:
        given = dict(zip(tape.inputs, operands, strict=True))
        inner = Flattener(self.graph, tape, given, self, is_scalar)
        results = inner.outputs()
        if inner.leaves:
            raise UnsupportedError("a derivative rule has values that are not constants")
        return results

    def _custom(self, eqn: JaxprEqn, inputs: Sequence[int], operands: list[Nodes]) -> list[Nodes]:
        """A function with a derivative rule of its own, such as `softplus`.

        The rule is linear in its tangents. Given the operands as tangents, and standing still in
        all else, it has the function's Jacobian as its own.
        """
        values = self._inlined(Tape(Traced.of(eqn.params["call_jaxpr"])), operands, self._is_scalar)
        if self._is_rule:
            return values
        kinds = [jax.ShapeDtypeStruct(self.tape.shape(k), self.tape.kinds[k].dtype) for k in inputs]
        moving = [
            k
            for k, name in enumerate(inputs)
            if name in self._varying and kinds[k].dtype.kind == "f"
        ]
        has_floats = all(kind.dtype.kind == "f" for kind in result_kinds(eqn))
        if not has_floats or min(moving, default=math.inf) < eqn.params["num_consts"]:
            raise UnsupportedError("it has an unusual derivative rule")
        rule = Tape(trace(partial(tangents_of, eqn), kinds, {k: kinds[k] for k in moving}))
        still = [self._shaped(STOP_GRADIENT, nodes) for nodes in operands]
        linear = self._inlined(rule, [*still, *(operands[k] for k in moving)], is_scalar=False)
        return [self._shaped(CUSTOM, *pair) for pair in zip(values, linear, strict=True)]

    def _shaped(self, operation: Operation, *operands: Nodes) -> Nodes:
        return self.graph.apply(operation, *map(np.ravel, operands)).reshape(operands[0].shape)

    def _total(self, owners: Nodes, terms: Nodes, count: int) -> Nodes:
        return self.graph.sum_of_products(owners, np.full_like(terms, ONE), terms, count)

    def _sum(self, eqn: JaxprEqn, nodes: Nodes) -> Nodes:
        table = _along(nodes, eqn.params["axes"])
        return self._total(np.arange(len(table)).repeat(table.shape[1]), table.ravel(), len(table))

    def _cumulative_sum(self, eqn: JaxprEqn, nodes: Nodes) -> Nodes:
        places = np.moveaxis(np.arange(nodes.size).reshape(nodes.shape), eqn.params["axis"], 0)
        self.graph.afford(nodes.size * len(places))
        sums, terms = (np.triu_indices if eqn.params["reverse"] else np.tril_indices)(len(places))
        return self._total(places[sums].ravel(), nodes.ravel()[places[terms].ravel()], nodes.size)

    def _pairwise(self, eqn: JaxprEqn, nodes: Nodes) -> Nodes:
        table, kind = _along(nodes, eqn.params["axes"]), jax.ShapeDtypeStruct((), self.graph.dtype)
        if not table.size:
            raise UnsupportedError("it reduces an empty array")
        (pair,) = trace(_PAIRWISE[eqn.primitive.name], kind, kind).jaxpr.eqns
        while (half := table.shape[1] // 2) > 0:
            joined = self._elementwise(pair, table[:, :half].ravel(), table[:, -half:].ravel())
            table = np.hstack([joined.reshape(-1, half), table[:, half:-half]])
        return table

    def _product(self, eqn: JaxprEqn, *operands: Nodes) -> Nodes:
        """Only the entries of the sparser factor that are not 0 are visited."""
        left, right = (as_matrices(eqn, nodes, side) for side, nodes in enumerate(operands))
        shape = len(left), left.shape[1], right.shape[1]
        places: Nodes = np.arange(math.prod(shape)).reshape(shape)
        if np.count_nonzero(left) * right.shape[1] > np.count_nonzero(right) * left.shape[1]:
            left, right, places = right, left, places.swapaxes(1, 2)
        self.graph.afford(np.count_nonzero(left) * right.shape[1])
        if not left.all():
            self.graph.dropped.append(right.ravel())
        stack, row, inner = np.nonzero(left)
        factors = left[stack, row, inner].repeat(right.shape[1]), right[stack, :, inner].ravel()
        return self.graph.sum_of_products(places[stack, row].ravel(), *factors, places.size)

    def _scatter(self, eqn: JaxprEqn, operand: int, indices: int, updates: int) -> Nodes:
        nodes, values = self._read(operand), self._read(updates)
        places = np.arange(nodes.size).reshape(nodes.shape)
        targets = scatter_targets(eqn.params, places, self._known(indices), values.shape)
        targets, values, result = targets[targets >= 0], values[targets >= 0], nodes.flatten()
        if eqn.primitive.name == "scatter-add":
            owners, terms = np.append(places, targets), np.append(result, values)
            result = self._total(owners, terms, nodes.size)
        elif eqn.params["update_jaxpr"] is None:
            result[targets] = values
        else:
            raise UnsupportedError("it scatters by a function")
        return result.reshape(nodes.shape)


def _is_exact_in_floats(name: str, source: np.dtype, result: np.dtype, floats: np.dtype) -> bool:
    """Integers may be chosen by flags and turned into floats. Their arithmetic could wrap."""
    if source.kind in "iu":
        is_wider = result == floats or (result.kind in "iu" and np.can_cast(source, result))
        return name == "convert_element_type" and is_wider
    if result.kind in "iu":
        return source.kind == "b" and name in ("select_n", "convert_element_type")
    return result in (floats, bool)


def _along(nodes: Nodes, axes: Sequence[int]) -> Nodes:
    """A table with a row for each result of a reduction over `axes`."""
    kept = [axis for axis in range(nodes.ndim) if axis not in axes]
    sizes = (math.prod(nodes.shape[axis] for axis in group) for group in (kept, axes))
    return nodes.transpose([*kept, *axes]).reshape(*sizes)


def _partial(eqn: JaxprEqn, k: int, dtypes: Sequence[np.dtype]) -> Tape:
    """The derivative of an elementwise operation in its operand k, for one number."""

    def derivative(*operands: Any) -> Any:
        return tangents_of(eqn, operands, {k: jnp.ones_like(operands[k])})

    return Tape(trace(derivative, *(jax.ShapeDtypeStruct((), dtype) for dtype in dtypes)))
