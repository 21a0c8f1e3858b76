"""Lobes and fixel measures, against FODs and transforms whose answers are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import Image
from dwireg_workflows.core.data.scan import Scan
from dwireg_workflows.core.fixels import Fixels, FixelSettings, measure_fixels
from dwireg_workflows.core.sphere.lobes import find_lobes
from dwireg_workflows.core.transforms.base import Affine
from tests.support import fod_of, oblique_grid, pose, unit

AXES = pose((20, 35, -10))[:3, :3]
SETTINGS = FixelSettings()


def uniform_scan(lobes):
    grid = oblique_grid((14, 14, 14))
    mask = np.linalg.norm(grid.points(), axis=3) < 13
    return Scan(grid, mask, maps={"fod": Image(np.float32(fod_of(lobes) * mask[..., None]), grid, "fod")})


def central_fixels(directions):
    return Fixels(Grid.around(-np.ones(3), np.ones(3), 1), np.full(len(directions), 13), unit(np.array(directions)))


def test_each_lobe_has_its_fibres_direction_and_density(rng):
    for axes in (pose(rng.uniform(-180, 180, 3))[:3, :3] for _ in range(20)):
        found = find_lobes(fod_of(axes * [[0.2], [0.5], [0.3]])[None], 0.1)[0]
        np.testing.assert_allclose(np.abs(found[:3] @ axes[[1, 2, 0]].T), np.diag([0.5, 0.3, 0.2]), atol=0.015)
        assert not found[3:].any()


def test_a_lobe_counts_if_its_peak_is_high_enough():
    fods = np.array([fod_of(AXES[:2] * [[1], [0.1]]), np.zeros(45), -fod_of(AXES[:1])])
    low = 0.1 * 9 / (4 * np.pi)
    assert find_lobes(fods, 0.95 * low).any(axis=2).sum(axis=1).tolist() == [2, 0, 0]
    assert find_lobes(fods, 1.05 * low).any(axis=2).sum(axis=1).tolist() == [1, 0, 0]


def test_a_flat_fod_has_no_more_lobes_than_there_is_room_for():
    lobes = np.linalg.norm(find_lobes(np.eye(1, 15), 0.1)[0], axis=1)
    assert lobes[0] > 0 and (np.diff(lobes) <= 0).all() and lobes.sum() < 1.001 * np.sqrt(4 * np.pi)


def test_density_follows_its_fibres_and_cross_section_is_the_stretch_across_them():
    """The template's x, y and z are the scan's AXES, stretched by these factors."""
    matrix = np.eye(4)
    matrix[:3, :3] = AXES.T @ np.diag([1.3, 0.8, 1.5]) @ (turn := pose((0, 0, 70))[:3, :3])
    found = measure_fixels(central_fixels(turn), uniform_scan(AXES[:2] * [[0.6], [0.3]]), Affine(matrix), SETTINGS)
    fd, fc = np.array([0.6, 0.3, 0]), np.array([0.8 * 1.5, 1.3 * 1.5, 1.3 * 0.8])
    np.testing.assert_allclose(found["fd"], fd, atol=0.01)
    np.testing.assert_allclose(found["log_fc"], np.log(fc), atol=1e-5)
    np.testing.assert_allclose(found["fdc"], fd * fc, atol=0.02)


@pytest.mark.parametrize(("limit", "expected"), [(45, [1, 0]), (30, [0, 0]), (60, [1, 1])])
def test_a_lobe_must_lie_within_the_angle(limit, expected):
    fixels = central_fixels([np.cos(angle) * AXES[0] + np.sin(angle) * AXES[1] for angle in np.radians([42, -48])])
    found = measure_fixels(fixels, uniform_scan(AXES[:1]), Affine.identity(), FixelSettings(angle_deg=limit))
    np.testing.assert_allclose(found["fd"], expected, atol=0.01)


def test_what_is_excluded_or_beyond_the_brain_is_nan_and_leaks_nowhere():
    scan, grid = uniform_scan(AXES[:1]), Grid.around(np.full(3, -24.0), np.full(3, 24.0), 2)
    lesion = np.linalg.norm(scan.grid.points(), axis=3) < 4
    scan.maps["fod"].data[lesion] *= 50
    radius = np.linalg.norm(grid.points(), axis=3).ravel()
    fixels = Fixels(grid, np.arange(len(radius)), np.tile(AXES[0], (len(radius), 1)))
    found = measure_fixels(fixels, replace(scan, observed=~lesion), Affine.identity(), SETTINGS)
    for values in found.values():
        assert np.isnan(values[(radius < 4) | (radius > 15)]).all()
        assert np.isfinite(values[(radius > 8.5) & (radius < 11)]).all()
    np.testing.assert_allclose(found["fd"][np.isfinite(found["fd"])], 1, atol=0.01)
    elsewhere = measure_fixels(fixels, scan, Affine(pose(shift=(500, 0, 0))), SETTINGS)
    assert np.isnan(list(elsewhere.values())).all()
