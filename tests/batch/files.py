"""Saved solutions, read and edited with NumPy alone, as docs/file-format.md describes them."""

import hashlib
import json
from contextlib import contextmanager

import numpy as np


def read(path):
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").tobytes()), arrays


def write(path, header, arrays):
    sums = {
        name: hashlib.sha256(f"{a.dtype.str}{list(a.shape)}".encode() + a.tobytes()).hexdigest()
        for name, a in arrays.items()
    }
    text = json.dumps(header | {"checksums": sums})
    np.savez(path, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def as_if_upgraded(folder, target):
    """Copy a checkpoint as another version would have written it."""
    for path in sorted(folder.iterdir()):
        header, arrays = read(path)
        marks = header["checkpoint"]["fingerprint"]
        marks.update(versions="older", digests=dict.fromkeys(marks["digests"], "traced otherwise"))
        write(target / path.name, header, arrays)


@contextmanager
def solved_rows(folder):
    """The rows that the block solves, and so writes to this checkpoint. It fills at the end."""

    def chunks():
        return {(p, p.stat().st_ino, p.stat().st_mtime_ns) for p in folder.glob("rows-*.npz")}

    rows, before = [], chunks()
    yield rows
    for path, *_ in sorted(chunks() - before):
        header, arrays = read(path)
        first = header["checkpoint"]["first"]
        rows.extend(range(first, first + len(arrays["x"])))
