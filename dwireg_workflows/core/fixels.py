"""Fixels, and a scan's fibre density and cross-section on a template's (Raffelt et al. 2017, NeuroImage 144:58).

A fixel is one population of fibres in one voxel: a lobe of its FOD.
"""

from dataclasses import dataclass

import numpy as np
from pydantic import Field as Setting

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.scan import Scan
from dwireg_workflows.core.imaging.interpolation import sample
from dwireg_workflows.core.imaging.resampling import Resampler
from dwireg_workflows.core.reorient.tensor import reorient_vectors
from dwireg_workflows.core.settings import Settings
from dwireg_workflows.core.sphere.lobes import find_lobes
from dwireg_workflows.core.transforms.base import Transform
from dwireg_workflows.core.transforms.jacobian import jacobians

MEASURES = "fd", "log_fc", "fdc"


class FixelSettings(Settings):
    """The least peak amplitude of a fixel, in the template and in a scan; and the most that two which match differ."""

    template_peak: float = Setting(default=0.1, gt=0)
    scan_peak: float = Setting(default=0.1, gt=0)
    angle_deg: float = Setting(default=45.0, gt=0, lt=90)


@dataclass(frozen=True, eq=False)
class Fixels:
    """Each fixel's voxel (N,), as a flat index into the grid, and its unit direction (N, 3) in world axes.

    Those of one voxel follow each other.
    """

    grid: Grid
    voxels: np.ndarray
    directions: np.ndarray

    def counts(self) -> np.ndarray:
        """The number of fixels in each voxel, (X, Y, Z)."""
        return np.bincount(self.voxels, minlength=np.prod(self.grid.shape)).reshape(self.grid.shape)


def segment_fods(fods: np.ndarray, mask: np.ndarray, grid: Grid, min_peak: float) -> tuple[Fixels, np.ndarray]:
    """The fixels of the FODs (voxels in the mask, coefficients), and the fibre density of each."""
    lobes = find_lobes(fods, min_peak)
    rows, ranks = np.nonzero(lobes.any(axis=2))
    density = np.linalg.norm(lobes[rows, ranks], axis=1)
    return Fixels(grid, np.flatnonzero(mask)[rows], lobes[rows, ranks] / density[:, None]), density


def measure_fixels(fixels: Fixels, scan: Scan, transform: Transform, settings: FixelSettings) -> dict[str, np.ndarray]:
    """A scan's ``MEASURES`` on a template's fixels. ``transform`` lies on the template and points into the scan.

    They are NaN where the scan says nothing: beyond its brain mask or field of view, and where it is excluded.
    """
    resampler, occupied = Resampler(transform, fixels.grid), fixels.counts() > 0
    brain = resampler.share(scan.mask, scan.grid)
    # A voxel that blends in any of an excluded region would carry its values.
    known = occupied & (brain > 0.5) & (resampler.share(scan.mask & ~scan.observed, scan.grid) < 1e-6)
    measured = known.ravel()[fixels.voxels]
    rows, directions = np.searchsorted(np.flatnonzero(known), fixels.voxels[measured]), fixels.directions[measured]

    # Reorienting an FOD would change its lobes' shapes and borders, so it is segmented first.
    fods = sample(scan.maps["fod"].data, scan.grid, resampler.positions[known])
    fods /= brain[known][:, None]  # the mask's edge is not a loss of fibres
    lobes, local = find_lobes(fods, settings.scan_peak), jacobians(resampler.field, known)
    lobes = reorient_vectors(lobes.reshape(-1, 3 * lobes.shape[1]), local).reshape(lobes.shape)

    fd, fc = np.full((2, len(measured)), np.nan, np.float32)
    fd[measured] = matched_density(directions, lobes[rows], settings.angle_deg)
    fc[measured] = cross_section(directions, local[rows])
    return dict(zip(MEASURES, (fd, np.log(fc), fd * fc), strict=True))


def matched_density(directions: np.ndarray, lobes: np.ndarray, angle_deg: float) -> np.ndarray:
    """For each direction (N, 3), the integral of the nearest of its lobes (N, K, 3); 0 if none is within the angle."""
    integrals = np.sqrt(np.einsum("nki,nki->nk", lobes, lobes))
    cosines = np.abs(np.einsum("nki,ni->nk", lobes, directions)) / np.maximum(integrals, 1e-30)
    nearest = np.arange(len(lobes)), cosines.argmax(axis=1)
    return integrals[nearest] * (cosines[nearest] > np.cos(np.radians(angle_deg)))


def cross_section(directions: np.ndarray, local: np.ndarray) -> np.ndarray:
    """FC = det J / |J v|: the change in volume, less the change in length along the fibres."""
    return np.abs(np.linalg.det(local)) / np.linalg.norm(np.einsum("nij,nj->ni", local, directions), axis=1)
