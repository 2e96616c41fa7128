"""Which games are small and plain enough to run as one function of machine code."""

from __future__ import annotations

import jax
from jax.extend.core import Jaxpr, subjaxprs

from gnep_jax._common.xla import has_one_kernel
from gnep_jax._kkt.member import ELEMENTWISE
from gnep_jax._kkt.memory import widest
from gnep_jax._linear.choice import DenseSolver, as_linear_solver
from gnep_jax._linear.direct import SMALL
from gnep_jax._run.plan import Plan

_FUSIBLE = ELEMENTWISE | frozenset(
    """argmax argmin broadcast_in_dim concatenate cond cumprod cumsum custom_jvp_call dot_general
    dynamic_slice dynamic_update_slice gather iota jit pad reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum reshape rev scan scatter scatter-add slice split squeeze stack
    tile transpose unstack""".split()  # noqa: SIM905
)
_FUSIBLE_TYPES = frozenset(
    ["bool", "float32", "float64", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))]
)
_FUSIBLE_SIZE = 4096  # numbers in any one array: beyond this, libraries and threads pay


def is_small(plan: Plan) -> bool:
    """Whether dispatching its operations one by one would cost more than doing them."""
    traced_game, layout = plan.traced_game, plan.traced_game.layout
    is_dense = as_linear_solver(plan.solver.linear_solver) in (None, DenseSolver())
    if jax.default_backend() != "cpu" or not is_dense or layout.variable_layout.size > SMALL:
        return False
    widths = (widest(program.jaxpr) for program in traced_game.programs())
    return max(layout.variable_layout.size * layout.constraints.size, *widths) <= _FUSIBLE_SIZE


def fits_one_kernel(plan: Plan) -> bool:
    """Whether the game is small, and uses only operations for which XLA calls no library."""
    programs = plan.traced_game.programs()
    return has_one_kernel() and is_small(plan) and all(_is_plain(p.jaxpr) for p in programs)


def _is_plain(jaxpr: Jaxpr) -> bool:
    results = [var for eqn in jaxpr.eqns for var in eqn.outvars]
    types = {str(getattr(v.aval, "dtype", "")) for v in (*jaxpr.constvars, *jaxpr.invars, *results)}
    names = {eqn.primitive.name for eqn in jaxpr.eqns}
    return types <= _FUSIBLE_TYPES and names <= _FUSIBLE and all(map(_is_plain, subjaxprs(jaxpr)))
