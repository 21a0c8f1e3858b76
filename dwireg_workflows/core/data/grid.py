"""A lattice of voxels in world space."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dwireg_workflows._compute.kernels import kernel
from dwireg_workflows._compute.threads import run_parallel

Box = tuple[slice, ...]
_FEW_VALUES = 24
"""A grid's corners need no kernel, so checking headers does not load numba."""


def move(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points (..., 3) through a 4x4 matrix; float32 stays float32."""
    if points.size <= _FEW_VALUES and points.dtype != np.float32:
        return points @ matrix[:3, :3].T + matrix[:3, 3]
    flat = np.require(points, np.float32 if points.dtype == np.float32 else float, ["C", "W", "E"]).reshape(-1, 3)
    out = np.empty_like(flat)
    run_parallel(_move, len(flat), np.array(matrix, float, order="C"), flat, out, grain=65536)
    return out.reshape(points.shape)


@kernel
def _move(start: int, stop: int, m: Any, points: Any, out: Any) -> None:
    for n in range(start, stop):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        for i in range(3):
            out[n, i] = m[i, 0] * x + m[i, 1] * y + m[i, 2] * z + m[i, 3]


@kernel
def _list_points(start: int, stop: int, m: Any, mask: Any, firsts: Any, out: Any) -> None:
    for x in range(start, stop):
        n = firsts[x]
        for y in range(mask.shape[1]):
            for z in range(mask.shape[2]):
                if mask[x, y, z]:
                    for i in range(3):
                        out[n, i] = m[i, 0] * x + m[i, 1] * y + m[i, 2] * z + m[i, 3]
                    n += 1


def bounding_box(mask: np.ndarray, margin: np.ndarray | int = 0) -> Box:
    """The slices that hold a mask and a margin of voxels, as far as the array reaches."""
    margins = np.broadcast_to(margin, 3)
    spans = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return tuple(
        slice(max(int(span[0] - extra), 0), min(int(span[-1] + extra) + 1, size))
        for span, extra, size in zip(spans, margins, mask.shape, strict=True)
    )


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape, and the 4x4 matrix from voxel indices to world RAS+ mm."""

    shape: tuple[int, ...]
    affine: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape[:3]))
        object.__setattr__(self, "affine", np.array(self.affine, float, order="C"))

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray, voxel_size: float) -> "Grid":
        """The RAS grid of cubic voxels that is centred on a box of world space and covers it."""
        shape = np.ceil((high - low) / voxel_size - 1e-6).astype(int) + 1
        affine = np.diag([voxel_size, voxel_size, voxel_size, 1.0])
        affine[:3, 3] = (low + high - (shape - 1) * voxel_size) / 2
        return cls(tuple(shape), affine)

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @cached_property
    def world_to_voxel(self) -> np.ndarray:
        return np.linalg.inv(self.affine)

    def points(self, mask: np.ndarray | None = None) -> np.ndarray:
        """World positions, as float32, of every voxel (X, Y, Z, 3) or of those in a mask (N, 3)."""
        chosen = np.ones(self.shape, bool) if mask is None else np.require(mask, bool, ["C", "W", "E"])
        firsts = np.cumsum([0, *map(np.count_nonzero, chosen)])
        out = np.empty((firsts[-1], 3), np.float32)
        run_parallel(_list_points, len(chosen), self.affine, chosen, firsts, out, grain=1 + 65536 // chosen[0].size)
        return out.reshape(*self.shape, 3) if mask is None else out

    def corners(self) -> np.ndarray:
        return move(self.affine, np.array(list(itertools.product(*[(0.0, size - 1.0) for size in self.shape]))))

    def matches(self, other: "Grid") -> bool:
        """Whether the voxels coincide, to the rounding that headers suffer."""
        return self.shape == other.shape and np.allclose(self.corners(), other.corners(), rtol=0, atol=1e-2)

    def overlaps(self, other: "Grid") -> bool:
        """Whether their bounding boxes meet."""
        own, theirs = self.corners(), other.corners()
        return bool((own.min(axis=0) <= theirs.max(axis=0)).all() and (theirs.min(axis=0) <= own.max(axis=0)).all())

    def crop(self, box: Box) -> "Grid":
        affine = self.affine.copy()
        affine[:3, 3] = move(self.affine, np.array([side.start for side in box], float))
        return Grid(tuple(side.stop - side.start for side in box), affine)

    def coarsened(self, voxel_mm: float) -> "Grid":
        """The same space with the same centre, in voxels that are nowhere much finer than ``voxel_mm``."""
        factors = np.where(voxel_mm > 1.15 * self.voxel_size, voxel_mm / self.voxel_size, 1.0)
        extent = np.array(self.shape) - 1
        shape = np.floor(extent / factors + 1e-3).astype(int) + 1
        step = np.diag([*factors, 1.0])
        step[:3, 3] = (extent - (shape - 1) * factors) / 2
        return Grid(tuple(shape), self.affine @ step)

    def canonical(self) -> "Grid":
        """The same voxels, stored in the order nearest to RAS. Working there makes storage order irrelevant."""
        return self.rearranged(*self._nearest_ras())

    def rearranged(self, order: Sequence[int], flipped: Sequence[bool] | np.ndarray) -> "Grid":
        """The same voxels, where axis n is the old axis ``order[n]``, run backward if ``flipped[n]``."""
        step = np.zeros((4, 4))
        step[3, 3] = 1
        for new, old in enumerate(order):
            step[old, new] = -1 if flipped[new] else 1
            step[old, 3] = self.shape[old] - 1 if flipped[new] else 0
        return Grid(tuple(self.shape[old] for old in order), self.affine @ step)

    def transposed(self) -> "Grid":
        """The same voxels, with the axes in reverse order."""
        return self.rearranged((2, 1, 0), (False, False, False))

    def to_canonical(self, data: np.ndarray) -> np.ndarray:
        """A view of an array on this grid, as it lies on ``canonical()``."""
        order, flipped = self._nearest_ras()
        return np.flip(data.transpose(*order, *range(3, data.ndim)), tuple(np.flatnonzero(flipped)))

    def _nearest_ras(self) -> tuple[tuple[int, ...], np.ndarray]:
        axes = self.affine[:3, :3] / self.voxel_size
        order = max(itertools.permutations(range(3)), key=lambda order: np.abs(axes[range(3), order]).sum())
        return order, axes[range(3), order] < 0
