"""What identifies a batch, so that a checkpoint is resumed by the same batch alone."""

from __future__ import annotations

import json
from typing import Any

import jax

from gnep_jax._batch.digests import array_digest, changed, game_digests, versions
from gnep_jax._batch.inputs import Batch
from gnep_jax._batch.probes import moved, probe
from gnep_jax._batch.starts import Given
from gnep_jax._common.arrays import is_numeric
from gnep_jax._results.layouts import describe

_NAMES_SHOWN = 6


def fingerprint(batch: Batch) -> dict[str, Any]:
    """Plain data that can be stored as JSON."""
    job, (traced_game, solver, history, *_) = batch.job, batch.job.plan
    settings = {
        "the number of rows": batch.size,
        "the precision": traced_game.dtype.name,
        "`solver`": repr(solver),
        "`variational`": traced_game.layout.variational,
        "`tol`": float(job.tol),
        "`max_steps`": int(job.max_steps),
        "`history`": bool(history),
        "`continuation`": batch.continuation,
    }
    if traced_game.feedback is not None:  # the checkpoints of other games have no such key
        settings["`feedback`"] = True
    found = {
        "settings": settings,
        "inputs": _inputs(batch),
        "layout": describe(traced_game.layout)["players"],
        "versions": versions(),
        "digests": game_digests(traced_game, job.parameters),
        "probes": probe(batch),
    }
    return json.loads(json.dumps(found))


def is_upgraded(before: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether other code traced the game, so that only its values can be compared."""
    return bool(before["versions"] != now["versions"])


def differences(before: dict[str, Any], now: dict[str, Any]) -> str:
    """What has changed, in words; empty if nothing has."""
    names = [
        f"{name} (was {before['settings'].get(name)}, now {now['settings'].get(name)})"
        for name in changed(before["settings"], now["settings"])
    ]
    # Another precision or `variational` changes every function's trace too.
    if not names:
        names = changed(before["inputs"], now["inputs"])
        if is_upgraded(before, now):  # a later release may read more of a table's columns
            names = [n for n in names if n in before["inputs"] or not n.startswith("`args")]
        if before["layout"] != now["layout"]:
            names.append("the game's players, their shapes or their number of constraints")
        elif not is_upgraded(before, now):
            names += changed(before["digests"], now["digests"])
    # Another version may trace the same function differently, but its values stay.
    names = names or moved(before["probes"], now["probes"], now["settings"]["the precision"])
    more = [f"{len(names) - _NAMES_SHOWN} more"] * (len(names) > _NAMES_SHOWN)
    return ", ".join(names[:_NAMES_SHOWN] + more)


def _inputs(batch: Batch) -> dict[str, str]:
    starts, fixed = batch.starts, batch.job.parameters
    found: dict[str, Any]
    if isinstance(starts, Given):
        found = {"the starts": starts.x, "the starts' multipliers": starts.y}
    else:
        found = {"`key`": starts.cube.words, "`radius`": starts.radius}
    found["`weights`"] = fixed.weights if batch.weights is None else batch.weights
    digests = {name: array_digest(array) for name, array in found.items() if array is not None}
    arrays = (batch.args.tables.get(k, leaf) for k, leaf in enumerate(fixed.args))
    for path, leaf in jax.tree.leaves_with_path(batch.args.example):
        name = f"`args{jax.tree_util.keystr(path)}`"
        if is_numeric(leaf):
            digests[name] = array_digest(next(arrays))
        elif isinstance(leaf, str | bool):  # any other fixed leaf shows in the functions
            digests[name] = repr(leaf)
    return digests
