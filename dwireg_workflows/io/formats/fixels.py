"""MRtrix3's fixel folder: ``index.mif``, ``directions.mif``, and data files with a row for each fixel."""

from pathlib import Path

import numpy as np

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.fixels import Fixels
from dwireg_workflows.errors import InputError
from dwireg_workflows.io.files import PathLike, existing
from dwireg_workflows.io.formats import mif
from dwireg_workflows.io.formats.packing import write_array

INDEX, DIRECTIONS = "index.mif", "directions.mif"


def save_fixels(folder: Path, fixels: Fixels, **keys: str) -> Path:
    """Write the directions and then the index, which is returned. ``keys`` go into their headers."""
    voxels, firsts, counts = np.unique(fixels.voxels, return_index=True, return_counts=True)
    index = np.zeros((*fixels.grid.shape, 2), np.uint32)
    index.reshape(-1, 2)[voxels] = np.column_stack([counts, firsts])
    save_fixel_data(folder / DIRECTIONS, fixels.directions, **keys)
    header = mif.header_bytes(index, fixels.grid, None, None, nfixels=len(fixels.voxels), **keys)
    write_array(folder / INDEX, header, index)
    return folder / INDEX


def load_fixels(index_file: PathLike) -> Fixels:
    """From an index, and the directions beside it."""
    header = mif.read_header(existing(index_file))
    if header.shape[3:] != (2,):
        raise InputError(f"{index_file}: does not hold a count and an offset a voxel. Give a fixel folder's {INDEX}.")
    counts, firsts = header.read(keep_type=True).reshape(-1, 2).astype(np.intp).T
    occupied = np.flatnonzero(counts)
    occupied = occupied[np.argsort(firsts[occupied])]
    directions = load_fixel_data(header.path.with_name(DIRECTIONS))
    if directions.shape != (counts.sum(), 3):
        raise InputError(f"{index_file}: does not match the {DIRECTIONS} beside it. Make the fixels again.")
    return Fixels(header.grid, np.repeat(occupied, counts[occupied]), directions)


def save_fixel_data(path: Path, values: np.ndarray, **keys: str) -> Path:
    """Write (N,) or (N, C) values. Under any transform but the identity, MRtrix3 might reverse or swap their axes."""
    data = values.astype(np.float32).reshape(len(values), -1, 1)
    write_array(path, mif.header_bytes(data, Grid(data.shape, np.eye(4)), None, None, **keys), data)
    return path


def load_fixel_data(path: PathLike) -> np.ndarray:
    """(N,) or (N, C) values."""
    values = mif.read_header(existing(path), in_space=False).read()[:, :, 0]
    return values[:, 0] if values.shape[1] == 1 else values


def header_key(path: Path, key: str) -> str:
    """One of the ``keys`` that a file was saved with; empty if it has none such, or cannot be read."""
    try:
        return "".join(mif.read_fields(path)[key])
    except (OSError, InputError):
        return ""
