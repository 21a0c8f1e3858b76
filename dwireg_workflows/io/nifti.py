"""NIfTI-1 and NIfTI-2 headers."""

import io
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np

from dwireg_workflows.core.grid import Grid
from dwireg_workflows.errors import InputError, InputWarning
from dwireg_workflows.io.storage import Header, reading


def read_header(path: Path) -> Header:
    with reading(path) as stream:
        block = stream.read(540)
    kind = next((kind for kind in (nib.Nifti1Header, nib.Nifti2Header) if kind.may_contain_header(block)), None)
    if kind is None:
        raise InputError(
            f"{path}: is not a NIfTI or MRtrix image, or its header is truncated. Give a .nii or .mif file."
        )
    try:
        header = kind(block[: kind.sizeof_hdr], check=False)
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
        sform, qform = header.get_sform(coded=True)[0], _qform(header)
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        offset = max(int(header["vox_offset"]), kind.single_vox_offset)
    except (nib.spatialimages.HeaderDataError, KeyError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: its header is damaged ({error}). Convert the scan again.") from None
    affine = qform if sform is None else sform
    if affine is None:
        raise InputError(
            f"{path}: has neither a usable qform nor an sform, so left cannot be told from right. "
            "Convert the scan again, or set its orientation."
        )
    scaling = float(slope or 1), float(intercept or 0)
    axes = tuple(range(len(shape)))
    found = Header(path, tuple(map(int, shape)), affine, dtype, offset, axes, (), *scaling, int(header["intent_code"]))
    if qform is not None and np.abs(qform - affine)[:3, :3].max() > 0.05 * found.grid.voxel_size.max():
        warnings.warn(f"{path}: its qform and sform disagree; the sform is used.", InputWarning, stacklevel=2)
    return found


def header_bytes(data: np.ndarray, grid: Grid, intent: str | None) -> bytes:
    header = nib.Nifti1Header()
    header.set_data_shape(data.shape)
    header.set_data_dtype(data.dtype)
    header.set_qform(grid.affine, 1)
    header.set_sform(grid.affine, 1)
    header.set_xyzt_units("mm")
    if intent:
        header.set_intent(intent, (3,) if intent == "symmetric matrix" else ())
    block = io.BytesIO()
    header.write_to(block)
    return block.getvalue().ljust(header.get_data_offset(), b"\0")


def _qform(header: nib.Nifti1Header) -> np.ndarray | None:
    """A damaged qform does not matter while there is an sform."""
    try:
        return header.get_qform(coded=True)[0]
    except (nib.spatialimages.HeaderDataError, ValueError):
        return None
