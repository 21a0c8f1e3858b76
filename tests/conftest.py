import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import dwireg_workflows  # noqa: F401  (switches off Nipype's version check before any test imports Nipype)


def missing(what):
    """Skip on a developer's machine, but never in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared():
    """The folder of real scans, format samples and the yardstick."""
    folder = Path(os.environ.get("DWIREG_SHARED", Path(__file__).resolve().parents[2] / "shared"))
    if not (folder / "data").is_dir():
        missing(f"the real scans in {folder}")
    return folder


@pytest.fixture(scope="session")
def require():
    """``require("mrconvert")`` gives the path of an outside program."""
    return lambda program: shutil.which(program) or missing(program)
