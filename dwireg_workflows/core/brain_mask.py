"""Finding the brain in a DWI.

In the mean weighted image the brain is bright and the scalp is dim. Under a strong receive bias a deep part of the
brain can be dimmer than the scalp, so the threshold follows a smooth estimate of the brain's own brightness.
"""

import numpy as np
from scipy import ndimage

from dwireg_workflows.core.filters import smooth
from dwireg_workflows.core.images import DWI


def brain_mask(dwi: DWI) -> np.ndarray:
    """A mask on the DWI's grid."""
    grid = dwi.grid.canonical()
    weighted, b0 = (
        np.maximum(dwi.grid.to_canonical(dwi.mean(volumes)), 0)
        for volumes in (dwi.gradients.weighted, ~dwi.gradients.weighted)
    )
    voxel = float(grid.voxel_size.prod() ** (1 / 3))
    image = smooth(weighted, grid, 0.5 * voxel)
    bright = image > _otsu(np.sqrt(image)) ** 2
    if bright.all() or not bright.any() or b0[~bright].mean() > 0.5 * b0[bright].mean():
        return dwi.mean(~dwi.gradients.weighted) > 0  # there is no background, as in a block cut from a brain
    brain = _largest_part(bright)
    length = min(180.0, 1.5 * voxel * float(brain.sum()) ** (1 / 3))

    def local_level(values: np.ndarray, region: np.ndarray) -> np.ndarray:
        support = smooth(region, grid, 0.08 * length)
        return (smooth(values * region, grid, 0.08 * length) + 1e-3 * values[region].mean()) / (support + 1e-3)

    def body(region: np.ndarray) -> np.ndarray:
        """Cut the thin bridges to the scalp and eyes, then grow back."""
        filled = ndimage.binary_fill_holes(region)
        core = _largest_part(smooth(filled, grid, 0.025 * length) > 0.88)
        return _largest_part(filled & (smooth(core, grid, 0.025 * length) > 0.03)) if core.any() else region

    for _ in range(3):
        floor = float(np.median(image[~brain])) if not brain.all() else 0.0
        level = local_level(image, brain)
        brain = body(image > floor + 0.48 * np.maximum(level - floor, 0.6 * (np.median(image[brain]) - floor)))
    # Fluid is dark when weighted, but bright in the b0.
    fluid = (b0 > 0.9 * local_level(b0, brain)) & (smooth(brain, grid, 0.02 * length) > 0.15)
    brain = _largest_part(smooth(brain | fluid, grid, 0.012 * length) > 0.4)
    brain = ndimage.binary_fill_holes(brain | (smooth(brain, grid, 0.03 * length) > 0.65)) & (b0 > 0)
    out = np.zeros(dwi.grid.shape, bool)
    dwi.grid.to_canonical(out)[:] = brain
    return out


def _otsu(values: np.ndarray) -> float:
    counts, edges = np.histogram(np.minimum(values, np.percentile(values, 99.5)).astype(float), 128)
    below, moment = np.cumsum(counts)[:-1] / counts.sum(), np.cumsum(counts * edges[1:]) / counts.sum()
    between = (moment[-1] * below - moment[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1 + between.argmax()])


def _largest_part(region: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(region)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else region
