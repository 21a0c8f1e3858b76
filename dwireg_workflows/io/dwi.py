"""Diffusion-weighted images with their gradients."""

import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dwireg_workflows.core.coherence import check_axes
from dwireg_workflows.core.grid import Box
from dwireg_workflows.core.images import DWI, Gradients
from dwireg_workflows.errors import InputError, InputWarning
from dwireg_workflows.io.arrays import open_image, read_finite, save_array
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.io.frames import fsl_frame
from dwireg_workflows.io.gradients import GradientTable, find_gradients, mrtrix_rows, read_gradients, write_gradients
from dwireg_workflows.io.sidecars import write_sidecar
from dwireg_workflows.io.storage import Header

GradientCheck = Literal["refuse", "fix", "off"]


def open_dwi(
    path: PathLike, bval: PathLike | None = None, bvec: PathLike | None = None, grad: PathLike | None = None
) -> tuple[Header, GradientTable]:
    """The checked header and gradient table; no voxel is read yet."""
    header = open_image(path)
    if header.volumes == 1:
        raise InputError(f"{path}: is a single 3D volume, not a diffusion series. Give the 4D DWI.")
    return header, read_gradients(header, find_gradients(header, bval, bvec, grad))


def load_dwi(
    path: PathLike, bval: PathLike | None = None, bvec: PathLike | None = None, grad: PathLike | None = None
) -> DWI:
    """A DWI with its gradients in world axes. They are found beside the image unless named."""
    return read_dwi(*open_dwi(path, bval, bvec, grad))


def read_dwi(header: Header, table: GradientTable, box: Box | None = None) -> DWI:
    data, count = read_finite(header, box=box), int(table.kept.sum())
    data = data[..., :count] if table.kept[:count].all() else data[..., table.kept]
    return DWI(data, header.grid.crop(box) if box else header.grid, table.gradients)


def save_dwi(path: PathLike, dwi: DWI, **sidecar: Any) -> Path:
    """Write a DWI with ``.bval``, ``.bvec``, ``.b`` and a sidecar."""
    save_array(path, dwi.data, dwi.grid, gradients=mrtrix_rows(dwi.gradients))
    write_gradients(path, dwi.gradients, dwi.grid)
    write_sidecar(path, Kind="dwi", GradientFrame={"bvec": "bvec", "b": "xyz"}, **sidecar)
    return Path(path)


def checked_dwi(dwi: DWI, mask: np.ndarray, table: GradientTable, check: GradientCheck) -> DWI:
    """The DWI once its fibres are seen to run along its tracts; if they do not, mended or refused."""
    if check == "off":
        return dwi
    # A world-axis table may have been made from a wrong bvec, so the image's axes are suspects too.
    frames = [table.frame, fsl_frame(dwi.grid)]
    verdict = check_axes(dwi, mask, frames)
    if verdict.correction is None:
        if not verdict.conclusive:
            message = f"{table.source}: there is too little evidence to check the gradient directions."
            warnings.warn(message, InputWarning, stacklevel=2)
        return dwi
    fault = f"{table.source}: the gradient directions do not follow the tracts. They do if you "
    fault += _describe(verdict.correction, table.frame)
    if check == "refuse":
        raise InputError(f"{fault}. Mend the table, or pass --fix-gradients (or --no-gradient-check to trust it).")
    warnings.warn(f"{fault}; that was done.", InputWarning, stacklevel=2)
    return DWI(dwi.data, dwi.grid, Gradients(dwi.gradients.bvalues, dwi.gradients.directions @ verdict.correction.T))


def _describe(correction: np.ndarray, frame: np.ndarray) -> str:
    change = np.linalg.inv(frame) @ correction @ frame
    if np.abs(change - np.rint(change)).max() > 1e-3:
        return f"multiply each by {np.round(change, 4).tolist()}"
    change = np.rint(change * (-1 if change.sum() < 0 else 1))
    sources = np.abs(change).argmax(axis=1)
    signs = change.sum(axis=1)
    if (sources == range(3)).all():
        axis = int(signs.argmin())
        return f"negate {'xyz'[axis]} (the {('first', 'second', 'third')[axis]} row of a bvec)"
    listed = ", ".join("-" * int(sign < 0) + "xyz"[source] for sign, source in zip(signs, sources, strict=True))
    return f"swap axes, replacing x, y, z with {listed}"
