"""A JSON note in an image's own header, which stays with the image when the files beside it do not.

Other tools copy headers onto other data. So a note names the voxels that it was written for, and counts only for them.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.io.formats.mif import MAGIC
from dwireg_workflows.io.formats.storage import Header, reading
from dwireg_workflows.io.formats.stored_grid import on_disk

_START = b'{"DwiregNote":'
_NIFTI_HEADER = 348
_REACH = 1 << 20
"""How far into a file a note is looked for; enough for a gradient table of 20,000 volumes."""
_SAMPLE = np.s_[::3, ::3, ::3]
_checksums: dict[tuple[int, ...], str] = {}


def checksum(values: np.ndarray) -> str:
    """Ties a description to the values (X, Y, Z, ...) that it was written for. A sample of them is enough."""
    return _crc(values[_SAMPLE])


class RunningChecksum:
    """The ``checksum`` of an image that is never whole. ``value`` holds its place until all volumes have passed."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sample = np.empty(np.broadcast_to(0, shape)[_SAMPLE].shape, np.float32, order="F")
        self.value = 8 * "0"

    def passing(self, volumes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        samples = self._sample.reshape(*self._sample.shape[:3], -1, order="F")
        for index, volume in enumerate(volumes):
            samples[..., index] = volume[_SAMPLE]
            yield volume
        self.value = _crc(self._sample)


def note_text(fields: Mapping[str, Any], shape: tuple[int, ...], grid: Grid, checksum: str) -> str:
    """One line of ASCII, without the ``#`` that begins a comment in MRtrix's headers."""
    voxels = {"Shape": shape, "Affine": grid.affine[:3].round(5), "Checksum": checksum}
    text = json.dumps({"DwiregNote": fields, "For": voxels}, separators=(",", ":"), default=np.ndarray.tolist)
    return text.replace("#", "\\u0023")


def find_note(path: Path) -> dict[str, Any] | None:
    """The note as it stands, whichever voxels it is for. A damaged one is none."""
    with reading(path) as stream:
        start = stream.read(_NIFTI_HEADER + 4)
        if start.startswith(MAGIC) or any(start[_NIFTI_HEADER:]):  # these four bytes announce an extension
            start += stream.read(_REACH)
    if (at := start.find(_START)) < 0:
        return None
    try:
        return json.JSONDecoder().raw_decode(start[at:].decode("latin-1"))[0]
    except ValueError:
        return None


def fields_for(header: Header, note: dict[str, Any]) -> dict[str, Any]:
    """The note's fields if it was written for this image, and otherwise none."""
    try:
        fields, voxels = dict(note["DwiregNote"]), note["For"]
        placed = np.allclose(voxels["Affine"], on_disk(header.grid).affine[:3], atol=1e-3)
        alike, written = placed and tuple(voxels["Shape"]) == header.shape, voxels["Checksum"]
    except (KeyError, TypeError, ValueError):
        return {}
    return fields if alike and written == _stored_checksum(header) else {}


def _stored_checksum(header: Header) -> str:
    """Remembered, since it takes a pass through the file and several readers ask."""
    status = (header.data_file or header.path).stat()
    state = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns
    if state not in _checksums:
        _checksums[state] = _crc(header.read(box=_SAMPLE))
    return _checksums[state]


def _crc(values: np.ndarray) -> str:
    crc = 0
    for plane in values:
        crc = zlib.crc32(plane.astype("<f4").tobytes(), crc)
    return f"{crc:08x}"
