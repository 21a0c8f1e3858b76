import numpy as np
import pytest

from dwireg_workflows import api
from tests.support import QUICK, dwireg, pose, read_json, subject


@pytest.mark.external
def test_methods_are_compared_over_seeds(cohort, tmp_path):
    dwireg("validate", cohort.scans[0], "--mask", cohort.masks[0], "-o", tmp_path, "--config", QUICK, "--seed", 1, 2)
    metrics = read_json(tmp_path / "metrics.json")
    cases = {(case["method"], case["seed"]): case for case in metrics["cases"]}
    for name in "error_mm", "mse_mm2", "curl", "divergence", "correspondence", "angle_deg", "peak_discrepancy_deg":
        assert cases["auto", 1][name] < cases["affine", 1][name]
    (test,) = metrics["t_tests"]
    assert test["paired_over"] == "seeds" and test["t"] > 0
    true, found = (
        api.load_transform(next(tmp_path.glob(f"warps/seed-2*{end}_xfm.nii.gz"))) for end in ("true", "auto_desc-found")
    )
    error = np.linalg.norm(true.positions() - found.positions(), axis=3)[subject(1)[1]].mean()
    assert error == pytest.approx(cases["auto", 2]["error_mm"], rel=0.1)
    page = (tmp_path / "report.html").read_text()
    assert "error curves by method" in page and "2 known warps (bspline)" in page
    assert len((tmp_path / "metrics.tsv").read_text().splitlines()) == 5


def test_a_truth_of_one_s_own(cohort, tmp_path):
    np.savetxt(tmp_path / "turn.txt", pose((0, 0, 20)))
    words = "--truth", f"mrtrix:{tmp_path}/turn.txt", "--method", "rigid", "affine", "--noise", 0
    dwireg("validate", cohort.scans[0], "-o", tmp_path, "--config", QUICK, *words)
    metrics = read_json(tmp_path / "metrics.json")
    assert metrics["cases"][0]["error_mm"] < 0.4 and metrics["cases"][0]["angle_deg"] < 3
    assert metrics["t_tests"][0]["paired_over"] == "blocks"
    page = (tmp_path / "report.html").read_text()
    assert "deformed by a supplied transform" in page and "bspline" not in page.split("<h2>Methods")[1]
