"""A scan's picture, of fibres and warps that are known."""

import io

import numpy as np
import pytest
from PIL import Image as Bitmap

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import Image
from dwireg_workflows.core.data.scan import Scan
from dwireg_workflows.core.transforms.base import Affine
from dwireg_workflows.core.transforms.field import DisplacementField
from dwireg_workflows.report.review.slices import Slices, scan_picture
from tests.support import STORAGE_ORDERS, pose, restored

GRID = Grid.around(np.full(3, -60.0), np.full(3, 60.0), 4.0)
POINTS = GRID.points()
BALL = np.linalg.norm(POINTS, axis=3) < 50
SLICES = Slices.through(GRID, BALL)
DEEP = np.linalg.norm(SLICES.points, axis=2) < 35


def strips(maps, transform, slices=SLICES):
    picture = Bitmap.open(io.BytesIO(scan_picture(slices, Scan(GRID, BALL, maps=maps), transform)))
    return np.split(np.asarray(picture, float), 3)


@pytest.mark.parametrize(("degrees", "channel"), [((0, 0, 0), 0), ((0, 0, 90), 1), ((0, 90, 0), 2)])
def test_colour_follows_the_reoriented_fibres(degrees, channel):
    left_right = Image(BALL[..., None] * np.float32([1.7e-3, 3e-4, 3e-4, 0, 0, 0]), GRID, "tensor")
    colour = strips({"tensor": left_right}, Affine(pose(degrees)))[1]
    np.testing.assert_allclose(colour[DEEP].mean(axis=0), 255 * np.eye(3)[channel], atol=8)


@pytest.mark.parametrize("order", STORAGE_ORDERS)
def test_right_is_right_and_front_is_up_however_the_template_is_stored(order):
    right_front = Image(np.float32(BALL & (POINTS[..., 0] > 0) & (POINTS[..., 1] > 0)), GRID)
    mask, grid = restored(BALL, GRID, order)
    grey, colour, _ = strips({"t1w": right_front}, Affine.identity(), Slices.through(grid, mask))
    rows, columns = np.nonzero(grey[:, : grey.shape[1] // 5, 0] > 200)
    assert rows.max() < len(grey) / 2 and columns.min() > grey.shape[1] / 10 and colour.mean() < 1


@pytest.mark.parametrize(("ratio", "colour"), [(0.5, (33, 102, 172)), (1, (247, 247, 247)), (2, (178, 24, 43))])
def test_the_jacobian_has_the_legends_colours_whatever_the_linear_part(ratio, colour):
    linear = np.diag([1.3, 1.3, 1.3, 1])
    field = DisplacementField(GRID, linear, np.float32(1.3 * POINTS * [ratio - 1, 0, 0]))
    volume = strips({"t1w": Image(np.float32(BALL), GRID)}, field)[2]
    np.testing.assert_allclose(volume[DEEP].mean(axis=0), colour, atol=4)
