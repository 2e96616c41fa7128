"""Calling users' functions: who receives `args`, and errors that name the culprit."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._model.closures import pandas_advice


class ModelError(ValueError, TypeError):
    """A function of the game cannot be used as written."""


def takes_args(function: Any, inputs: tuple[str, ...], what: str) -> bool:
    """Whether `function` has one required parameter after `inputs`, which then gets `args`."""
    if not callable(function):
        raise ModelError(f"{what} must be a function, but it is {function!r:.60}.")
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = sum(p.default is p.empty for p in positional)
    variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    if required > len(inputs) + 1 or (len(positional) < len(inputs) and not variadic):
        plain, extended = ", ".join(inputs), ", ".join((*inputs, "args"))
        raise ModelError(
            f"{what} has {required} required parameters. Write it as f({plain}) or f({extended})."
        )
    return required == len(inputs) + 1


@contextmanager
def blame(what: str, hint: str = "") -> Iterator[None]:
    """Turn an error raised inside a user's function into one that says whose it is."""
    try:
        with _naming_pandas(what):
            yield
    except ModelError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(
            f"{what} uses a Python `if`, `and`, `or`, `min` or `max` on a traced value. "
            "Use jnp.where, jnp.minimum, jnp.maximum or jax.lax.cond."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ModelError(
            f"{what} passes a traced value to NumPy, `math` or float(). Use jax.numpy instead, "
            "and turn NumPy data into jnp.asarray(data) before indexing it with a traced index."
        ) from error
    except jax.errors.TracerIntegerConversionError as error:
        raise ModelError(
            f"{what} uses a traced value as a Python integer. To index a list by it, "
            "make the list a jnp.array; keep sizes out of `args`.\n" + hint
        ) from error
    except Exception as error:
        if "string indexing" in str(error):
            hint += " A pandas column loses its labels: to read it by name, pass .to_dict()."
        raise ModelError(f"{what} raised {type(error).__name__}: {error}\n{hint}") from error


@contextmanager
def _naming_pandas(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        is_label = isinstance(error, KeyError) and not is_traced(error.args)
        if not (isinstance(error, ModelError) or is_label) and (advice := pandas_advice(error)):
            raise ModelError(f"{what} {advice} It raised {type(error).__name__}.") from error
        raise
