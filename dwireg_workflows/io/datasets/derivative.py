"""What makes an output folder a BIDS derivative, and says how it was made."""

import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from dwireg_workflows import __version__
from dwireg_workflows.errors import InputError
from dwireg_workflows.io.conventions.sidecars import FORMAT_VERSION
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.io.formats.text.documents import read_json, write_json
from dwireg_workflows.io.writing import write_text

_NAME = "dwireg-workflows"
# Models and transforms follow drafts that validators do not know yet, and BIDS has no gradient files in a space.
_IGNORED = """*.html
*.npz
*_space-study_dwi.*
*_dwimap.*
*_dwiref.*
*_metrics.json
*_response.txt
*_xfm.*
figures/
fixels/
metrics.tsv
regions.tsv
summary.json
methods.md
"""


def provenance(settings: Mapping[str, Any]) -> dict[str, Any]:
    libraries = {name: metadata.version(name) for name in ("nipype", "numpy", "scipy", "numba", "nibabel")}
    versions = {_NAME: __version__, "python": platform.python_version(), **libraries}
    return {"DwiregFormatVersion": FORMAT_VERSION, "Versions": versions, "Settings": settings}


def check_free_for_derivative(root: PathLike) -> None:
    path = Path(root) / "dataset_description.json"
    if path.is_file() and _NAME not in str(read_json(path).get("GeneratedBy")):
        raise InputError(f"{root}: holds another dataset, which would be changed. Choose a new folder for the output.")


def write_description(root: PathLike, settings: Mapping[str, Any], source: PathLike | None = None) -> list[Path]:
    description = {
        "Name": "Study template of diffusion MRI",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _NAME, "Version": __version__}],
        **({"SourceDatasets": [{"URL": Path(source).absolute().as_uri()}]} if source else {}),
        "Provenance": provenance(settings),
    }
    readme = (
        "A study template of diffusion MRI, and each subject's transforms to it. methods.md says how it was made.\n"
    )
    written = [write_json(Path(root) / "dataset_description.json", description)]
    for name, text in (".bidsignore", _IGNORED), ("README", readme):
        if not (Path(root) / name).exists():
            write_text(Path(root) / name, text)
    return written
