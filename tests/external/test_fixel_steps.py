"""Each step of the fixel measures against MRtrix3's own, on a slab of two real scans of one head."""

import numpy as np
import pytest

from dwireg_workflows import api
from dwireg_workflows.core.data.image import nonempty
from dwireg_workflows.core.evaluation.metrics import angles
from dwireg_workflows.core.evaluation.warps import random_warp
from dwireg_workflows.core.fixels import FixelSettings, matched_density, measure_fixels, segment_fods
from dwireg_workflows.core.imaging.resampling import Resampler
from dwireg_workflows.core.reorient.tensor import reorient_vectors
from dwireg_workflows.core.transforms.jacobian import jacobians
from dwireg_workflows.io.formats.arrays import save_array
from dwireg_workflows.io.formats.fixels import load_fixel_data, load_fixels, save_fixel_data, save_fixels
from tests.support import pose

pytestmark = pytest.mark.external


def lobes_at(voxels, fixels, density):
    """For each of these voxels, its fixels' directions times their densities, filled up with zeros."""
    lobes = np.zeros((np.prod(fixels.grid.shape), 12, 3))
    _, firsts, own = np.unique(fixels.voxels, return_index=True, return_inverse=True)
    lobes[fixels.voxels, np.arange(len(own)) - firsts[own]] = fixels.directions * density[:, None]
    return lobes[voxels]


def assert_alike(ours, theirs):
    """MRtrix3 gives a border to the taller lobe, and a few shoulders are a lobe to one and not to the other."""
    errors = np.abs(ours - theirs) / np.maximum(theirs, 0.05)
    assert np.median(errors) < 0.04 and np.mean(errors < 0.15) > 0.9
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.02)


def test_each_step_agrees_with_mrtrix(scans, mrtrix, tmp_path):
    dwis = [api.load_dwi(scans / f"prisma/{name}.nii.gz") for name in ("ortho", "roll")]
    masks = [
        api.load_mask(scans / f"prisma/{n}_mask.nii.gz", dwi.grid)
        for n, dwi in zip(("ortho", "roll"), dwis, strict=True)
    ]
    ortho, roll = map(api.fit_fod, dwis, masks)
    grid, scan = ortho.grid, api.scan_from_model(roll, masks[1])
    # The template is the first scan, turned, stretched and warped, so that every step has work to do.
    linear = pose((10, -15, 30)) @ np.diag([1.1, 0.9, 1, 1])
    linear[:3, 3] = (np.eye(3) - linear[:3, :3]) @ grid.points(masks[0]).mean(axis=0)
    warp = api.DisplacementField(grid, linear, random_warp(grid, masks[0], seed=1).residual)
    into_roll = api.Chain((api.Affine(np.loadtxt(scans / "prisma/ortho_to_roll.txt")), warp))
    field, template = api.DisplacementField.from_transform(into_roll, grid), Resampler(warp, grid)(ortho)
    slab = nonempty(template.data) & (Resampler(field, grid).share(masks[1], roll.grid) > 0.999)
    slab[:, :, :17] = slab[:, :, 19:] = False
    api.save_image("template.nii", template), api.save_image("scan.nii", roll), save_array("slab.nii", slab, grid)
    api.save_transform("warp.nii", field, grid, "mrtrix")

    # Segmentation. Both sets of fixels go through MRtrix3, whose voxel order is not this grid's.
    fixels, density = segment_fods(template.data[slab], slab, grid, 0.1)
    save_fixels(tmp_path / "ours", fixels), save_fixel_data(tmp_path / "ours/fd.mif", density)
    mrtrix("fod2fixel", "template.nii", "theirs", "-mask", "slab.nii", "-afd", "fd.mif")
    mrtrix("fixelcorrespondence", "theirs/fd.mif", "ours", "matched", "template.mif")
    mrtrix("fixelcorrespondence", "theirs/fd.mif", "ours", "matched", "parallel.mif", "-angle", 2)
    assert np.mean(load_fixel_data("matched/parallel.mif") > 0) > 0.7
    assert len(density) == pytest.approx(len(load_fixel_data("theirs/fd.mif")), rel=0.02) and len(density) > 3000
    assert_alike(density, load_fixel_data("matched/template.mif"))

    # Reorientation and correspondence, each from MRtrix3's result of the step before.
    mrtrix("mrtransform", "scan.nii", "-warp", "warp.nii", "-interp", "linear", "-reorient_fod", "no", "moved.nii")
    mrtrix("fod2fixel", "moved.nii", "moved", "-mask", "slab.nii", "-afd", "fd.mif")
    mrtrix("fixelreorient", "moved", "warp.nii", "reoriented")
    mrtrix("fixelcorrespondence", "reoriented/fd.mif", "ours", "matched", "fd.mif")
    before, after = load_fixels("moved/index.mif"), load_fixels("reoriented/index.mif")
    local = jacobians(api.DisplacementField.from_transform(field, before.grid)).reshape(-1, 3, 3)[before.voxels]
    assert np.median(angles(before.directions, after.directions)) > 20
    assert angles(reorient_vectors(before.directions, local), after.directions).max() < 0.2
    their_voxels = grid.to_canonical(np.arange(slab.size).reshape(grid.shape)).ravel().argsort()[fixels.voxels]
    lobes, their_fd = (
        lobes_at(their_voxels, after, load_fixel_data("reoriented/fd.mif")),
        load_fixel_data("matched/fd.mif"),
    )
    np.testing.assert_allclose(matched_density(fixels.directions, lobes, 45), their_fd, atol=1e-5)

    # Cross-section, and the whole chain.
    mrtrix("warp2metric", "warp.nii", "-fc", "ours", "matched", "fc.mif")
    found, their_fc = measure_fixels(fixels, scan, field, FixelSettings()), load_fixel_data("matched/fc.mif")
    np.testing.assert_allclose(found["log_fc"], np.log(their_fc), atol=1e-4)
    assert_alike(found["fd"], their_fd)
    assert_alike(found["fdc"], their_fd * their_fc)
