import numpy as np
import pytest

from dwireg_workflows.core.models.response import Response
from dwireg_workflows.core.sphere import harmonics
from dwireg_workflows.errors import InputError, InputWarning
from dwireg_workflows.io.conventions.responses import load_response, load_response_for, save_response

FILES = {
    "wm": "# Shells: 5,1000,2000\n# command_history: amp2response\n900 0 0\n500 -200 50\n350 -190 80\n",
    "gm": "# Shells: 5,1000,2000\n1800\n800\n400\n",
    "csf": "3600\n200\n30\n",
    "tournier": "# Shells: 2000\n350 -190 80\n",
    "short": "3600\n200\n",
    "other": "# Shells: 0,1000,3000\n3600\n200\n30\n",
    "nan": "3600\nnan\n30\n",
    "wm1": "900 0 0\n350 -190 80\n",
    "gm1": "1800\n400\n",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


def own(*bvalues):
    return Response(np.array(bvalues), np.ones((len(bvalues), 5)), np.full((1, len(bvalues)), 2.0))


def test_a_file_s_rows_are_zonal_harmonics_and_are_written_back_as_they_were(tmp_path):
    response = load_response(["wm", "gm", "csf"])
    along = harmonics.basis(np.array([0, 0, 1.0]), 4)[[0, 3, 10]] @ [350, -190, 80]
    assert response.unit * response.fibre[2].sum() == pytest.approx(along)
    assert response.bvalues.tolist() == [0, 1000, 2000] and response.isotropic[:, 0] == pytest.approx([4, 2])
    for path in save_response([tmp_path / f"{name}.txt" for name in ("wm", "csf", "gm")], response):
        np.testing.assert_allclose(np.loadtxt(path, ndmin=2)[:, :3], np.loadtxt(path.stem, ndmin=2))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("gm wm", "gm: is not the response of a fibre"),
        ("wm wm", "wm: is the response of a fibre"),
        ("wm csf gm", "gm: falls no faster"),
        ("tournier", "tournier: lacks a row for b = 0"),
        ("wm short", "short: has 2 shells"),
        ("wm other", "other: its shells do not match"),
        ("wm nan", "nan: holds a signal"),
        ("wm gm csf csf", "are 4 responses"),
        ("absent", "absent"),
    ],
)
def test_wrong_files_are_refused(names, message):
    with pytest.raises(InputError, match=message):
        load_response(names.split())


def test_files_must_suit_the_scan():
    with pytest.raises(InputError, match=r"wm: is for b = 0, 1000, 2000, but scan has b = 0, 1000, 3000"):
        load_response_for(["wm"], own(0, 1000, 3000), "scan")
    with pytest.raises(InputError, match="wm1: is for 2 shells"):
        load_response_for(["wm1"], own(0, 1000, 3000), "scan")
    with pytest.warns(InputWarning, match="gm1: is not used"):
        found = load_response_for(["wm1", "gm1", "short"], own(0, 2000), "scan")
    assert found.isotropic[:, 0] == pytest.approx([4]) and found.balance == pytest.approx([2])
