"""The axes in which other tools give directions. Each function returns the matrix from those axes to the world's."""

import numpy as np

from dwireg_workflows.core.grid import Grid

LPS = np.array([-1.0, -1.0, 1.0])


def world_frame(grid: Grid) -> np.ndarray:
    return np.eye(3)


def voxel_frame(grid: Grid) -> np.ndarray:
    """The voxel axes: ITK's tensors and QSIPrep's bvecs."""
    return grid.affine[:3, :3] / grid.voxel_size


def fsl_frame(grid: Grid) -> np.ndarray:
    """The voxel axes, with the first reversed if they are right-handed: FSL's and BIDS's bvecs."""
    axes = voxel_frame(grid)
    return axes * (-1, 1, 1) if np.linalg.det(axes) > 0 else axes
