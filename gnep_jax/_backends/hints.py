"""What a program may tell native code. To JAX and to the other back ends these mean nothing."""

from __future__ import annotations

from typing import Any

from jax.ad_checkpoint import checkpoint_name

ELIMINATION = "gnep_jax_eliminate"  # a jitted function of this name solves a linear system
STRUCTURAL = "gnep_jax.structural"


def structural_zeros(array: Any) -> Any:
    """`array`, whose constant zeros stand for "no term", as in most of a Jacobian.

    A product with one may be skipped, even if the other factor is infinite or NaN. So this is for
    derivatives that we form, and never for a value that a user's function reads.
    """
    return checkpoint_name(array, STRUCTURAL)
