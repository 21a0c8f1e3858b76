"""The names of what we write, and subjects' labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dwireg_workflows.errors import InputError
from dwireg_workflows.io.files import PathLike, stem

LABEL = re.compile(r"sub-[A-Za-z0-9]+(_[a-z]+-[A-Za-z0-9]+)*")
_DISTINGUISHING = ("ses", "acq", "ce", "rec", "dir", "run")
_ENDINGS = {
    "tensor": "model-tensor_param-tensor_dwimap.nii.gz",
    "fa": "model-tensor_param-fa_dwimap.nii.gz",
    "md": "model-tensor_param-md_dwimap.nii.gz",
    "colour_fa": "model-tensor_param-rgb_dwimap.nii.gz",
    "fod": "model-csd_param-fod_dwimap.nii.gz",
    "response": "model-csd_response.json",
    "fbf": "model-fbf_param-weights_dwimap.npz",
    "odf": "model-fbf_param-odf_dwimap.nii.gz",
    "peaks": "model-fbf_param-peaks_dwimap.nii.gz",
    "b0": "desc-b0_dwiref.nii.gz",
    "mask": "desc-brain_mask.nii.gz",
    "coverage": "desc-coverage_dwimap.nii.gz",
    "log_jacobian": "desc-logjacobian_dwimap.nii.gz",
    "reorientation": "desc-reorientation_dwimap.nii.gz",
    "dwi": "dwi.nii.gz",
    "prepared": "desc-prepared_scan.npz",
    "quality": "desc-quality_metrics.json",
}


@dataclass(frozen=True)
class Names:
    """Files in one folder that begin with the same entities."""

    folder: Path
    prefix: str = ""

    @classmethod
    def of_subject(cls, root: PathLike, label: str) -> "Names":
        levels = [part for part in label.split("_") if part.startswith(("sub-", "ses-"))]
        return cls(Path(root).joinpath(*levels, "dwi"), label + "_")

    @classmethod
    def of_template(cls, root: PathLike) -> "Names":
        return cls(Path(root) / "tpl-study" / "dwi", "tpl-study_")

    def __getitem__(self, what: str) -> Path:
        return self.folder / (self.prefix + _ENDINGS[what])

    def everything(self) -> list[Path]:
        return [self[what] for what in _ENDINGS]

    def in_space(self, space: str) -> "Names":
        return Names(self.folder, f"{self.prefix}space-{space}_")

    def transform(self, source: str, target: str) -> Path:
        return self.folder / f"{self.prefix}from-{source}_to-{target}_mode-image_xfm.nii.gz"


def check_labels(labels: Sequence[str]) -> None:
    for label, count in Counter(labels).items():
        if not LABEL.fullmatch(label):
            raise InputError(f"{label!r} is not a subject's label. Use sub-X or sub-X_ses-Y, with letters and digits.")
        if count > 1:
            raise InputError(f"{label} is the label of {count} scans. Give each its own.")


def subject_labels(paths: Sequence[PathLike]) -> list[str]:
    """The ``sub-X`` in each file's name, with its session and run if it has them; else a label made from its path."""
    files = [Path(path).absolute() for path in paths]
    for file, count in Counter(file.resolve() for file in files).items():
        if count > 1 and not file.match(".git/annex/objects/*/*/*/*"):
            raise InputError(f"{file}: is given {count} times. List each scan once; a weight makes it count more.")
    stems = [stem(file) for file in files]
    labels = [_bids_label(name) or "sub-" + _alphanumeric(name) for name in stems]
    for depth in range(max(len(file.parents) for file in files) - 1):
        counts = Counter(label.lower() for label in labels)
        for index, (file, label) in enumerate(zip(files, labels, strict=True)):
            if (counts[label.lower()] > 1 or label == "sub-") and not _bids_label(stems[index]):
                folders = file.parts[-2 - depth : -1]
                labels[index] = _bids_label(folders[0]) or "sub-" + _alphanumeric("".join(folders) + stems[index])
    counts = Counter(label.lower() for label in labels)
    taken = set(counts)
    for index, label in enumerate(labels):
        if counts[label.lower()] > 1 or label == "sub-":
            subject, _, rest = label.partition("_")
            number = next(
                n for n in range(1, len(labels) + 2) if f"{subject}n{n}_{rest}".strip("_").lower() not in taken
            )
            labels[index] = f"{subject}n{number}_{rest}".strip("_")
            taken.add(labels[index].lower())
    return labels


def subject_of(path: PathLike) -> str | None:
    """The ``sub-X`` in a file's name."""
    label = _bids_label(stem(path))
    return label and label.split("_")[0]


def _bids_label(name: str) -> str | None:
    if not (subject := re.search(r"(?:^|_)sub-([^_]+)", name)):
        return None
    found = [re.search(rf"_{key}-[A-Za-z0-9]+", name) for key in _DISTINGUISHING]
    return "sub-" + _alphanumeric(subject[1]) + "".join(match[0] for match in found if match)


def _alphanumeric(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))[-60:]
