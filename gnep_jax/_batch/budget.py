"""How much memory a batch takes, and how large its chunks should be."""

from __future__ import annotations

import math

from gnep_jax._kkt.memory import check_fits
from gnep_jax._run.plan import Plan, solution_bytes

_MOST_CASES = 2**14
_FEWEST_CASES = 16
_CHUNK_BYTES = 2**26
# Below this many cases a share is not worth compiling for one more device or worker.
_SMALLEST_SHARE = 256


def default_chunk(plan: Plan, size: int, workers: int, is_path: bool) -> int:
    """Enough cases to hide the cost of a call, and few enough that little work is ever unsaved."""
    cases = min(
        _MOST_CASES, max(_FEWEST_CASES, 2**21 // plan.traced_game.layout.variable_layout.size**2)
    )
    if is_path:  # solved one case at a time
        cases = max(_FEWEST_CASES, cases // 8)
    share = max(_SMALLEST_SHARE, math.ceil(size / workers))
    return max(1, min(cases, share, _CHUNK_BYTES // solution_bytes(plan)))


def check_batch_fits(plan: Plan, size: int, in_flight: int = 0) -> None:
    """`in_flight` cases are held as requests and as results before they are copied into place."""
    check_fits(
        (size + 2 * min(size, in_flight)) * solution_bytes(plan),
        f"A batch of {size:,} solutions",
        "Solve it in parts and save each"
        + (", or drop `history` or lower `max_steps`, which sizes it." if plan.history else "."),
    )
