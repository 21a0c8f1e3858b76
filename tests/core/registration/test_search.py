"""Heads that lie any way and are of any size, and saying so when a registration fails."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dwireg_workflows import api
from dwireg_workflows.core.data.gradients import Gradients
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.transforms.base import Affine, Chain
from dwireg_workflows.core.transforms.field import DisplacementField
from dwireg_workflows.core.transforms.jacobian import determinants, repaired
from tests.support import dwireg, mean_distance, pose, read_json, scan, subject, truth_between

SPHINX = (0, 180 / np.sqrt(2), 180 / np.sqrt(2))
ANY = [tuple(Rotation.random(random_state=seed).as_rotvec(degrees=True)) for seed in range(3)]


def rewritten(seed, degrees, size):
    """A phantom whose header is turned and scaled, its mask, and that change."""
    (dwi, mask, _), turn = subject(seed), pose(degrees)
    change = turn @ np.diag([size] * 3 + [1])
    gradients = Gradients(dwi.gradients.bvalues, dwi.gradients.directions @ turn[:3, :3].T)
    return api.DWI(dwi.data, Grid(mask.shape, change @ dwi.grid.affine), gradients), mask, Affine(change)


@pytest.mark.parametrize(
    ("degrees", "size"),
    [
        (SPHINX, 0.55),
        *(
            pytest.param(*case, marks=pytest.mark.external)
            for case in [((0, 0, 180), 1), ((0, 0, 0), 10), *zip(ANY, (0.1, 1, 1.7), strict=True)]
        ),
    ],
)
def test_any_pose_and_size_is_found_from_either_side(degrees, size):
    dwi, mask, change = rewritten(2, degrees, size)
    odd, truth = api.scan_from_dwi(dwi, mask), Chain((change, truth_between(1, 2)))
    with warnings.catch_warnings(action="error"):
        assert mean_distance(api.register_scans(scan(1), odd).transform, truth, scan(1)) < 1.6 * size
        assert mean_distance(api.register_scans(odd, scan(1), "affine").transform, truth.inverse(), odd) < 4.5


@pytest.mark.external
def test_a_template_takes_turned_and_rescaled_heads(tmp_path):
    changes = {}
    for seed, degrees, size in (1, (0, 0, 0), 1), (2, (0, 0, 180), 1), (3, (0, 0, 0), 1), (4, (0, 0, 180), 10):
        dwi, _, changes[seed] = rewritten(seed, degrees, size)
        api.save_dwi(tmp_path / f"sub-{seed}.nii", dwi)
    dwireg("template", *sorted(tmp_path.glob("*.nii")), "-o", tmp_path, "--method", "affine", "--transforms-only")
    found = {n: api.load_transform(next(tmp_path.glob(f"sub-{n}/dwi/*to-study*.gz"))) for n in changes}
    for seed in 2, 3, 4:
        through = Chain((changes[seed].inverse(), found[seed], found[1].inverse()))
        assert mean_distance(through, truth_between(1, seed), scan(1)) < 5
    assert np.linalg.det(found[1].linear) == pytest.approx(1, abs=0.3)


def test_a_bad_end_draws_a_warning():
    dwi, mask, _ = subject(2)
    swapped = Gradients(dwi.gradients.bvalues, np.roll(dwi.gradients.directions, 1, axis=1))
    with pytest.warns(api.InputWarning, match="looks wrong"):
        api.register_scans(scan(1), api.scan_from_dwi(replace(dwi, gradients=swapped), mask))


def test_a_bad_end_is_told_with_transforms_only(cohort, tmp_path):
    moving = api.save_dwi(tmp_path / "small.nii", rewritten(2, (0, 0, 0), 0.5)[0])
    said = dwireg("register", cohort.scans[0], moving, "-o", tmp_path, "--method", "rigid", "--transforms-only")
    assert "looks wrong" in said and read_json(tmp_path / "metrics.json")["warnings"]


def test_what_was_repaired_is_counted():
    grid = Grid((20, 20, 20), np.eye(4))
    residual = np.zeros((20, 20, 20, 3), "f4")
    residual[10, 10, 10, 0] = 3  # only the voxel beyond it has a central difference below -1
    sound, repair = repaired(DisplacementField(grid, np.eye(4), residual))
    assert repair.folded_voxels == 1 and determinants(sound).min() > 0
    assert repair.repaired_voxels == (np.abs(sound.residual - residual)[..., 0] > 0.01).sum()
    assert repair.repair_mm == pytest.approx(3 - sound.residual[10, 10, 10, 0])


def test_a_registration_reports_its_folds(cohort, tmp_path):
    loose = "[variational]\ndisplacement_smoothness = 1e-4\ncompatibility = 0\nlevels = [{iterations = 30}]\n"
    (tmp_path / "loose.toml").write_text(loose)
    words = "--method", "variational", "--config", tmp_path / "loose.toml", "--transforms-only"
    said, metrics = dwireg("register", *cohort.scans[:2], "-o", tmp_path, *words), read_json(tmp_path / "metrics.json")
    assert (
        0 < metrics["folded_voxels"] < metrics["repaired_voxels"] and metrics["repair_mm"] > 0 < metrics["jacobian_min"]
    )
    assert ("folded" in said) == (metrics["folded_voxels"] > 10)
