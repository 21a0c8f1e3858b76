import os
import subprocess

import pytest


@pytest.fixture(scope="session")
def scans(shared):
    return shared / "data" / "scans"


@pytest.fixture
def mrtrix(require, tmp_path, monkeypatch):
    """Runs an MRtrix3 command in the test's own folder."""
    require("mrconvert")
    monkeypatch.chdir(tmp_path)
    return lambda *words: subprocess.run([*map(str, words), "-quiet", "-force", "-nthreads", "1"], check=True)


@pytest.fixture
def ants(require, tmp_path, monkeypatch):
    """Runs Python with antspyx imported, in the interpreter that $DWIREG_ANTS_PYTHON names."""
    python = require(os.environ.get("DWIREG_ANTS_PYTHON", "DWIREG_ANTS_PYTHON"))
    monkeypatch.chdir(tmp_path)
    return lambda code: subprocess.run([python, "-c", f"import ants\n{code}"], check=True)
