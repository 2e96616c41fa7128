"""Find the states of a feedback game that are copies of one another.

Two are copies if they start equal and stay equal, whatever the controls and `args`. That is tested
at random points of many sizes. A solve checks it again along its path, so a coincidence that the
test lets through can make the solve fail, but cannot give a wrong path.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from gnep_jax._backends.compiled import Outermost
from gnep_jax._jaxpr.transformations import eagerly, is_traced
from gnep_jax._kkt.recorder import Recorder
from gnep_jax._kkt.traced_game import Parameters, Program

# The sizes of the states and of the controls, in all pairs. Controls come with either sign.
_SIZES = np.array([1e-6, 1e-3, 1e-1, 1, 10, 1e3, 1e6])
_SIZES_OF_ARGS = (0.8, 2, 3, 5, 50)  # several are small, since an integer may be an index


def originals(
    recorder: Recorder,
    initial_state: Program,
    dynamics: Program,
    may_copy: np.ndarray,
    horizon: int,
) -> tuple[int, ...]:
    """For each entry of the state, the first that is always equal to it, among those that may."""
    found = np.where(may_copy, may_copy.argmax(), np.arange(len(may_copy)))
    if may_copy.sum() < 2:
        return tuple(found.tolist())
    rng, dtype = np.random.default_rng(0), recorder.dtype
    rounding = float(np.finfo(dtype).eps) ** 0.6

    def sample(kind: Any, most: float) -> Any:
        if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(int(most)), kind.shape)
        values = rng.uniform(0.2 * most, most, kind.shape)
        return np.asarray(values > 0.6 * most if kind.dtype == bool else values, kind.dtype)

    def parameters(most: float) -> Parameters:
        captured = (sample(v, most) if is_traced(v) else v for v in recorder.captured)
        args = (sample(kind, most) for kind in recorder.signature.shapes())
        return Parameters(tuple(args), tuple(captured), None)

    pairs = np.array([(z, sign * u) for z in _SIZES for u in _SIZES for sign in (1, -1)])
    _, state_kind, control_kind, *_ = dynamics.function.inputs
    states = (pairs[:, :1] * rng.uniform(0.5, 1, (len(pairs), state_kind.size))).astype(dtype)
    controls = (pairs[:, 1:] * rng.uniform(0.5, 1, (len(pairs), control_kind.size))).astype(dtype)
    stages = rng.integers(horizon, size=len(pairs), dtype=np.int32)

    def evaluate(given: Parameters, *inputs: Any) -> tuple[Any, Any]:
        following = jax.vmap(lambda *row: dynamics(given, *row))(*inputs)
        return initial_state(given), following

    with eagerly():
        draws, run = list(map(parameters, _SIZES_OF_ARGS)), Outermost(evaluate)
        # Each round parts the entries that differ if all supposed copies are equal.
        while True:
            values = [run(drawn, stages, states[:, found], controls) for drawn in draws]
            first, following = map(np.vstack, zip(*values, strict=True))
            alike = (found[:, None] == found) & _agree(first, 0) & _agree(following, rounding)
            before, found = found, (alike | np.eye(len(found), dtype=bool)).argmax(axis=1)
            if (found == before).all():
                return tuple(found.tolist())


def _agree(table: np.ndarray, rounding: float) -> np.ndarray:
    """For each pair of columns: equal but for rounding in every row, and finite in some."""
    with np.errstate(all="ignore"):
        close = np.isclose(table[:, :, None], table[:, None], rounding, 0, equal_nan=True)
    return close.all(axis=0) & np.isfinite(table).any(axis=0)
