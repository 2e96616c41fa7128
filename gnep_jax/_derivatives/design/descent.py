"""The steps of a design, and when they end."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gnep_jax._backends.compiled import Compiled
from gnep_jax._common.arrays import float_dtype
from gnep_jax._common.progress import progress_bar
from gnep_jax._derivatives.design.kinks import Surroundings
from gnep_jax._derivatives.design.loss import Evaluation, Loss
from gnep_jax._derivatives.design.result import Design
from gnep_jax._derivatives.design.stepper import Stepper, largest_entry

_HALVINGS = 12
_RESTS = 10  # steps in a row that are lost in rounding
_TIE = 100  # rounding errors within which two losses count as equal
_STEP_LIMIT = "The step limit was reached."


def descend(
    loss: Loss, stepper: Stepper, x0: Any, steps: int, gtol: float, progress: bool | None
) -> Design:
    evaluate = Compiled(loss.evaluate)
    around = Surroundings(evaluate, loss.bounds)
    best = here = around.with_gradient(evaluate(loss.start, loss.first_solution(x0)))
    if not here.usable:
        cell = loss.scenarios.empty_cell() if loss.scenarios else ""
        raise ValueError(
            f"The first `params` cannot be used. {here.fault().rstrip('.')}."
            + (f"{cell} Fill it in, or drop that row." if cell else " Start from other values.")
        )
    steepest = largest_entry(here.gradient)
    state = fresh = stepper.start(here.free)
    losses = [float(here.value)]
    retries = resting = 0
    last_size, has_learnt = np.inf, False
    message = _STEP_LIMIT
    with progress_bar(steps, "step", progress) as bar:
        for _ in range(steps):
            if largest_entry(here.gradient) <= gtol:
                message = "The gradient is within `gtol`."
                break
            before = state
            update, state = stepper.propose(here, before)
            if stepper.is_paused(update, here.free, before):
                losses.append(losses[-1])
                bar.update()
                continue
            for halving in range(_HALVINGS):
                trial = evaluate(stepper.move(here.free, update, 0.5**halving), here.solution)
                trial = around.with_gradient(trial)
                # A line search that is lost in the solver's rounding can return any step at all.
                if trial.usable and (not stepper.has_line_search or trial.value < here.value):
                    break
                retries += not trial.usable
            else:
                if stepper.has_line_search and has_learnt:
                    # Curvature learnt across a bound or a kink can mislead.
                    state, has_learnt = fresh, False
                    continue
                message = (
                    f"No step {'lowers' if loss.sign > 0 else 'raises'} the loss any further."
                    if trial.usable
                    else f"Stopped, since even a tiny step failed. {trial.fault()}"
                )
                break
            # Updates that are too small to count but still grow are a schedule's warm-up.
            size = largest_entry(update)
            resting = resting + 1 if size <= last_size and _is_at_rest(here, trial) else 0
            if resting == _RESTS:
                message = "The parameters stopped changing."
                break
            here, last_size, has_learnt = trial, size, True
            losses.append(float(here.value))
            # Near a minimum the losses tie, and the later point is the more accurate.
            if losses[-1] <= min(losses) + _TIE * jnp.finfo(float_dtype()).eps * abs(losses[-1]):
                best = here
            bar.set_postfix(loss=losses[-1], refresh=False)
            bar.update()
    # However it ended, success is a statement about the point that is returned.
    is_level = largest_entry(best.gradient) <= max(gtol, jnp.finfo(float_dtype()).eps * steepest)
    converged = is_level or around.is_stationary(best)
    if not converged and message != _STEP_LIMIT:
        message += " But the gradient is not 0 there: try another start or `optimizer`."
    solution = best.solution._labelled(loss.scenarios.labels if loss.scenarios else None)
    params, value = loss.params.as_given(best.free), loss.sign * float(best.value)
    history = loss.sign * np.array(losses)
    return Design(params, solution, value, history, retries, message, bool(converged))


def _is_at_rest(before: Evaluation, after: Evaluation) -> bool:
    return all(map(np.array_equal, jax.tree.leaves(before.free), jax.tree.leaves(after.free)))
