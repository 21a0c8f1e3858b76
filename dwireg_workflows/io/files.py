"""File names, and what can be told of a file without reading it."""

import os
import time
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from dwireg_workflows.errors import InputError

PathLike = str | os.PathLike[str]
WRITTEN_SUFFIXES = (".nii.gz", ".nii", ".mif.gz", ".mif")
IMAGE_SUFFIXES = (*WRITTEN_SUFFIXES, ".hdr", ".img", ".hdr.gz", ".img.gz", ".mih", ".nrrd", ".nhdr")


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


def stamp(path: PathLike) -> list[int] | None:
    """What changes when a file does; None if there is no such file."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def matching(folder: Path, pattern: str) -> list[Path]:
    """A thousand scans may ask about one folder, so the answer is kept while the folder is unchanged.

    One that has only just changed could do so again within the same tick of its clock.
    """
    changed = (stamp(folder) or (0, 0))[1]
    search = _matching if time.time() - changed / 1e9 > 2 else _matching.__wrapped__
    return list(search(folder, pattern, changed))


@lru_cache(64)
def _matching(folder: Path, pattern: str, changed: int) -> list[Path]:
    return sorted(folder.glob(pattern))
