"""Choose or estimate a game's parameters by gradient descent through its equilibrium."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import numpy as np

from gnep_jax._backends.process import refuse_if_forked
from gnep_jax._common.arrays import as_floats, whole_number
from gnep_jax._derivatives.design.descent import descend
from gnep_jax._derivatives.design.loss import Loss
from gnep_jax._derivatives.design.result import Design
from gnep_jax._derivatives.design.stepper import Optimizer, Stepper
from gnep_jax._model.aliases import Point, PyTree, Scalar
from gnep_jax._model.game import Game
from gnep_jax._results.solution import Solution
from gnep_jax._run.plan import prepare

__all__ = ["Design", "design"]


def design(
    game: Game,
    loss: Callable[[Solution, PyTree], Scalar],
    params: PyTree,
    *,
    maximize: bool = False,
    optimizer: Optimizer | None = None,
    steps: int = 200,
    bounds: tuple[PyTree, PyTree] | None = None,
    to_args: Callable[..., PyTree] | None = None,
    scenarios: PyTree = None,
    x0: Point | Solution | None = None,
    gtol: float = 0.0,
    progress: bool | None = None,
    **options: Any,
) -> Design:
    """Minimise `loss(sol, params)`, where `sol` is the equilibrium for `args=params`.

    Each solve starts warm from the last. A step that leads to a failed solve is halved until it
    does not. At a kink, such as a tax of 0, the gradient is taken from just beside it.

    Args:
        params: any pytree, such as an Equinox module. Its floating-point leaves are optimised.
            Your functions see a Series as an array, and a data frame as a dict of columns.
        maximize: look for the highest value of `loss`.
        optimizer: any Optax optimiser. The default is `optax.lbfgs()`.
        steps: the most steps of the optimiser.
        bounds: `(lower, upper)`, each a number, None, or a pytree like `params`.
        to_args: makes the game's `args` from `params`, if the two differ.
        scenarios: cases to solve at each step, in any form that `sweep` takes. `to_args` is then
            called as `to_args(params, scenario)`, and `sol` is a batch.
        x0: the first start.
        gtol: stop when no entry of the projected gradient is larger.
        progress: whether to show a bar. By default it shows in long interactive runs.
        options: passed to `solve`.

    >>> game = gnep.Game([gnep.Player(lambda x, tax: (x[0] - 3) ** 2 + tax * x[0])])
    >>> result = gnep.design(game, lambda sol, tax: (sol.x[0] - 1) ** 2, 0.0)
    >>> print(result.params.round(6))
    4.0
    """
    refuse_if_forked()
    steps = whole_number(steps, "`steps`", least=0)
    _check_options(options)
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"`maximize` must be True or False, not {maximize!r:.60}.")
    if as_floats(gtol, "`gtol`").ndim or not gtol >= 0:
        raise ValueError(f"`gtol` must be one number of at least 0, not {gtol!r:.60}.")
    if scenarios is not None and to_args is None:
        raise ValueError("`scenarios` needs `to_args(params, scenario)`, to make each `args`.")
    _check_function(loss, "loss", "sol", "params")
    if to_args is not None:
        _check_function(to_args, "to_args", "params", *["scenario"] * (scenarios is not None))
    problem = Loss(game, loss, -1 if maximize else 1, params, bounds, to_args, scenarios, options)
    return descend(problem, Stepper(problem, optimizer), x0, steps, gtol, progress)


def _check_options(options: dict[str, Any]) -> None:
    if "args" in options:
        raise TypeError("`design` makes `args` from `params`. Use `to_args` to add fixed data.")
    of_solve = [k for k in inspect.signature(prepare).parameters if k not in ("game", "args")]
    own = [k for k, v in inspect.signature(design).parameters.items() if v.kind is v.KEYWORD_ONLY]
    for name in sorted(options.keys() - of_solve):
        guess = "".join(f" Did you mean `{k}`?" for k in get_close_matches(name, own + of_solve, 1))
        raise TypeError(
            f"`design` has no argument `{name}`.{guess} It takes {', '.join(own)}, and for each "
            f"solve {', '.join(of_solve)}."
        )


def _check_function(function: Any, name: str, *inputs: str) -> None:
    try:
        inspect.signature(function).bind(*inputs)
    except ValueError:  # it has no signature to read
        return
    except TypeError:
        raise TypeError(
            f"`{name}` must be a function that `design` can call as {name}({', '.join(inputs)})."
        ) from None
