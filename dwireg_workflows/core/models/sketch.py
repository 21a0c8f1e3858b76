"""FODs for a picture, from a scan alone. Its DWI would give sharper ones, but takes far longer to read."""

import numpy as np

from dwireg_workflows.core.data.gradients import Gradients
from dwireg_workflows.core.data.grid import bounding_box
from dwireg_workflows.core.data.image import DWI, Image, floats, scatter
from dwireg_workflows.core.data.scan import Scan
from dwireg_workflows.core.models.fod import fit_fod
from dwireg_workflows.core.sphere import harmonics
from dwireg_workflows.core.sphere.directions import hemisphere

_DIRECTIONS, _LMAX = 30, 6
_NOMINAL_B = 2000.0
"""The response comes from the same profiles, so their true b-value does not matter."""
_REACH_VOXELS = 20
"""So far around the region, single fibres are sought for the response."""


def sketch_fods(scan: Scan, region: np.ndarray) -> Image:
    """In a small region, by deconvolving the scan's ``crossings``. The result lies on a box around the region."""
    box, directions = bounding_box(region, _REACH_VOXELS), hemisphere(_DIRECTIONS)
    profiles, mask = scan.maps["crossings"].data[box], scan.mask[box]
    if not (region & scan.mask).any():
        return Image(np.zeros_like(profiles), scan.grid.crop(box), "fod")
    weighted = profiles[mask] @ floats(harmonics.basis(directions, harmonics.lmax_of(profiles.shape[3])).T)
    signals = np.pad(weighted, [(0, 0), (1, 0)], constant_values=1)
    gradients = Gradients(np.r_[0, np.full(_DIRECTIONS, _NOMINAL_B)], np.pad(directions, [(1, 0), (0, 0)]))
    return fit_fod(DWI(scatter(signals, mask), scan.grid.crop(box), gradients), mask, _LMAX, region=region[box])
