"""The loss of a design and its gradient, through the equilibrium."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._common.arithmetic import standard
from gnep_jax._common.arrays import float_dtype
from gnep_jax._derivatives.design.bounds import Bounds
from gnep_jax._derivatives.design.inputs import Params, Scenarios
from gnep_jax._derivatives.implicit import solve_job
from gnep_jax._kkt.tracing import checked_game
from gnep_jax._model.closures import pandas_advice
from gnep_jax._model.game import Game
from gnep_jax._model.signatures import ModelError
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import prepare


class Evaluation(NamedTuple):
    """The loss at one choice of the free parameters."""

    free: Any
    value: Array
    gradient: Any
    solution: Solution
    usable: Array

    def fault(self) -> str:
        """Why it is not usable."""
        if not np.all(self.solution.converged):
            return f"The solve failed: {self.solution.message}"
        if not np.isfinite(self.value):
            return "The loss is not finite."
        return "The loss has no derivative there: see gnep.regularity."


class Loss:
    """What is minimised, as a function of the floating-point leaves of the parameters.

    It is `sign` times the user's function.
    """

    def __init__(
        self,
        game: Game,
        loss: Callable[[Solution, Any], Any],
        sign: int,
        params: Any,
        bounds: tuple[Any, Any] | None,
        to_args: Callable[..., Any] | None,
        scenarios: Any,
        options: dict[str, Any],
    ) -> None:
        self.game, self.function, self.sign, self.options = game, loss, sign, options
        self._to_args = to_args
        players = checked_game(game)._variable_layout.keys if to_args is None else ()
        self.params = Params(params, tuple(players))
        self.scenarios = None if scenarios is None else Scenarios(scenarios)
        self.bounds = Bounds(bounds, self.params)
        self.start = self.bounds.clip(self.params.free)

    def first_solution(self, x0: Any) -> Solution:
        return standard(self.solve)(self.params.whole(self.start), x0)

    def solve(self, params: Any, x0: Any) -> Solution:
        if (scenarios := self.scenarios) is None:
            return self._solve_case(x0, params)

        def one(rows: dict[int, Any], x0: Any) -> Solution:
            return self._solve_case(x0, params, scenarios.case(rows))

        if isinstance(x0, Solution) and x0._batch_shape:
            return jax.vmap(one)(scenarios.tables, x0)
        return jax.vmap(lambda rows: one(rows, x0))(scenarios.tables)

    def _solve_case(self, x0: Any, params: Any, *scenario: Any) -> Solution:
        args, source = params, "`params`"
        if self._to_args is not None:
            with _noting("`to_args`"):
                args, source = self._to_args(params, *scenario), "what `to_args` returns"
        try:
            job = prepare(self.game, args=args, **self.options)
        except ModelError as error:
            error.add_note(f"`design` passes {source} as the game's `args`.")
            raise
        return solve_job(job, x0)

    def value(self, free: Any, previous: Solution) -> tuple[Array, Solution]:
        params = self.params.whole(free)
        solution = self.solve(params, previous)
        with _noting("`loss`"):
            value = jnp.asarray(self.function(solution, params), float_dtype())
        if value.size != 1:
            raise ValueError(f"`loss` must return a scalar, not shape {value.shape}. Sum it.")
        return self.sign * value.reshape(()), solution

    def evaluate(self, free: Any, previous: Solution) -> Evaluation:
        (value, solution), gradient = jax.value_and_grad(self.value, has_aux=True)(free, previous)
        finite = [jnp.isfinite(leaf).all() for leaf in (value, *jax.tree.leaves(gradient))]
        gradient = self.bounds.projected(gradient, free)
        return Evaluation(
            free, value, gradient, solution, jnp.all(solution.converged) & jnp.stack(finite).all()
        )


@contextmanager
def _noting(argument: str) -> Iterator[None]:
    """An error in one of the user's functions keeps its type, and says which it was."""
    try:
        yield
    except Exception as error:
        advice = pandas_advice(error).removesuffix(", or pass it in `args`.")
        error.add_note(
            f"The {argument} of `design` {advice}."
            if advice
            else f"This was raised in the {argument} of `design`, which is traced by JAX. It sees "
            "a Series as an array, and a data frame as a dict of its numeric columns."
        )
        raise
