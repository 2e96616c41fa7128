"""An Optax optimiser, compiled for one loss."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnep_jax._backends.compiled import Compiled
from gnep_jax._common.arrays import is_numeric
from gnep_jax._derivatives.design.loss import Evaluation, Loss

# An `optax.GradientTransformation`, which is a pair of functions. Optax is imported only when used.
Optimizer: TypeAlias = tuple[Callable[..., Any], Callable[..., Any]]


class Stepper:
    def __init__(self, loss: Loss, optimizer: Optimizer | None) -> None:
        import optax  # it takes a while to import, and only `design` needs it

        if optimizer is not None and not all(hasattr(optimizer, k) for k in ("init", "update")):
            raise TypeError(
                f"`optimizer` must be an Optax optimiser, such as optax.adam(0.1), with the "
                f"parentheses. It is {optimizer!r:.60}."
            )
        self._loss = loss
        self._optimizer = optax.with_extra_args_support(
            optax.lbfgs() if optimizer is None else optimizer
        )
        self.has_line_search = False  # this shows when `propose` is first traced
        self.propose, self.move = Compiled(self._propose), Compiled(self._move)
        self._trial_update = Compiled(self._update_on_a_bowl)

    def start(self, free: Any) -> Any:
        return _strongly_typed(self._optimizer.init(free))

    def is_paused(self, update: Any, free: Any, state: Any) -> bool:
        """Whether the `update` from `state` is zero by schedule, whatever the gradient."""
        return largest_entry(update) == 0 and largest_entry(self._trial_update(free, state)) == 0

    def _propose(self, here: Evaluation, state: Any) -> tuple[Any, Any]:
        def value_fn(free: Any) -> Array:
            self.has_line_search = True
            inside = _without_nan_slopes(self._loss.bounds.clip(free))
            value, solution = self._loss.value(inside, here.solution)
            return jnp.where(jnp.all(solution.converged), value, jnp.inf)

        extras = {"value": here.value, "grad": here.gradient, "value_fn": value_fn}
        return _strongly_typed(self._optimizer.update(here.gradient, state, here.free, **extras))

    def _move(self, free: Any, update: Any, size: float) -> Any:
        return self._loss.bounds.clip(jax.tree.map(lambda a, b: a + size * b, free, update))

    def _update_on_a_bowl(self, free: Any, state: Any) -> Any:
        """The update if the loss were a quadratic with a slope of 1 in every parameter."""

        def bowl(moved: Any) -> Array:
            steps = jax.tree.leaves(jax.tree.map(jnp.subtract, moved, free))
            return jnp.stack([jnp.sum(1 + step + step**2 / 2) for step in steps]).sum()

        value, slope = jax.value_and_grad(bowl)(free)
        return self._optimizer.update(slope, state, free, value=value, grad=slope, value_fn=bowl)[0]


@jax.custom_vjp
def _without_nan_slopes(free: Any) -> Any:
    """A parameter that rests on a kink must not blind a line search along the others."""
    return free


_without_nan_slopes.defvjp(
    lambda free: (free, None),
    lambda _, slopes: (jax.tree.map(lambda v: jnp.where(jnp.isnan(v), 0, v), slopes),),
)


def largest_entry(tree: Any) -> float:
    return float(
        np.max([np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(jax.device_get(tree))])
    )


def _strongly_typed(tree: Any) -> Any:
    """Optax states start weakly typed, which would compile the step a second time."""
    return jax.tree.map(
        lambda leaf: (
            jax.lax.convert_element_type(leaf, jnp.result_type(leaf)) if is_numeric(leaf) else leaf
        ),
        tree,
    )
