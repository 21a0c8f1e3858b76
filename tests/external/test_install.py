import os
import subprocess
import sys
import sysconfig

import pytest

from tests.support import ROOT, read_json

pytestmark = pytest.mark.external


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(tmp_path, route):
    """The dependencies are borrowed from this environment; the package itself is not."""

    def run(*words, **options):
        return subprocess.run(words, cwd=tmp_path, check=True, capture_output=True, text=True, **options).stdout

    source = f"git+{ROOT.as_uri()}"
    if route == "wheel":
        run("git", "clone", ROOT, "clone")
        run(sys.executable, "-m", "build", "--outdir", "dist", "clone")
        source = next(tmp_path.glob("dist/*.whl"))
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", "installed", source)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}/installed:{sysconfig.get_path('purelib')}"}
    python = sys.executable, "-S"
    assert str(tmp_path) in run(*python, "-c", "import dwireg_workflows as d; print(d.__file__)", env=environment)
    assert "tpl-study" in run(*python, "installed/bin/dwireg", "demo", "demo", env=environment)
    summary = read_json(tmp_path / "demo/summary.json")
    assert not summary["warnings"] and min(row["fa_correlation"] for row in summary["subjects"]) > 0.95
    assert "Flicker" in (tmp_path / "demo/report.html").read_text()
