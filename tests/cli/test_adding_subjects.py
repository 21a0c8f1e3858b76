import shutil

import pytest

from dwireg_workflows import api
from tests.report.made_up import study_data
from tests.support import QUICK, dwireg, read_json, subject


def rows(out):
    return {row["subject"]: row for row in read_json(out / "summary.json")["subjects"]}


@pytest.mark.external
def test_scans_of_one_name_join_one_by_one_and_the_rest_is_kept(tmp_path):
    scans = [api.save_dwi(tmp_path / f"10{n}/T1w/Diffusion/data.nii.gz", subject(n)[0]) for n in range(1, 5)]
    (broken := tmp_path / "broken.nii").touch()
    out, common = tmp_path / "out", ("--config", QUICK, "--method", "affine", "--no-dwi", "--skip-failed")
    dwireg("template", *scans[:2], broken, "-o", out, *common)
    first, rounds = rows(out), read_json(out / "summary.json")["rounds"]
    for scan in *scans[2:], scans[0]:
        dwireg("template", scan, "--template", out, "-o", out, *common)
    assert list(rows(out)) == [*(f"sub-10{n}T1wDiffusiondata" for n in range(1, 5)), "sub-broken"]
    assert [row.get("source") for row in rows(out).values()] == [*map(str, scans), None]
    assert rows(out)["sub-102T1wDiffusiondata"] == first["sub-102T1wDiffusiondata"]
    assert read_json(out / "summary.json")["rounds"] == rounds
    page = (out / "report.html").read_text()
    assert "template after each round" in page and "built from 2 scans" in page
    assert [bool(scan["picture"]) for scan in study_data(out)["scans"]] == [False, True, True, True, True]


@pytest.fixture
def study(template, tmp_path):
    return shutil.copytree(template, tmp_path / "out", ignore=shutil.ignore_patterns(".work"))


def test_a_name_that_is_taken_goes_only_to_the_same_scan(cohort, study, tmp_path):
    words = "--template", study, "-o", study, "--config", QUICK, "--transforms-only"
    other = api.save_dwi(tmp_path / "site2/sub-01/dwi/sub-01_dwi.nii.gz", subject(4)[0])
    assert "this one is sub-01n1" in dwireg("template", other, *words)
    copy = shutil.copytree(cohort.root, tmp_path / "copy")
    dwireg("template", copy / "sub-02/dwi/sub-02_dwi.nii.gz", *words)
    assert list(rows(study)) == ["sub-01", "sub-01n1", "sub-02", "sub-03"]
    assert rows(study)["sub-01"]["source"] == cohort.scans[0]
    shutil.copy(copy / "dataset_description.json", tmp_path / "site2")
    assert "another scan" in dwireg("bids", tmp_path / "site2", study, "group", "--template", study, status=2)
