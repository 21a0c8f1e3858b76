"""From an image's values to the coefficients of the cubic B-spline that passes through them.

Along each axis, value i is (c[i - 1] + 4 c[i] + c[i + 1]) / 6, with the end coefficients repeated. That tridiagonal
system is solved in place, by one sweep forward and one back.
"""

from typing import Any

import numpy as np

from dwireg_workflows._compute.kernels import kernel
from dwireg_workflows._compute.lanes import WIDTH, load, splat, store
from dwireg_workflows._compute.threads import run_parallel

_STRIP = 512
"""So many neighbouring lines are swept together, and stay in the cache for the way back."""


def spline_coefficients(data: np.ndarray, rim: int, out: np.ndarray | None = None) -> np.ndarray:
    """Of (X, Y, Z, C) data in any memory order. The edges repeat ``rim`` times, and zeros fill whole lanes.

    ``out`` is an earlier result to overwrite, for data on the same grid with no more channels.
    """
    *sizes, channels = data.shape
    if out is None:
        out = np.zeros((*(size + 2 * rim for size in sizes), -(-channels // WIDTH) * WIDTH), np.float32)
    inner = out[rim:-rim, rim:-rim, rim:-rim, :channels]
    # Adding this and taking it away ends the tails at a ten-billionth. They would become denormal, which is slow.
    coarse = 1e-3 * float(np.abs(data[::4, ::4, ::4]).max())
    pivots = [_pivots(size) for size in sizes]

    def within_planes(start: int, stop: int) -> None:
        for x in range(start, stop):
            inner[x] = data[x]
            rows = out[rim + x]
            _sweep(0, rows.shape[2], rows[rim:-rim], pivots[2], coarse)
            _sweep(0, rows[0].size, rows.reshape(1, len(rows), -1), pivots[1], coarse)

    def across_planes(start: int, stop: int) -> None:
        _sweep(start * WIDTH, stop * WIDTH, out.reshape(1, len(out), -1), pivots[0], coarse)

    run_parallel(within_planes, len(data), grain=1 + 50_000 // out[0].size)
    run_parallel(across_planes, out[0].size // WIDTH, grain=256)
    return out


def _pivots(size: int) -> np.ndarray:
    """The reciprocals of the diagonal after elimination, of the system times six."""
    pivots, last = np.empty(size, np.float32), 0.0
    for i in range(size):
        pivots[i] = last = 1 / (4 + (i == 0) + (i == size - 1) - last)
    return pivots


@kernel
def _sweep(start: int, stop: int, lines: Any, pivots: Any, coarse: float) -> None:
    """Solve along the middle axis of ``lines``, for a range of its last axis, and fill the rims."""
    size, step, big = len(pivots), lines.shape[2], splat(coarse)
    rim = (lines.shape[1] - size) // 2
    for n in range(len(lines)):
        for strip in range(start, stop, _STRIP):
            first, width = (n * lines.shape[1] + rim) * step + strip, min(_STRIP, stop - strip)
            for i in range(size):
                for at in range(first + i * step, first + i * step + width, WIDTH):
                    before = load(lines, at - step) if i else splat(0)
                    store(lines, at, (pivots[i] * (6.0 * load(lines, at) - before) + big) - big)
            for i in range(size - 2, -1, -1):
                for at in range(first + i * step, first + i * step + width, WIDTH):
                    store(lines, at, (load(lines, at) - pivots[i] * load(lines, at + step) + big) - big)
            for i in range(1, rim + 1):
                for at in range(first, first + width, WIDTH):
                    store(lines, at - i * step, load(lines, at))
                    store(lines, at + (size - 1 + i) * step, load(lines, at + (size - 1) * step))
