"""Fibre directions as the peaks of an orientation distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dwireg_workflows._compute.kernels import kernel
from dwireg_workflows._compute.matrix3 import blend, dot, read_vector, stretch, unit
from dwireg_workflows._compute.threads import in_blocks
from dwireg_workflows.core.data.image import floats
from dwireg_workflows.core.sphere import harmonics
from dwireg_workflows.core.sphere.directions import hemisphere, nearest_neighbours

SEARCH_DIRECTIONS = 1281
_NEIGHBOURS = 12
_BLOCK = 2048
_FLAT = 1e-4


def find_peaks(amplitudes: np.ndarray, count: int = 3) -> np.ndarray:
    """The largest peaks (N, count, 3), scaled by their height, of values on ``hemisphere(amplitudes.shape[1])``.

    A peak is above the mean and above its neighbours; its direction is their mean, weighted by height.
    """
    out = np.zeros((len(amplitudes), count, 3), np.float32)
    directions = amplitudes.shape[1]
    _peaks(floats(amplitudes), hemisphere(directions), nearest_neighbours(directions, _NEIGHBOURS), out)
    return out


def sh_peaks(coefficients: np.ndarray, count: int = 3) -> np.ndarray:
    basis = floats(harmonics.basis(hemisphere(SEARCH_DIRECTIONS), harmonics.lmax_of(coefficients.shape[1])).T)
    return peaks_in_blocks(lambda rows: find_peaks(coefficients[rows] @ basis, count), len(coefficients))


def peaks_in_blocks(function: Callable[[slice], np.ndarray], length: int) -> np.ndarray:
    return np.concatenate(in_blocks(function, length, _BLOCK))


@kernel
def _peaks(amplitudes: Any, directions: Any, neighbours: Any, out: Any) -> None:
    heights = np.empty(out.shape[1])
    for n in range(len(out)):
        values = amplitudes[n]
        mean = values.sum() / len(values)
        heights[:] = 0
        for i in range(len(values)):
            if values[i] <= mean + _FLAT * abs(mean):
                continue
            lowest = values[i]
            for j in neighbours[i]:
                if values[j] > values[i] or (values[j] == values[i] and j < i):
                    break
                lowest = min(lowest, values[j])
            else:
                own = read_vector(directions, i)
                centre = stretch(values[i] - lowest + 1e-30, own)
                for j in neighbours[i]:
                    other = read_vector(directions, j)
                    centre = blend(1.0, centre, (values[j] - lowest) * np.sign(dot(own, other)), other)
                place = len(heights)
                while place > 0 and heights[place - 1] < values[i]:
                    place -= 1
                for k in range(len(heights) - 1, place - 1, -1):
                    if k > place:
                        heights[k] = heights[k - 1]
                        out[n, k, 0], out[n, k, 1], out[n, k, 2] = read_vector(out[n], k - 1)
                    else:
                        heights[k] = values[i]
                        out[n, k, 0], out[n, k, 1], out[n, k, 2] = stretch(values[i], unit(centre))
