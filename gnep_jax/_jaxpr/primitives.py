"""Families of JAX's operations, by name. An operation in none gets the most cautious treatment."""

from __future__ import annotations


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The operations that only call a function, and the setting that holds it.
PLAIN_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
}
# These also bring a rule for `grad` or `vmap`, which is lost if the function takes their place.
CALLS_WITH_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

ELEMENTWISE = names(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy copy_p cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor
    fma fmuladd ge gt integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul name ne
    neg not one_minus_square or polynomial pow rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh"""
)
# These only rearrange entries.
MOVES = names(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack"""
)

# Operations that are linear in their first operand, in either one of two, and in all together.
LINEAR_IN_FIRST = (MOVES - {"concatenate", "pad", "stack"}) | names(
    "convert_element_type copy cumsum div dynamic_slice gather name neg reduce_sum"
)
LINEAR_IN_EITHER = names("conv_general_dilated dot_general mul")
LINEAR_IN_ALL = names(
    "add add_any concatenate dynamic_update_slice pad scatter scatter-add select_n stack sub"
)

# These may have a kink or a jump. A comparison stands for the `where` or `cond` that it decides,
# and a root for a norm.
PIECEWISE = names(
    """abs argmax argmin ceil clamp cummax cummin floor ge gt le lt max min reduce_max reduce_min
    rem round sign sort sqrt top_k"""
)
