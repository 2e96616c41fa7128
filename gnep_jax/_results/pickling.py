"""A pickled `Solution` holds the header and arrays of the solution file, and no private class."""

from __future__ import annotations

import copyreg
from typing import Any

import jax
import numpy as np

from gnep_jax._backends.xla import on_default_device
from gnep_jax._jaxpr.transformations import is_traced
from gnep_jax._results import archive
from gnep_jax._results.equilibria import Equilibria
from gnep_jax._results.labels import Labels
from gnep_jax._results.reading import decode
from gnep_jax._results.solution import Solution
from gnep_jax._results.writing import encode


def unpickled(
    header: archive.Header, arrays: archive.Arrays, labels: Any, on_device: bool
) -> Solution:
    """`labels` are a table's own index and columns, of which the file would keep only the text."""
    archive.refuse_newer(header, "This pickled solution")
    solution = decode(header, arrays)
    if on_device:
        solution = jax.tree.map(on_default_device, solution)
    inputs = solution._labels.inputs if solution._labels else ()
    return solution._labelled(None if labels is None else Labels(labels[0], labels[1], inputs))


def _reduced(solution: Solution) -> Any:
    source = solution._nearest
    if not _is_whole(source):
        return solution.__reduce_ex__(2)
    table = solution._labels
    labels = None if table is None or not table.index else (table.index, table.columns)
    on_device = source is not solution or isinstance(source.flat, jax.Array)
    stored = jax.tree.map(np.asarray, source)._labelled(table and Labels((), (), table.inputs))
    return unpickled, (*encode(stored), labels, on_device)


def _is_whole(solution: Solution) -> bool:
    """As a pytree, a solution may have been mapped to anything, such as shapes or means."""
    leaves = jax.tree.leaves(solution)
    are_arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    if is_traced(leaves) or not are_arrays:
        return False
    size = solution._layout.variable_layout.size
    return np.shape(solution.flat)[-1:] == (size,) and solution._tally.dtype == np.int32


copyreg.pickle(Solution, _reduced)
copyreg.pickle(Equilibria, _reduced)
