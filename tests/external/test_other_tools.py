"""Our files in MRtrix3 and ANTs, and theirs in ours."""

import numpy as np
import pytest

from dwireg_workflows import api
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import Image
from dwireg_workflows.core.evaluation.metrics import angles, principal_angles
from dwireg_workflows.core.evaluation.warps import random_warp
from dwireg_workflows.core.imaging.filters import smooth
from dwireg_workflows.core.models.tensor import fractional_anisotropy
from dwireg_workflows.core.transforms.field import DisplacementField
from dwireg_workflows.io.formats.arrays import open_image
from tests import support
from tests.support import FORWARD, dwireg, pose, restored, subject, voxels

pytestmark = pytest.mark.external
TENSOR = "model-tensor_param-tensor_dwimap.nii.gz"


def real(scans, name):
    dwi = api.load_dwi(scans / f"{name}.nii.gz")
    return dwi, api.load_mask(scans / f"{name}_mask.nii.gz", dwi.grid)


def fsl_gradients(stem):
    return "-fslgrad", f"{stem}.bvec", f"{stem}.bval"


def median_angle(first, second, floor=0.3):
    white = (fractional_anisotropy(first) > floor) & second.any(axis=3)
    assert white.sum() > 1000
    return np.median(principal_angles(first[white], second[white]))


@pytest.mark.parametrize("name", ["prisma/oblique", "canon/sagittal"])
def test_our_fits_point_as_mrtrix_s_do(scans, mrtrix, name):
    image, mask = scans / f"{name}.nii.gz", scans / f"{name}_mask.nii.gz"
    for model in "tensor", "fod":
        dwireg("fit", image, "--mask", mask, "--model", model, "-o", ".")
    mrtrix("mrconvert", image, *fsl_gradients(scans / name), "dwi.mif")
    mrtrix("dwi2tensor", "dwi.mif", "-mask", mask, "theirs.mif")
    mrtrix("dwi2response", "fa", "dwi.mif", "-mask", mask, "response.txt")
    mrtrix("dwiextract", "dwi.mif", "-no_bzero", "shell.mif")
    mrtrix("tensor2metric", "theirs.mif", "-mask", mask, "-fa", "fa.mif")
    mrtrix("mrthreshold", "fa.mif", "-abs", 0.4, "white.mif")
    # Like ours, and unlike its csd, this algorithm allows no negative amplitude.
    mrtrix("dwi2fod", "msmt_csd", "shell.mif", "response.txt", "their_fod.mif", "-mask", "white.mif", "-lmax", 4)
    for side, tensors, fods in (
        ("our", TENSOR, "model-csd_param-fod_dwimap.nii.gz"),
        ("their", "theirs.mif", "their_fod.mif"),
    ):
        mrtrix(
            "tensor2metric",
            tensors,
            "-mask",
            mask,
            "-fa",
            f"{side}_fa.nii",
            "-vector",
            f"{side}_v.nii",
            "-modulate",
            "none",
        )
        mrtrix("sh2peaks", fods, "-mask", mask, "-num", 1, f"{side}_peak.nii")

    def read(name):
        header = open_image(name)
        return header.grid.to_canonical(header.read())

    white = read("their_fa.nii") > 0.4
    assert np.median(angles(read("our_v.nii")[white], read("their_v.nii")[white])) < 1
    assert np.nanmedian(angles(read("our_peak.nii")[white], read("their_peak.nii")[white])) < 5


@pytest.mark.parametrize("format", ["fsl", "ants"])
def test_fsl_and_ants_tensor_files_match_our_fit(shared, scans, format):
    theirs = api.load_image(next(shared.glob(f"data/formats/tensors/oblique_{format}_[tD]*")), "tensor", format)
    ours = api.fit_tensor(*real(scans, "prisma/oblique"))
    assert theirs.grid.matches(ours.grid) and median_angle(ours.data, theirs.data) < 2


@pytest.mark.parametrize("order", ["RAS", "LAS"])
def test_warped_fods_and_scalars_match_mrtransform(mrtrix, order):
    dwi, mask, _ = subject(1, 5.0)
    fods = api.fit_fod(dwi, mask)
    data, grid = restored(fods.data, fods.grid, order)
    source, target = (Grid(grid.shape, pose(turn) @ grid.affine) for turn in ((10, -15, 20), (-12, 8, 5)))
    api.save_image("fod.nii", Image(data, source, "fod"))
    api.save_image("scalar.nii", Image(data[..., 0], source))
    inside = restored(mask, fods.grid, order)[0]
    api.save_transform(
        "warp.nii", DisplacementField(target, pose((20, 0, 25)), random_warp(target, inside).residual), target
    )
    api.apply_transforms("warp.nii", [], "warp.nii", "deformation.nii", output_format="mrtrix")
    for name, modulate, flags in (
        ("scalar", False, ()),
        ("fod", False, ("-reorient_fod", "yes")),
        ("fod", True, ("-reorient_fod", "yes", "-modulate", "fod")),
    ):
        ours = voxels(api.apply_transforms(f"{name}.nii", ["warp.nii"], "warp.nii", "ours.nii", modulate=modulate))
        mrtrix(
            "mrtransform",
            f"{name}.nii",
            "-warp",
            "deformation.nii",
            "-interp",
            "linear",
            *flags,
            "-strides",
            "ours.nii",
            "theirs.nii",
        )
        deep = smooth(inside, target, 5) > 0.9
        assert np.linalg.norm((ours - voxels("theirs.nii"))[deep]) < (0.02 if name == "fod" else 1e-4) * np.linalg.norm(
            ours[deep]
        )


@pytest.mark.parametrize(
    ("name", "strides", "datatype"), [("a.mif", "-3,2,-4,1", "float32be"), ("a.mif.gz", "2,-1,3,4", "int16")]
)
def test_mif_files_agree_with_mrconvert(scans, mrtrix, name, strides, datatype):
    dwi, mask = real(scans, "canon/sagittal")
    mrtrix(
        "mrconvert",
        scans / "canon/sagittal.nii.gz",
        *fsl_gradients(scans / "canon/sagittal"),
        "-strides",
        strides,
        "-datatype",
        datatype,
        name,
    )
    mrtrix("mrconvert", scans / "canon/sagittal_mask.nii.gz", "-strides", "-2,3,1", "-datatype", "bit", "mask.mif")
    api.save_dwi("ours.mif.gz", dwi)
    mrtrix("mrconvert", "ours.mif.gz", "back.nii", "-export_grad_fsl", "back.bvec", "back.bval")
    mrtrix("mrinfo", name, "-export_grad_fsl", "own.bvec", "own.bval")
    mrtrix("mrconvert", name, "apart.mih")
    by_bvec = api.load_dwi(name, "own.bval", "own.bvec")
    for found in api.load_dwi(name), api.load_dwi("back.nii"), api.load_dwi("apart.mih"), by_bvec:
        assert found.grid.canonical().matches(dwi.grid.canonical())
        np.testing.assert_array_equal(found.grid.to_canonical(found.data), dwi.grid.to_canonical(dwi.data))
        np.testing.assert_allclose(found.gradients.directions, dwi.gradients.directions, atol=1e-4)
    np.testing.assert_array_equal(api.load_mask("mask.mif", dwi.grid), mask)


def test_a_matrix_from_mrregister(scans, mrtrix):
    dwi, _ = real(scans, "prisma/roll")
    api.save_image("b0.nii", Image(dwi.data[..., 0], dwi.grid))
    matrix, reference = scans / "prisma/ortho_to_roll.txt", scans / "prisma/ortho_mask.nii.gz"
    ours = voxels(api.apply_transforms("b0.nii", [f"mrtrix:{matrix}"], reference, "ours.nii"))
    mrtrix(
        "mrtransform",
        "b0.nii",
        "-linear",
        matrix,
        "-template",
        reference,
        "-interp",
        "linear",
        "-oversample",
        1,
        "-strides",
        reference,
        "theirs.nii",
    )
    assert np.percentile(np.abs(ours - voxels("theirs.nii")), 99) < 1e-4 * ours.max()


def test_sagittal_to_ortho_as_mrtrix_and_ants_see_it(scans, mrtrix, ants):
    fixed, moving = scans / "canon/ortho.nii.gz", scans / "canon/sagittal.nii.gz"
    dwireg("register", fixed, moving, "-o", "out")
    dwireg("fit", moving, "--model", "tensor", "-o", ".")
    assert support.read_json("out/metrics.json")["inverse_error_mm"] < 0.1
    for name, stem in ("fixed", scans / "canon/ortho"), ("moved", "out/space-fixed_dwi"):
        mrtrix(
            "dwi2tensor",
            f"{stem}.nii.gz",
            *fsl_gradients(stem),
            "-mask",
            scans / "canon/ortho_mask.nii.gz",
            f"{name}.nii",
        )
    assert median_angle(np.nan_to_num(voxels("fixed.nii")), np.nan_to_num(voxels("moved.nii"))) < 15
    ants(
        f"like = ants.image_read('{scans}/canon/ortho_mask.nii.gz').clone('float')\n"
        f"fa = ants.image_read('model-tensor_param-fa_dwimap.nii.gz')\n"
        f"ants.apply_transforms(like, fa, ['out/{FORWARD}']).to_file('theirs.nii')"
    )
    np.testing.assert_allclose(
        voxels("theirs.nii"), voxels("out/space-fixed_model-tensor_param-fa_dwimap.nii.gz"), atol=2e-3
    )


def test_ants_composite_and_affine_files(ants):
    for seed in 1, 2:
        dwi = subject(seed, 4.0)[0]
        data, grid = restored(dwi.data[..., 0], dwi.grid, "LAS" if seed == 1 else "permuted")
        api.save_image(f"{seed}.nii", Image(data, Grid(grid.shape, pose((0, 5 * seed, 10)) @ grid.affine)))
    ants(
        "a, b = ants.image_read('1.nii'), ants.image_read('2.nii')\n"
        "for name, whole in ('one', True), ('two', False):\n"
        "    found = ants.registration(a, b, 'SyN', outprefix=name, write_composite_transform=whole)\n"
        "    found['warpedmovout'].to_file(name + '.nii')"
    )
    for name, steps in ("one", ["oneComposite.h5"]), ("two", ["two0GenericAffine.mat", "two1Warp.nii.gz"]):
        ours, theirs = voxels(api.apply_transforms("2.nii", steps, "1.nii", "ours.nii")), voxels(f"{name}.nii")
        assert np.percentile(np.abs(ours - theirs), 99) < 1e-3 * theirs.max()


def test_real_affine_files(shared):
    folder = shared / "data/formats"
    for name in "affine-RAS.itk.tfm", "affine-antsComposite.h5", "*_affine.mat":
        assert 0.3 < np.linalg.det(api.load_transform(next(folder.glob(f"*/{name}"))).linear) < 3
    with pytest.raises(api.InputError, match="one a volume"):
        api.load_transform(folder / "affines-nitransforms/itktflist.tfm")


@pytest.mark.parametrize("name", ["55dir_grad", "small_101D", "small_25", "small_64D"])
def test_real_gradient_tables(shared, tmp_path, name):
    from dipy.io import read_bvals_bvecs

    bval, bvec = (shared / f"data/formats/grad-dipy/{name}.{end}" for end in ("bval", "bvec"))
    bvalues, vectors = read_bvals_bvecs(str(bval), str(bvec))
    api.save_image(tmp_path / "a.nii", Image(np.ones((4, 4, 4, len(bvalues))), Grid((4, 4, 4), np.diag([-1, 1, 1, 1]))))
    found = api.load_dwi(tmp_path / "a.nii", bval, bvec).gradients
    np.testing.assert_allclose(found.directions[bvalues > 50], vectors[bvalues > 50] * [-1, 1, 1], atol=2e-3)
