"""Moving raw DWI: turn each voxel's signal where it lies, then interpolate once."""

import numpy as np

from dwireg_workflows.core.filters import dilate
from dwireg_workflows.core.grid import Grid
from dwireg_workflows.core.images import DWI, Gradients, floats
from dwireg_workflows.core.interpolation import Interpolation, sample, within
from dwireg_workflows.core.lanes import WIDTH
from dwireg_workflows.core.models.fbf import Decomposition, FBFSettings, decompose
from dwireg_workflows.core.models.response import Tissues
from dwireg_workflows.core.reorient.watson import recompose
from dwireg_workflows.core.transforms.base import Transform
from dwireg_workflows.core.transforms.field import Field
from dwireg_workflows.core.transforms.jacobian import jacobians


def resample_dwi(
    dwi: DWI,
    mask: np.ndarray,
    transform: Transform,
    grid: Grid,
    gradients: Gradients | None = None,
    settings: FBFSettings | None = None,
    interpolation: Interpolation = "cubic",
) -> DWI:
    """The DWI in the target space. Signals are turned voxel by voxel within the mask and two voxels around it."""
    settings = settings or FBFSettings()
    if settings.axial_diffusivity is None:
        settings = settings.model_copy(update={"axial_diffusivity": Tissues(dwi, mask).axial_diffusivity()})
    decomposition = decompose(dwi, dilate(mask, dwi.grid, 2 * float(dwi.grid.voxel_size.max())) | mask, settings)
    return resample_decomposition(decomposition, transform, grid, gradients, settings.keep_residual, interpolation, dwi)


def resample_decomposition(
    decomposition: Decomposition,
    transform: Transform,
    grid: Grid,
    gradients: Gradients | None = None,
    keep_residual: bool = True,
    interpolation: Interpolation = "cubic",
    surroundings: DWI | None = None,
) -> DWI:
    """Signals in the target space for ``gradients``.

    By default those are the source's, turned by the transform's overall rotation, so that a rigid transform needs
    nothing from the model. Voxels that were not decomposed come from ``surroundings``, unturned, or else are zero.
    """
    source, mask = decomposition.gradients, decomposition.mask
    inverse = Field.from_transform(transform.inverse(), decomposition.grid)
    forward = jacobians(inverse, mask)
    same_volumes = gradients is None or (
        gradients.bvalues.shape == source.bvalues.shape and np.allclose(gradients.bvalues, source.bvalues)
    )
    if gradients is None:
        left, _, right = np.linalg.svd(forward.mean(axis=0, dtype=float))
        gradients = Gradients(source.bvalues, source.directions @ (left @ right).T)
    forward[~(np.abs(np.linalg.det(forward)) > 1e-6)] = inverse.linear[:3, :3]
    signals = recompose(decomposition, np.linalg.inv(forward), gradients, keep_residual, same_volumes)
    positions = Field.from_transform(transform, grid).positions()
    inside = within(decomposition.grid, positions)
    points, out = positions[inside], np.zeros((*grid.shape, signals.shape[1]), np.float32, order="F")
    for first in range(0, signals.shape[1], WIDTH):
        volumes = slice(first, first + WIDTH)
        if surroundings is not None and same_volumes:
            chunk = np.array(surroundings.data[..., volumes], np.float32, order="C")
        else:
            chunk = np.zeros((*mask.shape, signals[:, volumes].shape[1]), np.float32)
        chunk[mask] = signals[:, volumes]
        values = floats(sample(chunk, decomposition.grid, points, interpolation))
        # A spline overshoots at sharp edges, but must not invent negative signal.
        out[..., volumes][inside] = np.maximum(values, min(0.0, float(decomposition.signals[:, volumes].min())))
    return DWI(out, grid, gradients)
