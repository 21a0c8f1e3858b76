"""Unpacking a command's gzipped images on a spare core while Python is still importing the heavy libraries."""

import contextlib
import os
import threading
from pathlib import Path

from isal import isal_zlib

_LARGEST = 200_000_000
_GZIP = 31
_started: dict[tuple[int, ...], tuple[threading.Thread, list[bytes]]] = {}


def prefetch(*paths: str) -> None:
    for path in filter(Path.is_file, map(Path, paths)):
        result: list[bytes] = []
        thread = threading.Thread(target=_unpack, args=(path, result), daemon=True)
        thread.start()
        _started[_identity(path)] = thread, result


def take(path: Path) -> bytes | None:
    """The file's unpacked bytes, once, if they were prefetched and it has not changed since."""
    _wait()
    _, result = _started.pop(_identity(path), (None, []))
    return result[0] if result else None


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _unpack(path: Path, result: list[bytes]) -> None:
    """Any trouble is left for the ordinary reader to explain."""
    with contextlib.suppress(Exception):
        if path.stat().st_size < _LARGEST:
            unpacker = isal_zlib.decompressobj(_GZIP)
            data = unpacker.decompress(path.read_bytes(), 2 * _LARGEST)
            if unpacker.eof and not unpacker.unused_data:
                result.append(data)


def _wait() -> None:
    for thread, _ in _started.values():
        thread.join()


os.register_at_fork(before=_wait)
