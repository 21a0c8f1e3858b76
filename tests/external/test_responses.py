"""Response files between MRtrix3 and us."""

import numpy as np
import pytest

from dwireg_workflows import api
from dwireg_workflows.io.datasets.maps import mask_image
from tests.support import dwireg, voxels

pytestmark = pytest.mark.external
TISSUES = "wm", "gm", "csf"


@pytest.mark.parametrize("whose", ["theirs", "ours"])
def test_the_same_response_files_give_the_same_densities(shared, mrtrix, whose):
    stem = shared / "data/multishell/b1k-b2k"
    image, mask = f"{stem}.nii.gz", f"{stem}_mask.nii.gz"
    mrtrix("mrconvert", image, "-fslgrad", f"{stem}.bvec", f"{stem}.bval", "dwi.mif")
    if whose == "theirs":
        files = [f"{tissue}.txt" for tissue in TISSUES]
        mrtrix("dwi2response", "dhollander", "dwi.mif", *files, "-mask", mask, "-erode", 0)
    else:
        files = [f"model-csd_desc-{tissue}_response.txt" for tissue in TISSUES]
    dwireg("fit", image, "--mask", mask, "--model", "fod", "-o", ".", *["--response", *files] * (whose == "theirs"))
    grid = api.load_dwi(image).grid
    some = api.load_mask(mask, grid) & (np.random.default_rng(0).random(grid.shape) < 0.1)  # dwi2fod is slow
    api.save_image("some.nii", mask_image(some, grid))
    pairs = (word for file, tissue in zip(files, TISSUES, strict=True) for word in (file, f"{tissue}.nii"))
    mrtrix("dwi2fod", "msmt_csd", "dwi.mif", *pairs, "-mask", "some.nii")
    for name, tissue, scale in ("fod", "wm", 1), ("gm", "gm", np.sqrt(4 * np.pi)), ("csf", "csf", np.sqrt(4 * np.pi)):
        ours, theirs = voxels(f"model-csd_param-{name}_dwimap.nii.gz")[some], voxels(f"{tissue}.nii")[some] * scale
        assert np.linalg.norm(ours.ravel() - theirs.ravel()) < 0.2 * np.linalg.norm(theirs), tissue
        ours, theirs = (each.reshape(some.sum(), -1)[:, 0] for each in (ours, theirs))
        print(whose, tissue, np.corrcoef(ours, theirs)[0, 1], ours.sum() / theirs.sum())
        assert np.corrcoef(ours, theirs)[0, 1] > 0.99 and ours.sum() == pytest.approx(theirs.sum(), rel=0.06)
