"""Named arrays and a JSON header in one `.npz` file: checksummed, versioned and never partial."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "gnep-jax solution"
VERSION = 4
UNFINISHED = ".unfinished"

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


class DamagedFileError(ValueError):
    """A file cannot be read back as it was written."""


def checksum(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{list(array.shape)}".encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def write(path: Any, header: Header, arrays: Arrays) -> None:
    # Resolved, so that a link is written through and not replaced.
    target = _path(path).resolve()
    sums = {name: checksum(array) for name, array in arrays.items()}
    text = json.dumps({"format": FORMAT, "version": VERSION, **header, "checksums": sums})
    contents: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:12]}{UNFINISHED}")
    try:
        with draft.open("xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(f"Cannot write '{path}': {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def read(path: Any) -> tuple[Header, Arrays]:
    with _path(path).open("rb") as file:
        try:
            contents = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(contents["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("it has another format")
            if header["version"] <= VERSION:
                return header, {
                    name: _checked(name, contents[name], expected)
                    for name, expected in header["checksums"].items()
                }
        except MemoryError:
            raise
        except (
            Exception
        ) as error:  # a changed byte can make zipfile and NumPy raise almost anything
            raise DamagedFileError(
                f"'{path}' is damaged, or was not written by Solution.save. Restore it from a "
                "copy, or solve again."
            ) from error
    raise _too_new(header, f"'{path}'")


def refuse_newer(header: Header, what: str) -> None:
    if header["version"] > VERSION:
        raise _too_new(header, what)


def _too_new(header: Header, what: str) -> ValueError:
    return ValueError(
        f"{what} has format version {header['version']}, from a newer gnep-jax; this one reads "
        f"up to version {VERSION}. To upgrade, install a newer clone or git revision."
    )


def _checked(name: str, array: np.ndarray, expected: str) -> np.ndarray:
    if checksum(array) != expected:
        raise ValueError(f"the array {name!r} does not match its checksum")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a file name, not {path!r:.60}.")
    return Path(path).expanduser()
