"""The lobes of an FOD, each with its integral and mean direction (Smith et al. 2013, NeuroImage 67:298, appendix 2).

A lobe is all the directions of positive amplitude from which the same peak is reached by going uphill. The paper grows
lobes down from their peaks, which needs every voxel's amplitudes sorted. The two differ only on the borders,
which MRtrix3 gives to the taller lobe.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from dwireg_workflows._compute.kernels import kernel
from dwireg_workflows._compute.matrix3 import blend, dot, read_vector, stretch, unit, write_vector
from dwireg_workflows._compute.threads import in_blocks
from dwireg_workflows.core.data.image import floats
from dwireg_workflows.core.sphere import harmonics
from dwireg_workflows.core.sphere.directions import hemisphere, nearest_neighbours

MOST_LOBES = 8
_DIRECTIONS, _NEIGHBOURS = 1281, 8
_BLOCK = 136
"""Small, to stay in the cache; and no power of two, at which stride a voxel's values would evict each other."""


def find_lobes(fods: np.ndarray, min_peak: float) -> np.ndarray:
    """The lobes that reach ``min_peak`` in rows of SH coefficients, the largest first.

    Each is its mean direction times its integral, in an array (N, MOST_LOBES, 3) that is filled up with zeros.
    """
    directions, around = hemisphere(_DIRECTIONS), nearest_neighbours(_DIRECTIONS, _NEIGHBOURS)
    # Each counts among its own neighbours. They are sorted, so that of two equal peaks both lead to the first.
    neighbours = np.sort(np.column_stack([np.arange(_DIRECTIONS), around])).astype(np.uint32)
    basis, areas = floats(harmonics.basis(directions, harmonics.lmax_of(fods.shape[1]))), _solid_angles()
    out = np.zeros((len(fods), MOST_LOBES, 3), np.float32)

    def segment(rows: slice) -> None:
        amplitudes = basis @ floats(fods[rows]).T
        uphill = np.empty(amplitudes.shape, np.uint32)
        _point_uphill(amplitudes, neighbours, uphill)
        _lobes(amplitudes, uphill, directions, areas, float(min_peak), out[rows])

    in_blocks(segment, len(fods), _BLOCK)
    return out


@cache
def _solid_angles() -> np.ndarray:
    """Of each direction with its opposite: the most equal weights that integrate harmonics up to degree 16 exactly."""
    return harmonics.fitting_matrix(hemisphere(_DIRECTIONS), 16)[0] * math.sqrt(4 * math.pi)


@kernel
def _point_uphill(amplitudes: Any, neighbours: Any, out: Any) -> None:
    """Each direction's highest neighbour, or itself at a peak. Voxels are the last axis, so that this is vectorised."""
    highest = np.empty(amplitudes.shape[1], np.float32)
    for i in range(len(amplitudes)):
        best = out[i]
        highest[:], best[:] = -np.inf, i
        for j in neighbours[i]:
            values = amplitudes[j]
            for n in range(len(values)):
                best[n] = j if values[n] > highest[n] else best[n]
                highest[n] = max(highest[n], values[n])


@kernel
def _lobes(amplitudes: Any, uphill: Any, directions: Any, areas: Any, min_peak: float, out: Any) -> None:
    count = len(directions)
    above, peaks = np.empty(count, np.uint32), np.empty(count, np.uint32)
    integrals, sums = np.empty(count), np.empty((count, 3))
    for n in range(len(out)):
        values, found = amplitudes[:, n], 0
        for i in range(count):
            above[i] = uphill[i, n]
            if above[i] == i and values[i] >= min_peak:
                peaks[found], integrals[i], sums[i] = i, 0, 0
                found += 1
        for _ in range(3):  # each pass at least doubles the stride, which spares most of the climbing below
            for i in range(count):
                above[i] = above[above[i]]
        for i in range(count):
            peak = above[i]
            while above[peak] != peak:
                peak = above[peak]
            if values[i] > 0 and values[peak] >= min_peak:
                mass, own = areas[i] * values[i], read_vector(directions, i)
                integrals[peak] += mass
                signed = math.copysign(mass, dot(own, read_vector(directions, peak)))
                write_vector(sums, peak, blend(1.0, read_vector(sums, peak), signed, own))
        for rank in range(min(found, MOST_LOBES)):
            largest = peaks[0]
            for peak in peaks[:found]:
                largest = peak if integrals[peak] > integrals[largest] else largest
            write_vector(out[n], rank, stretch(integrals[largest], unit(read_vector(sums, largest))))
            integrals[largest] = 0
