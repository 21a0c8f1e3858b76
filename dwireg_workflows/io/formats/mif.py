"""MRtrix3's own image format, ``.mif`` and ``.mif.gz``, and ``.mih`` with its data file."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.errors import InputError
from dwireg_workflows.io.files import existing
from dwireg_workflows.io.formats.storage import Header, reading

MAGIC = b"mrtrix image"
_LONGEST_HEADER = 100_000


def read_header(path: Path, in_space: bool = True) -> Header:
    """Unless ``in_space``, the axes count something else, such as fixels, and the file's transform means nothing."""
    fields = read_fields(path)
    if len(fields["file"]) > 1:
        raise InputError(f"{path}: its values are spread over several files. Join them: mrconvert it to a .mif.")

    def numbers(key: str) -> np.ndarray:
        return np.array([[float(word) for word in line.split(",")] for line in fields[key]])

    try:
        shape = tuple(int(size) for size in numbers("dim")[0])
        layout = [word.strip() for word in fields["layout"][0].split(",")]
        ranks = [abs(int(word)) for word in layout]
        if len(set(ranks)) != len(shape) or len(ranks) != len(shape):
            raise ValueError("the layout does not match the dimensions")
        affine = np.eye(4)
        if in_space:
            affine[:3] = numbers("transform")[:3]
            affine[:3, :3] *= numbers("vox")[0, :3]
        else:
            affine[:3] /= max(*shape, 1)  # a million fixels must not be taken for a field of view
        values_file, offset = _place_of_values(path, fields)
        intercept, slope = numbers("scaling")[0] if fields["scaling"] else (0.0, 1.0)
        gradients = numbers("dw_scheme")[:, :4] if fields["dw_scheme"] else None
        flipped = tuple(axis for axis, word in enumerate(layout) if word.startswith("-"))
        storage = _dtype(fields["datatype"][0]), offset, tuple(np.argsort(ranks).tolist()), flipped
    except (ValueError, IndexError, TypeError, OverflowError) as error:
        raise InputError(f"{path}: its header is incomplete or damaged ({error}). Rewrite it with mrconvert.") from None
    if not (values_file.exists() or values_file.is_symlink()):
        raise InputError(f"{path}: its values lie in {values_file}: no such file. Keep the two together.")
    scaling = float(slope), float(intercept)
    return Header(path, shape, affine, *storage, *scaling, gradients=gradients, data_file=existing(values_file))


def data_file(path: Path) -> Path:
    """Where the values of a ``.mih`` lie."""
    try:
        return _place_of_values(path, read_fields(path))[0]
    except (OSError, ValueError, IndexError):
        return path  # reading it will say what is wrong


def _place_of_values(path: Path, fields: dict[str, list[str]]) -> tuple[Path, int]:
    name, _, offset = fields["file"][0].rpartition(" ")
    if not (name and offset.isdigit()):
        name, offset = fields["file"][0], "0"
    return path if name.strip() == "." else path.parent / name.strip(), int(offset)


def header_bytes(data: np.ndarray, grid: Grid, gradients: np.ndarray | None, note: str | None, **more: object) -> bytes:
    def listed(values: object) -> str:
        return ",".join(f"{value:.12g}" for value in np.asarray(values))

    kind = {"f": "Float", "i": "Int", "u": "UInt"}[data.dtype.kind]
    lines = [
        MAGIC.decode(),
        f"dim: {listed(data.shape)}",
        f"vox: {listed([*grid.voxel_size, *[1] * (data.ndim - 3)])}",
        "layout: " + ",".join(f"+{axis}" for axis in range(data.ndim)),
        f"datatype: {kind}{8 * data.itemsize}{'LE' if data.itemsize > 1 else ''}",
        *(f"transform: {listed(row)}" for row in grid.affine[:3] / [*grid.voxel_size, 1]),
        *(f"dw_scheme: {listed(row)}" for row in ([] if gradients is None else gradients)),
        *([f"dwireg: {note}"] if note else []),
        *(f"{key}: {value}" for key, value in more.items()),
    ]
    text = "\n".join(lines)
    offset = (len(text) + 48) // 16 * 16
    return f"{text}\nfile: . {offset}\nEND\n".encode().ljust(offset, b"\0")


def read_fields(path: Path) -> dict[str, list[str]]:
    """The header's lines, by their keys in lower case."""
    fields: dict[str, list[str]] = defaultdict(list)
    with reading(path) as stream:
        for _ in range(_LONGEST_HEADER):
            line = stream.readline(_LONGEST_HEADER)
            if line.strip() == b"END" or (not line and path.suffix.lower() == ".mih"):
                return fields
            if not line:
                break
            key, _, value = line.decode(errors="replace").partition(":")
            fields[key.strip().lower()].append(value.split("#")[0].strip())
    raise InputError(f"{path}: is truncated or damaged (its header has no END). Copy or download it again.")


def _dtype(name: str) -> np.dtype:
    if name.lower() == "bit":
        return np.dtype(bool)
    if not (match := re.fullmatch(r"(float|int|uint)(8|16|32|64)(le|be)?", name.lower())):
        raise ValueError(f"data type {name} is not supported")
    return np.dtype(match[1] + match[2]).newbyteorder(">" if match[3] == "be" else "<")
