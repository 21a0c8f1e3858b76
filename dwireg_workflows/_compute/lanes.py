"""Eight float32 values handled as one by kernels: numba does not vectorise short loops over channels by itself.

Lanes add, subtract, multiply and divide, also with a number on their left. Arrays must be C-contiguous
float32, and offsets count elements from the array's start.
"""

from importlib import import_module
from typing import Any

import numpy as np

from dwireg_workflows._compute.kernels import Deferred

WIDTH = 8


def _intrinsic(name: str) -> Any:
    return Deferred(lambda: getattr(import_module("dwireg_workflows._compute.lane_intrinsics"), name))


load, store, splat, total, larger = map(_intrinsic, ("load", "store", "splat", "total", "larger"))


def padded(data: np.ndarray) -> np.ndarray:
    """A float32 copy whose last axis is filled with zeros to a whole number of lanes."""
    out = np.zeros((*data.shape[:-1], -(-data.shape[-1] // WIDTH) * WIDTH), np.float32)
    out[..., : data.shape[-1]] = data
    return out
