"""Kernels against numpy, SciPy or DIPY."""

import numpy as np
import pytest
from scipy import ndimage

from dwireg_workflows._compute.threads import use_threads
from dwireg_workflows.core.data.grid import Grid, move
from dwireg_workflows.core.imaging.filters import smooth
from dwireg_workflows.core.imaging.interpolation import SplineImage, sample
from dwireg_workflows.core.imaging.samples import Samples
from dwireg_workflows.core.imaging.window import Window
from tests.support import oblique_grid

close = np.testing.assert_allclose


@pytest.mark.parametrize(("interpolation", "order"), [("nearest", 0), ("linear", 1), ("cubic", 3)])
def test_interpolation(rng, interpolation, order):
    grid = oblique_grid()
    data, index = rng.normal(size=(*grid.shape, 9)), rng.uniform(0, 10, (200, 3))
    expected = [ndimage.map_coordinates(data[..., c], index.T, order=order, mode="reflect") for c in range(9)]
    inner = (index > 1).all(axis=1) & (index < 9).all(axis=1)
    close(sample(data, grid, move(grid.affine, index), interpolation)[inner], np.transpose(expected)[inner], atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 2, 3, 1), (9, 70, 8, 11)])
def test_a_spline_passes_through_every_voxel_up_to_the_edges(rng, shape):
    data, grid = np.asfortranarray(rng.normal(size=shape)), oblique_grid(shape[:3])
    close(sample(data, grid, grid.points(), "cubic"), data, atol=1e-4)


def test_a_spline_s_tails_end():
    data, grid = np.zeros((60, 3, 3)), Grid((60, 3, 3), np.eye(4))
    data[0] = 1000
    assert not sample(data, grid, grid.points() + 0.5, "cubic")[25:].any()


def test_interpolation_survives_wild_points():
    grid, points = oblique_grid(), np.array([[np.nan, 0, 0], [1e30, -1e30, 0], [np.inf, 0, 0]], np.float32)
    for interpolation in "linear", "cubic":
        close(sample(np.ones(grid.shape), grid, points, interpolation), 1, rtol=1e-5)


def test_spline_slopes(rng):
    grid = oblique_grid()
    image, points = SplineImage(rng.normal(size=(*grid.shape, 11)), grid), rng.uniform(-25, 25, (100, 3)).astype("f4")
    weights = rng.normal(size=(100, 16)).astype("f4")
    steps = 0.02 * np.eye(3, dtype="f4")
    expected = [((image.values(points + h) - image.values(points - h)) * weights).sum(axis=1) / 0.04 for h in steps]
    close(image.chain(image.values_and_slopes(points)[1], weights), np.transpose(expected), atol=5e-3)


def test_smoothing(rng):
    grid = oblique_grid((30, 28, 26))
    data = rng.normal(size=grid.shape)
    close(
        smooth(data, grid, 3)[8:-8, 8:-8, 8:-8],
        ndimage.gaussian_filter(data, 3 / grid.voxel_size)[8:-8, 8:-8, 8:-8],
        atol=1e-4,
    )


@pytest.mark.parametrize("threads", [1, 2, 3, 4, 5, 16])
def test_window(rng, threads):
    grid = Grid((30, 26, 24), np.diag([2.0, 3, 1.5, 1]))
    mask = rng.random(grid.shape) > 0.3
    mask[4] = mask[:, 7] = False
    dense = rng.normal(size=(*grid.shape, 16)).astype("f4") * mask[..., None]
    with use_threads(threads):
        found = Window(Samples(grid, mask), 9)(dense[mask])
    for axis, taps in enumerate(([0.75, 1, 1, 1, 0.75], [1, 1, 1], [0.5, 1, 1, 1, 1, 1, 0.5])):
        dense = ndimage.convolve1d(dense, np.divide(taps, sum(taps)), axis, mode="constant")
    close(found, dense[mask], atol=1e-5)
