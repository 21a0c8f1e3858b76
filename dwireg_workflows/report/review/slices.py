"""A scan in the template's space, as one small picture.

A run draws one for every scan, so only the points that are shown are resampled, and Matplotlib is not used.
"""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image as Bitmap

from dwireg_workflows.core.data.grid import Grid, bounding_box, move
from dwireg_workflows.core.data.scan import Scan
from dwireg_workflows.core.imaging.interpolation import sample, within
from dwireg_workflows.core.models.tensor import principal_directions
from dwireg_workflows.core.reorient.tensor import reorient_tensors
from dwireg_workflows.core.transforms.base import Affine, Transform
from dwireg_workflows.report.regions import background, white_matter_level

_CUTS = (2, 12), (2, 48), (2, 80), (1, 52), (0, 56)
"""Each slice's normal axis, and the percentage of the brain that lies before it."""
_PIXELS_PER_VOXEL, _TALLEST = 1.6, 200
_BLUE_WHITE_RED = np.array([(33, 102, 172), (146, 197, 222), (247, 247, 247), (244, 165, 130), (178, 24, 43)]) / 255
_OUTLINE_HEIGHT = 330


@dataclass(frozen=True, eq=False)
class Slices:
    """Three axial slices, a coronal and a sagittal one, side by side; the subject's right is on the right.

    ``points`` has each pixel's world position (height, width, 3), and ``brain`` says if it is in the template's mask.
    """

    points: np.ndarray
    brain: np.ndarray
    voxel_mm: float

    @classmethod
    def through(cls, grid: Grid, mask: np.ndarray) -> "Slices":
        grid, mask = grid.canonical(), grid.to_canonical(mask)
        box, sizes = bounding_box(mask), grid.voxel_size
        centre = np.array([(side.start + side.stop - 1) / 2 for side in box])
        extent = 1.08 * sizes * [side.stop - side.start for side in box]
        height_mm = extent[1:].max()
        pixel_mm = max(sizes.min() / _PIXELS_PER_VOXEL, height_mm / _TALLEST)

        def offsets(length_mm: float, axis: int) -> np.ndarray:
            count = int(np.ceil(length_mm / pixel_mm))
            return (np.arange(count) - (count - 1) / 2) * pixel_mm / sizes[axis]

        tiles, voxels = [], np.nonzero(mask)
        for normal, percent in _CUTS:
            across, up = (axis for axis in range(3) if axis != normal)
            columns, rows = offsets(extent[across], across), offsets(height_mm, up)
            tile = np.empty((len(rows), len(columns), 3), np.float32)
            tile[..., normal] = int(np.percentile(voxels[normal], percent))
            tile[..., across], tile[..., up] = centre[across] + columns, centre[up] - rows[:, None]
            tiles.append(tile)
        points = move(grid.affine, np.concatenate(tiles, axis=1))
        return cls(points, (sample(mask, grid, points) > 0.5) & within(grid, points), float(sizes.min()))


def scan_picture(slices: Slices, scan: Scan, transform: Transform) -> bytes:
    """A JPEG of three strips of one height: the anatomy, colour FA (black without tensors) and the Jacobian."""
    positions, local = transform.map_points(slices.points), _jacobians(slices, transform)
    grey = _anatomy(scan, positions)
    colour = np.zeros((*grey.shape, 3))
    if tensors := scan.maps.get("tensor"):
        lit = grey > 0.01
        moved = reorient_tensors(sample(tensors.data, scan.grid, positions[lit]), local[lit])
        colour[lit] = 1.2 * np.abs(principal_directions(moved)) * grey[lit, None]
    ratio = np.linalg.det(local[slices.brain]) / np.linalg.det(transform.linear)
    volume, stops = np.zeros_like(colour), np.linspace(-1, 1, len(_BLUE_WHITE_RED))
    for channel, values in enumerate(_BLUE_WHITE_RED.T):
        volume[slices.brain, channel] = np.interp(np.log2(np.maximum(ratio, 1e-3)), stops, values)
    strips = np.concatenate([np.repeat(grey[..., None], 3, axis=2), colour, volume])
    # Colour is the content here, so it keeps its full resolution.
    return _encoded(strips, "JPEG", quality=85, subsampling=0)


def template_picture(slices: Slices, template: Scan) -> bytes:
    return scan_picture(slices, template, Affine.identity())


def outline_picture(slices: Slices, template: Scan) -> bytes:
    """A clear PNG to lay over a strip, with the edges of the template's brain and of its brightest tissue."""
    bright = _anatomy(template, slices.points) * slices.brain / white_matter_level(template)
    brain = sample(template.mask, template.grid, slices.points) * within(template.grid, slices.points)
    height, width = (round(size * _OUTLINE_HEIGHT / len(brain)) for size in brain.shape)
    pixels = np.zeros((height, width, 4), np.float32)
    for values, colour in (bright, (1, 0.33, 0.2, 1)), (2 * brain, (0.2, 0.8, 1, 1)):
        fine = Bitmap.fromarray(values.astype(np.float32)).resize((width, height), Bitmap.Resampling.BICUBIC)
        inside = np.asarray(fine) > 1
        pixels[(inside != np.roll(inside, 1, 0)) | (inside != np.roll(inside, 1, 1))] = colour
    return _encoded(pixels, "PNG")


def _anatomy(scan: Scan, positions: np.ndarray) -> np.ndarray:
    return np.nan_to_num(sample(background(scan), scan.grid, positions)) * within(scan.grid, positions)


def _jacobians(slices: Slices, transform: Transform) -> np.ndarray:
    """By central differences over a voxel, as for the maps that are written."""
    steps = slices.voxel_mm * np.eye(3, dtype=np.float32)
    ahead, behind = (transform.map_points(slices.points[:, :, None] + sign * steps) for sign in (1, -1))
    return (ahead - behind).swapaxes(2, 3) / (2 * slices.voxel_mm)


def _encoded(values: np.ndarray, format: str, **options: int) -> bytes:
    out = io.BytesIO()
    Bitmap.fromarray(np.rint(255 * np.clip(values, 0, 1)).astype(np.uint8)).save(out, format, optimize=True, **options)
    return out.getvalue()
