"""File names, and writing that never leaves half a file under its final name."""

import csv
import glob
import io
import json
import math
import os
import socket
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dwireg_workflows.errors import InputError

PathLike = str | os.PathLike[str]
IMAGE_SUFFIXES = (".nii.gz", ".nii", ".mif.gz", ".mif")
_ABANDONED_SECONDS = 60
_ledgers: list[list[Path]] = []


def stem(path: PathLike) -> str:
    name = Path(path).name
    return next((name[: -len(end)] for end in IMAGE_SUFFIXES if name.lower().endswith(end)), Path(path).stem)


def beside(path: PathLike, ending: str) -> Path:
    return Path(path).with_name(stem(path) + ending)


def existing(path: PathLike) -> Path:
    file = Path(path)
    if file.is_symlink() and not file.exists():
        raise InputError(f"{file}: is a link to a missing file. If this is a DataLad dataset, `datalad get` it.")
    if not file.is_file():
        raise InputError(f"{file}: {'is a folder, not a file' if file.is_dir() else 'no such file'}. Check the path.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file}: cannot be read. Check its permissions.")
    return file


def protect(inputs: Iterable[PathLike], outputs: Iterable[PathLike]) -> None:
    """Refuse to write where an input lies."""
    taken = {Path(path).resolve() for path in inputs}
    for path in outputs:
        if Path(path).resolve() in taken:
            raise InputError(f"{path}: is an input, and would be overwritten. Choose another place for the output.")


@contextmanager
def recording_writes() -> Iterator[list[Path]]:
    """A list that fills with the files written during the block."""
    ledger: list[Path] = []
    _ledgers.append(ledger)
    try:
        yield ledger
    finally:
        _ledgers.pop()


def stamp(path: PathLike) -> list[int] | None:
    """What changes when a file does; None if there is no such file."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch name with the same ending, which takes the place of ``path`` if the block succeeds."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    here = f".part-{zlib.crc32(socket.gethostname().encode()):x}-"
    scratch = final.with_name(f"{here}{os.getpid()}-{final.name}")
    for other in final.parent.glob(f".part-*-*-{glob.escape(final.name)}"):
        old = time.time() - (stamp(other) or (0, 0))[1] / 1e9 > _ABANDONED_SECONDS
        if old or (other.name.startswith(here) and not _is_running(other.name.split("-")[2])):
            other.unlink(missing_ok=True)  # left by a killed run
    try:
        yield scratch
        scratch.replace(final)
        for ledger in _ledgers:
            ledger.append(final.absolute())
    finally:
        scratch.unlink(missing_ok=True)


def _is_running(process_id: str) -> bool:
    try:
        os.getpgid(int(process_id))
    except (ProcessLookupError, ValueError):
        return False
    return True


def write_text(path: PathLike, text: str) -> Path:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
    return Path(path)


def write_json(path: PathLike, content: Any) -> Path:
    return write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")


def read_json(path: PathLike) -> dict[str, Any]:
    try:
        content = json.loads(existing(path).read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Correct or remove it.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path}: holds no JSON object. It should look like {{"name": value}}.')
    return content


def write_tsv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> Path:
    """A BIDS table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return "'" + value if value.startswith(("=", "+", "-", "@")) else value or "n/a"
        return "n/a" if value is None else json.dumps(float(f"{value:.6g}") if isinstance(value, float) else value)

    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([columns, *([cell(_plain(row.get(key))) for key in columns] for row in rows)])
    return write_text(path, text.getvalue())


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
