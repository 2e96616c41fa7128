"""How an attempt is made."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gnep_jax._kkt.shapes import Count, Flag


class Strategy(NamedTuple):
    """The defaults are those of the first attempt."""

    number: Count = np.int32(0)
    homotopy: Flag = np.False_  # follow a path, in place of the interior phase
    barrier_only: Flag = np.False_  # every inequality has a slack, whatever the method's penalty
    gauss_newton: Flag = np.False_  # leave the constraints' curvature out of the first steps
    full_steps: Flag = (
        np.False_
    )  # plain Newton: no trust region, and each variable stops on its own
    uneven_weights: Flag = np.False_  # from the start, and not only once multipliers grow
    after_saddle: Flag = np.False_  # test the curvature at every step, and lower the barrier slowly
    keeps_gain: Flag = np.False_  # its start was chosen for its low cost, so the barrier is gentle
