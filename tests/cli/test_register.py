import shutil

import nibabel as nib
import numpy as np
import pytest

from dwireg_workflows import api
from dwireg_workflows.cli.main import main
from dwireg_workflows.core.data.gradients import Gradients
from dwireg_workflows.core.data.image import DWI
from dwireg_workflows.core.evaluation.metrics import principal_angles
from dwireg_workflows.core.models.tensor import fractional_anisotropy
from tests import support
from tests.support import FORWARD, INVERSE, finished_nodes, mean_distance, read_json, redone, register, scan, subject

TENSOR = "space-fixed_model-tensor_param-tensor_dwimap.nii.gz"


def test_transforms_match_the_truth_and_each_other(registered):
    forward, inverse = (api.load_transform(registered / name) for name in (FORWARD, INVERSE))
    assert mean_distance(forward, support.truth_between(1, 2), scan(1)) < 2.2
    assert mean_distance(inverse.inverse(), forward, scan(1)) < 0.05 * support.VOXEL_MM
    metrics = read_json(registered / "metrics.json")
    assert metrics["folded_voxels"] == 0 and metrics["fa_correlation"] > 0.9 > metrics["before"]["fa_correlation"]
    assert metrics["provenance"]["Settings"]["auto"]["levels"][1]["spacing_mm"] == 16


def test_warped_dwi_and_tensors_point_like_the_fixed_scan(registered):
    fixed, mask, _ = subject(1)
    target, moved = api.fit_tensor(fixed, mask).data, registered / "space-fixed_dwi.nii.gz"
    white = fractional_anisotropy(target) > 0.4
    by_bvec = api.load_dwi(moved, bvec=registered / "space-fixed_dwi.bvec")
    for tensors in (
        api.load_image(registered / TENSOR),
        api.fit_tensor(api.load_dwi(moved), mask),
        api.fit_tensor(by_bvec, mask),
    ):
        assert np.median(principal_angles(target[white], tensors.data[white])) < 5


def test_a_rerun_redoes_exactly_what_changed(cohort, tmp_path):
    data = shutil.copytree(cohort.root, tmp_path / "my data é")
    scans, out = sorted(data.glob("*/dwi/*_dwi.nii.gz"))[:2], tmp_path / "out"

    def rerun(*words):
        before = finished_nodes(out / ".work")
        register(scans, out, "--transforms-only", *words)
        return redone(before, finished_nodes(out / ".work"))

    assert rerun() == {"fixed", "moving", "affine", "auto", "export"}
    assert not list(out.glob("space-*")) and not (out / "report.html").exists()
    assert rerun("--nprocs", 1) == set()
    (out / INVERSE).unlink()
    assert rerun() == {"export"}
    (tmp_path / "stiff.toml").write_text(support.QUICK.read_text() + "strain = 0.3\n")
    assert rerun("--config", tmp_path / "stiff.toml") == {"auto", "export"}
    (out / TENSOR).touch()
    assert "left from an earlier run" in register(scans, out, "--transforms-only")
    scans[1].with_name("sub-02_dwi.b").touch()
    assert rerun() == {"moving", "affine", "auto", "export"}


@pytest.mark.external
def test_ready_made_tensors_in_and_out(tmp_path):
    for seed in 1, 2:
        api.save_image(tmp_path / f"{seed}.nii", api.fit_tensor(*subject(seed)[:2]), "fsl")
        (tmp_path / f"{seed}.json").unlink()
        ours = nib.load(tmp_path / f"{seed}.nii", mmap=False)  # as FSL writes them, the header has no note of ours
        nib.Nifti1Image(np.asarray(ours.dataobj), ours.affine).to_filename(tmp_path / f"{seed}.nii")
    scans = tmp_path / "1.nii", tmp_path / "2.nii"
    assert "kind and format" in register(scans, tmp_path, status=2)
    register(
        scans, tmp_path, "--kind", "tensor", "--format", "fsl", "--tensor-format", "ants", "--method", "variational"
    )
    assert nib.load(tmp_path / TENSOR).shape[3:] == (1, 6) and (tmp_path / "report.html").exists()
    assert mean_distance(api.load_transform(tmp_path / FORWARD), support.truth_between(1, 2), scan(1)) < 3
    q = support.voxels(tmp_path / "space-fixed_desc-reorientation_dwimap.nii.gz")[subject(1)[1]].reshape(-1, 3, 3)
    np.testing.assert_allclose(np.linalg.det(q), 1, atol=1e-3)


def test_flipped_gradients_are_refused_with_the_fix_or_mended(tmp_path):
    dwi, mask, _ = subject(1, 4.0)
    wrong = support.save_like_fsl(
        tmp_path / "a",
        dwi.data,
        dwi.grid.affine,
        Gradients(dwi.gradients.bvalues, dwi.gradients.directions * [1, -1, 1]),
    )
    words = "fit", wrong, "--model", "tensor", "-o", tmp_path / "out"
    assert "a.bvec" in (said := support.dwireg(*words, status=2)) and "negate y" in said
    assert "that was done" in support.dwireg(*words, "--fix-gradients")
    found, truth = (
        api.load_image(tmp_path / "out" / TENSOR.removeprefix("space-fixed_")).data,
        api.fit_tensor(dwi, mask).data,
    )
    white = fractional_anisotropy(truth) > 0.4
    assert np.median(principal_angles(found[white], truth[white])) < 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[auto]\nstrian = 1", "unknown setting strian"),
        ("[auto]\nstrain = -1", "strain = -1"),
        ("[lor]\nlevels = [{spacing_mm = 8, bins = 1}]", "levels.0.bins"),
        ("[template]\nrounds = 0", "template.rounds"),
        ("[execution]\nengine = 'sge'", "engine"),
        ("[output]\ntensor_format = 'afni'", "use one of"),
        ("method = 'syn'", "not a method"),
        ("auto = 3", "auto"),
        ("version = 2", "version"),
        ("method = ", "not valid TOML"),
    ],
)
def test_bad_settings(cohort, tmp_path, capsys, text, message):
    (tmp_path / "my.toml").write_text(text)
    assert (
        main(["register", *cohort.scans[:2], "-o", str(tmp_path / "out"), "--config", str(tmp_path / "my.toml")]) == 2
    )
    assert "my.toml" in (said := capsys.readouterr().err) and message in said
    assert not (tmp_path / "out").exists()


def test_inputs_are_never_overwritten(cohort, tmp_path, capsys):
    moving = api.save_dwi(tmp_path / "space-fixed_dwi.nii.gz", subject(2)[0])
    assert main(["register", cohort.scans[0], str(moving), "-o", str(tmp_path)]) == 2
    assert main(["register", cohort.scans[0], str(moving), "-o", str(moving)]) == 2
    assert "would be overwritten" in (said := capsys.readouterr().err) and "as a folder" in said


def test_a_table_in_the_wrong_order_is_refused(tmp_path, capsys):
    dwi = subject(1)[0]
    api.save_dwi(tmp_path / "a.nii", DWI(dwi.data[..., ::-1], dwi.grid, dwi.gradients))
    assert main(["fit", str(tmp_path / "a.nii"), "--model", "tensor", "-o", str(tmp_path)]) == 2
    assert "b0 is no brighter" in capsys.readouterr().err
