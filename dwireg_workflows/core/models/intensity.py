"""The smooth field by which a scanner's gain and receive coil multiply a scan."""

import itertools

import numpy as np

from dwireg_workflows.core.data.image import DWI, floats
from dwireg_workflows.core.imaging.filters import smooth

_DEGREE = 3
_ITERATIONS = 8
_MOST_VOXELS = 20_000


def reliable_voxels(dwi: DWI, mask: np.ndarray, excluded: np.ndarray | None = None) -> np.ndarray:
    """Which of the mask's voxels lie clear of its edge, have signal, and are not excluded."""
    depth = smooth(mask, dwi.grid, 1.5 * float(dwi.grid.voxel_size.max()))[mask]
    b0 = dwi.mean(~dwi.gradients.weighted)[mask]
    reliable = (depth >= min(0.95, np.median(depth))) & (b0 > 0.1 * np.median(b0))
    if excluded is not None and (reliable & ~excluded[mask]).any():
        reliable &= ~excluded[mask]
    return reliable if reliable.any() else ~reliable


def field_sample(allowed: np.ndarray) -> np.ndarray:
    """The indices of enough of the allowed voxels to determine a field, evenly spread."""
    return np.flatnonzero(allowed)[:: 1 + allowed.sum() // _MOST_VOXELS]


def intensity_field(points: np.ndarray, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At every point, the exponential of a cubic polynomial that follows the values at the ``chosen`` ones.

    Odd values, such as a lesion's, lose their weight.
    """
    x = points - points.mean(axis=0)
    x /= max(np.linalg.norm(x, axis=1).max(), 1e-30)
    terms = [term for n in range(_DEGREE + 1) for term in itertools.combinations_with_replacement(range(3), n)]
    design = np.column_stack([x[:, term].prod(axis=1) for term in terms])
    known, logs = design[chosen].astype(float), np.log(np.maximum(values, 1e-30))
    weights = np.ones(len(chosen))
    for _ in range(_ITERATIONS):
        ridge = 1e-4 * weights.sum() * np.diag([min(len(term), 1) for term in terms])
        fit = np.linalg.solve((known.T * weights) @ known + ridge, (known.T * weights) @ logs)
        misfit = logs - known @ fit
        weights = 1 / (1 + (misfit / (2 * np.median(np.abs(misfit)) + 1e-9)) ** 2)
    return floats(np.exp(np.clip(design @ fit, (known @ fit).min() - 0.3, (known @ fit).max() + 0.3)))
