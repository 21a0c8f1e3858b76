"""A study's ``fixels`` folder: the names in it, and its lists of scans."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from dwireg_workflows.core.fixels import MEASURES
from dwireg_workflows.errors import InputError
from dwireg_workflows.io.datasets.labels import LABEL, person_of, session_of
from dwireg_workflows.io.datasets.sources import Source
from dwireg_workflows.io.datasets.subjects import load_subject
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.io.writing import write_text


def check_fod_template(path: Path, kind: str | None = None, format: str | None = None) -> None:
    """Refuse a finished template, or an image given as one, unless it has FODs."""
    if path.suffix == ".npz":
        has_fods = "fod" in load_subject(path, "scan").maps
    else:
        has_fods = Source(str(path), kind=kind, format=format).open()[0] == "fod"
    if not has_fods:
        raise InputError(
            f"{path}: this template has no FODs to find fixels in. "
            "Give an FOD image, or a template that was built with --fixels."
        )


@dataclass(frozen=True)
class FixelStudy:
    """Each measure has a fixel folder with nothing but the scans' data in it, since ``fixelfilter`` takes them all."""

    folder: Path

    @classmethod
    def under(cls, root: PathLike) -> "FixelStudy":
        return cls(Path(root) / "fixels")

    @property
    def template(self) -> Path:
        """The fixel folder of what describes the fixels themselves."""
        return self.folder / "template"

    @property
    def list_file(self) -> Path:
        return self.folder / "files.txt"

    def data_file(self, measure: str, scan: str) -> Path:
        return self.folder / measure / f"{scan}.mif"

    def listed(self) -> list[str]:
        """The labels of the scans in ``files.txt``."""
        names = self.list_file.read_text("utf-8", "replace").split() if self.list_file.is_file() else []
        return list(filter(LABEL.fullmatch, (name.removesuffix(".mif") for name in names)))

    def present(self) -> set[str]:
        """The labels of the scans that have any data file, listed or not."""
        return {path.stem for measure in MEASURES for path in (self.folder / measure).glob("sub-*.mif")}

    def drop(self, scans: Collection[str]) -> None:
        """Take scans out of the lists, which a run without fixels would otherwise leave as they were."""
        listed = self.listed()
        if (kept := [scan for scan in listed if scan not in scans]) != listed:
            self.write_cohort(kept)
            self.write_list(kept)

    def write_list(self, scans: Sequence[str]) -> Path:
        """``files.txt``, for ``fixelcfestats``."""
        return write_text(self.list_file, "".join(f"{scan}.mif\n" for scan in scans))

    def write_cohort(self, scans: Sequence[str]) -> Path:
        """``cohort.csv``, for ModelArray's converter. Labels have nothing in them that would need quoting."""
        rows = ["scalar_name,source_file,subject,session"]
        rows += [
            f"{each},{each}/{scan}.mif,{person_of(scan)},{session_of(scan)}" for each in MEASURES for scan in scans
        ]
        return write_text(self.folder / "cohort.csv", "\n".join(rows) + "\n")
