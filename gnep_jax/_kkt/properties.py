"""What the operations in a game's functions show about it."""

from __future__ import annotations

from functools import partial

import numpy as np

from gnep_jax._common.caller import warn
from gnep_jax._jaxpr.degree import Degree, degrees
from gnep_jax._jaxpr.held import cuts_derivative
from gnep_jax._jaxpr.kinks import may_have_kink
from gnep_jax._kkt.traced_game import Parameters, Program, TracedGame

# A function's inputs are the member's index, each entry of `x`, any total, and then `args`.


def degree_in_x(traced_game: TracedGame, parameters: Parameters, program: Program) -> float:
    """A bound on a function's degree as a polynomial, which is infinite if none is known."""
    inputs = [Degree(0), *[Degree(1)] * len(traced_game.entries)]
    if traced_game.aggregate not in (None, program):
        inputs.append(Degree(degree_in_x(traced_game, parameters, traced_game.aggregate)))
    return degrees(program.reading(parameters), [*inputs, *parameters.args])[0]


def has_higher_order_terms(traced_game: TracedGame) -> np.ndarray:
    """For each player: unless its cost is quadratic and its constraints affine, for any numbers."""
    degree = partial(_degree_for_any_numbers, traced_game)
    flags = [
        degree(entry.cost) > 2
        or any(degree(program) > 1 for program in (*entry.constraints, *traced_game.common))
        for entry in traced_game.entries
    ]
    return np.repeat(flags, [entry.members for entry in traced_game.layout.variable_layout.entries])


def has_affine_constraints(traced_game: TracedGame) -> bool:
    own = (program for entry in traced_game.entries for program in entry.constraints)
    return all(_degree_for_any_numbers(traced_game, p) <= 1 for p in (*own, *traced_game.common))


def is_quadratic_program(traced_game: TracedGame, index: int) -> bool:
    """Whether in an entry's own variables its cost is quadratic and its constraints are affine."""
    entry, inputs = traced_game.entries[index], len(traced_game.entries[index].cost.function.inputs)
    own = [Degree(int(k == 1 + index)) for k in range(inputs)]

    def degree(program: Program) -> float:
        function = program.function.reading([Degree(0)] * len(program.function.constants))
        return degrees(function, own)[0]

    is_condition = traced_game.layout.variable_layout.entries[index].is_complementarity
    constraints = (*entry.constraints, *traced_game.common)
    return (is_condition or degree(entry.cost) <= 2) and all(degree(p) <= 1 for p in constraints)


def _degree_for_any_numbers(traced_game: TracedGame, program: Program) -> float:
    inputs = [Degree(0), *[Degree(1)] * len(traced_game.entries)]
    if traced_game.aggregate not in (None, program):
        inputs.append(Degree(_degree_for_any_numbers(traced_game, traced_game.aggregate)))
    function = program.function.reading([Degree(0)] * len(program.function.constants))
    return degrees(function, inputs + [Degree(0)] * (len(function.inputs) - len(inputs)))[0]


def may_have_kinks(traced_game: TracedGame) -> bool:
    parts = len(traced_game.entries) + (traced_game.aggregate is not None)
    programs = _objectives_and_constraints(traced_game)
    functions = [program.function for program in (*programs, traced_game.aggregate) if program]
    return any(
        may_have_kink(function, [1 <= k <= parts for k in range(len(function.inputs))])
        for function in functions
    )


def warn_if_cut(traced_game: TracedGame) -> None:
    """Before a derivative of the solution, which a `stop_gradient` that is left would falsify."""
    for program in _objectives_and_constraints(traced_game):
        if cuts_derivative(program.function):
            warn(
                f"{program.what} has a stop_gradient beside code that JAX cannot "
                "differentiate, so derivatives of the solution take that value as constant. "
                "If it is not, give that code a rule with jax.custom_jvp."
            )
            return


def _objectives_and_constraints(traced_game: TracedGame) -> list[Program]:
    own = (p for entry in traced_game.entries for p in (entry.cost, *entry.constraints))
    return [*own, *traced_game.common]
