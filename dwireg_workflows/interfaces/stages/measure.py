"""Metrics of transforms, tensors and FODs in files."""

from pathlib import Path
from typing import Any

import numpy as np

from dwireg_workflows.core.evaluation import metrics
from dwireg_workflows.core.evaluation.quality import WHITE_MATTER_FA
from dwireg_workflows.core.grid import Grid
from dwireg_workflows.core.images import Image, nonempty
from dwireg_workflows.core.models.peaks import sh_peaks
from dwireg_workflows.core.models.tensor import fractional_anisotropy
from dwireg_workflows.core.transforms.field import Field
from dwireg_workflows.core.transforms.inverse import sampled_inverse
from dwireg_workflows.errors import InputError
from dwireg_workflows.interfaces.stages.records import Outputs
from dwireg_workflows.io.arrays import load_mask, open_image
from dwireg_workflows.io.files import write_json
from dwireg_workflows.io.images import load_image
from dwireg_workflows.io.transforms import load_transform

_PEAK_VOXELS = 5000


def measure_transform(out_dir: Path, transform_file: str, mask_file: str, truth_file: str | None = None) -> Outputs:
    """Jacobian range, folds and inverse consistency; with a truth, also endpoint error, curl, divergence and C."""
    grid = open_image(mask_file).grid
    field, *truth = (
        Field.from_transform(load_transform(file), grid) for file in filter(None, (transform_file, truth_file))
    )
    return _reported(out_dir, transform_scores(field, load_mask(mask_file, grid), *truth))


def measure_tensors(
    out_dir: Path, fixed_file: str, moving_file: str, mask_file: str, format: str | None = None
) -> Outputs:
    """The median first-eigenvector angle and the mean OVL of two tensor images, where the first's FA exceeds 0.3."""
    return _reported(out_dir, tensor_scores(*_on_one_grid(fixed_file, moving_file, mask_file, "tensor", format)))


def measure_peaks(
    out_dir: Path, fixed_file: str, moving_file: str, mask_file: str, format: str | None = None
) -> Outputs:
    """The mean orientational discrepancy between the peaks of two FOD images."""
    return _reported(out_dir, peak_scores(*_on_one_grid(fixed_file, moving_file, mask_file, "fod", format)))


def transform_scores(field: Field, mask: np.ndarray, truth: Field | None = None) -> dict[str, Any]:
    scores = metrics.field_errors(field, truth, mask) if truth else {}
    points = field.positions()[mask]
    reach = Grid.around(points.min(axis=0) - 1, points.max(axis=0) + 1, float(field.grid.voxel_size.min()))
    inverse = sampled_inverse(field, reach)
    return (
        scores
        | metrics.regularity(field, mask)
        | {"inverse_error_mm": metrics.inverse_error(field, inverse, field.grid.points(mask))}
    )


def tensor_scores(fixed: Image, moved: Image, mask: np.ndarray) -> dict[str, Any]:
    white = mask & (fractional_anisotropy(fixed.data) > WHITE_MATTER_FA) & nonempty(moved.data)
    if not white.any():
        return {"angle_deg": None, "ovl": None}
    pair = fixed.data[white], moved.data[white]
    return {"angle_deg": float(np.median(metrics.principal_angles(*pair))), "ovl": float(metrics.overlap(*pair).mean())}


def peak_scores(fixed: Image, moved: Image, mask: np.ndarray) -> dict[str, Any]:
    step = int(mask.sum()) // _PEAK_VOXELS + 1
    found = metrics.orientational_discrepancy(sh_peaks(fixed.data[mask][::step]), sh_peaks(moved.data[mask][::step]))
    return {"peak_discrepancy_deg": float(np.nanmean(found)) if np.isfinite(found).any() else None}


def _on_one_grid(first: str, second: str, mask: str, kind: str, format: str | None) -> tuple[Image, Image, np.ndarray]:
    fixed, moved = load_image(first, kind, format), load_image(second, kind, format)
    if not fixed.grid.matches(moved.grid):
        raise InputError(f"{second}: is not on the grid of {first}. Move it there with dwireg apply.")
    return fixed, moved, load_mask(mask, fixed.grid)


def _reported(out_dir: Path, scores: dict[str, Any]) -> Outputs:
    return {"scores": scores, "metrics_file": write_json(out_dir / "metrics.json", scores)}
