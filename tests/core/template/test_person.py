import numpy as np
import pytest

from dwireg_workflows.core.prepare import scan_from_dwi
from dwireg_workflows.core.template.person import (
    STRANGER_DEGREES,
    Visit,
    degrees_apart,
    log_volume_change,
    person_template,
)
from dwireg_workflows.core.transforms.base import Affine
from tests.support import oblique_grid, pose, scan, visit

SCALES = 1.0, 0.97, 0.94
STIFF = {"levels": [{"spacing_mm": 32, "voxel_mm": 8, "blur_mm": 3, "iterations": 10}], "bending": 20}


def test_a_shrinking_brain_gets_its_mean_size_whatever_the_order_of_the_visits():
    visits = [visit(1, n, scale) for n, scale in enumerate(SCALES)]
    scans = [scan_from_dwi(*each[:2]) for each in visits]
    template, transforms = person_template(scans, [1 / 3] * 3, "auto", STIFF)
    points = template.grid.points(template.mask)
    in_anatomy = np.array(
        [each[2].map_points(t.map_points(points)) for each, t in zip(visits, transforms, strict=True)]
    )
    assert np.linalg.norm(in_anatomy - in_anatomy.mean(axis=0), axis=2).mean() < 0.5
    for transform, scale in zip(transforms, SCALES, strict=True):
        change = log_volume_change(Visit(transform, template.grid, 1), template.grid, Affine.identity(), template.grid)
        assert change.data[template.mask].mean() == pytest.approx(3 * np.log(scale / 0.97), abs=0.015)
    assert degrees_apart(*scans[:2], transforms[:2]) < STRANGER_DEGREES / 2

    _, again = person_template([scans[n] for n in (2, 0, 1)], [1 / 3] * 3, "auto", STIFF)
    np.testing.assert_array_equal(again[0].map_points(points), transforms[2].map_points(points))


def test_a_lone_visit_is_not_resampled():
    template, (transform,) = person_template([scan(1)], [1], "auto", None)
    assert template is scan(1) and np.array_equal(transform.linear, np.eye(4))


def test_change_leaves_out_the_persons_own_size_in_the_study():
    grid, larger = oblique_grid(), np.diag([1.1, 1.0, 1.2, 1]) @ pose((20, 0, 5))
    change = log_volume_change(Visit(Affine(larger), grid, 1), grid, Affine(np.diag([0.5, 0.5, 0.5, 1])), grid)
    np.testing.assert_allclose(change.data, np.log(1.1 * 1.2), rtol=1e-4)
