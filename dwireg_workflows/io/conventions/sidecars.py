"""What an image says that it holds: in the JSON file beside it and, in case that is lost, in its own header."""

from pathlib import Path
from typing import Any

import numpy as np

from dwireg_workflows import __version__
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import Series
from dwireg_workflows.errors import InputError
from dwireg_workflows.io.files import PathLike, beside
from dwireg_workflows.io.formats.arrays import read_note, save_array
from dwireg_workflows.io.formats.text.documents import read_json, write_json

FORMAT_VERSION = 1
_NOTED = "Kind", "Format", "OrientationEncoding", "Components", "Units", "Description", "LinearPart", "Checksum"
"""What is needed to read the values. Paths and other provenance stay out of the image."""


def save_with_sidecar(
    path: PathLike,
    data: np.ndarray | Series,
    grid: Grid,
    fields: dict[str, Any],
    intent: str | None = None,
    gradients: np.ndarray | None = None,
) -> Path:
    version = {"DwiregFormatVersion": FORMAT_VERSION}
    save_array(path, data, grid, intent, gradients, version | {key: fields[key] for key in _NOTED if key in fields})
    write_json(beside(path, ".json"), {**version, "DwiregVersion": __version__, **fields})
    return Path(path)


def read_sidecar(image: PathLike) -> dict[str, Any]:
    """The sidecar's fields. Unless they say what the image is, those noted in its header are added."""
    content = _beside(image)
    if not _says_kind(content):
        note = read_note(image)
        check_version(image, note.get("DwiregFormatVersion", FORMAT_VERSION))
        content = content | note
    return content


def has_sidecar(image: PathLike) -> bool:
    """Whether a file beside the image says what it is."""
    return _says_kind(_beside(image))


def _beside(image: PathLike) -> dict[str, Any]:
    path = beside(image, ".json")
    content = read_json(path) if path.is_file() else {}
    check_version(path, content.get("DwiregFormatVersion", FORMAT_VERSION))
    return content


def _says_kind(content: dict[str, Any]) -> bool:
    return not {"Kind", "Format", "OrientationEncoding"}.isdisjoint(content)


def check_version(path: PathLike, version: object, newest: int = FORMAT_VERSION) -> None:
    if not isinstance(version, int) or version > newest:
        raise InputError(
            f"{path}: has format version {version}, and this release reads up to {newest}. Upgrade dwireg-workflows."
        )
