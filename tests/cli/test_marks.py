"""``--marks``, from the command line to the tables."""

import shutil

import pytest

from tests.report.made_up import study_data
from tests.support import QUICK, dwireg, finished_nodes, read_json, redone


@pytest.mark.external
def test_bad_scans_are_left_out_of_the_next_runs_in_the_same_folder(cohort, tmp_path):
    out, table, marks = tmp_path / "out", tmp_path / "subjects.csv", tmp_path / "marks.tsv"
    scans = [shutil.copytree(cohort.root / f"sub-0{n}/dwi", tmp_path / str(n)) for n in range(1, 5)]
    scans = [next(folder.glob("*_dwi.nii.gz")) for folder in scans]
    table.write_text("subject,dwi,weight\n" + "".join(f"0{n},{scan},{n}\n" for n, scan in enumerate(scans, 1)))
    common = "-o", out, "--config", QUICK, "--method", "rigid", "--no-dwi", "--atlas", cohort.masks[0]

    def counted():
        tables = (out / "metrics.tsv", out / "regions.tsv")
        found = [[line.split("\t")[0] for line in each.read_text().splitlines()[1:]] for each in tables]
        assert found[0] == found[1] == sorted(scan["label"] for scan in study_data(out)["scans"] if scan["picture"])
        return found[0]

    dwireg("template", table, *common, "--transforms-only")
    marks.write_text("subject\tmark\tnote\nsub-01\tgood\t\nsub-02\tbad\tghosts\n")
    scans[1].write_text("A scan that is left out is not read.")
    said = dwireg("template", table, *common, "--marks", marks)
    assert counted() == ["sub-01", "sub-03", "sub-04"] and "Left out as marked bad: sub-02." in said
    assert "Run them again" not in said and read_json(out / "summary.json")["builders"] == counted()

    marks.write_text("subject\tmark\nsub-03\tbad\n")
    joining = "template", scans[3], "--template", out, *common, "--marks", marks
    assert "sub-03: marked bad, but helped to build" in dwireg(*joining)
    assert counted() == ["sub-01", "sub-04"]
    methods = (out / "methods.md").read_text()
    assert "Of 4 scans, 2 were left out after visual inspection" in methods and "built from 3 scans" in methods
    before = finished_nodes(out / ".work")
    dwireg(*joining)
    assert not redone(before, finished_nodes(out / ".work"))

    only = "group", "--participant-label", "03", "--marks", marks
    assert "marks every scan" in dwireg("bids", cohort.root, tmp_path / "other", *only, status=2)
