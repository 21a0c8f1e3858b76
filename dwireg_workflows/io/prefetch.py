"""Unpacking a command's gzipped images on a spare core while Python is still importing the heavy libraries."""

import contextlib
import os
import threading
from pathlib import Path

from isal import isal_zlib

_LARGEST = 200_000_000
_GZIP = 31
_started: dict[str, tuple[threading.Thread, list[bytes]]] = {}


def prefetch(*paths: str) -> None:
    for path in paths:
        result: list[bytes] = []
        thread = threading.Thread(target=_unpack, args=(Path(path), result), daemon=True)
        thread.start()
        _started[os.path.abspath(path)] = thread, result  # noqa: PTH100


def take(path: Path) -> bytes | None:
    """The file's unpacked bytes, once, if they were prefetched."""
    _wait()
    _, result = _started.pop(os.path.abspath(path), (None, []))  # noqa: PTH100
    return result[0] if result else None


def _unpack(path: Path, result: list[bytes]) -> None:
    """Any trouble is left for the ordinary reader to explain."""
    with contextlib.suppress(Exception):
        if path.is_file() and path.stat().st_size < _LARGEST:
            unpacker = isal_zlib.decompressobj(_GZIP)
            data = unpacker.decompress(path.read_bytes(), 2 * _LARGEST)
            if unpacker.eof and not unpacker.unused_data:
                result.append(data)


def _wait() -> None:
    for thread, _ in _started.values():
        thread.join()


os.register_at_fork(before=_wait)
