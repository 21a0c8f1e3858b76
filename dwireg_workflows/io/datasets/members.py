"""The subjects whose results an output folder already holds."""

import csv
import hashlib
import io
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from dwireg_workflows.errors import InputError, InputWarning
from dwireg_workflows.io.datasets.labels import names_its_subject, numbered, subject_labels
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.io.formats.arrays import image_parts
from dwireg_workflows.io.formats.text.documents import read_json
from dwireg_workflows.io.writing import write_text

Record = dict[str, Any]
_SAMPLES, _SAMPLE_BYTES = 16, 1 << 16


def quality_records(root: PathLike) -> dict[Path, Record]:
    return {path: read_json(path) for path in sorted(Path(root).glob("sub-*/**/*_desc-quality_metrics.json"))}


def region_records(root: PathLike) -> list[Record]:
    """Each scan's values in an atlas's regions, the latest last."""
    paths = Path(root).glob("sub-*/**/*_desc-atlas_metrics.json")
    return [read_json(path) for path in sorted(paths, key=lambda path: path.stat().st_mtime_ns)]


def read_summary(root: PathLike) -> Record:
    """The last run's ``summary.json``; empty if there was none."""
    path = Path(root) / "summary.json"
    return read_json(path) if path.is_file() else {}


def drop_from_regions(root: PathLike, labels: Collection[str]) -> None:
    """Take scans out of ``regions.tsv``, which a run without an atlas would otherwise leave as it was."""
    path = Path(root) / "regions.tsv"
    if not (labels and path.is_file()):
        return
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file, delimiter="\t")

    def label(row: list[str]) -> str:
        cells = dict(zip(header, row, strict=False))
        return cells.get("scan") or "_".join(filter(None, map(cells.get, ("subject", "session"))))

    if len(kept := [row for row in rows if label(row) not in labels]) < len(rows):
        csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows([header, *kept])
        write_text(path, text.getvalue())


def content_id(image: PathLike) -> str | None:
    """Knows a scan wherever it is moved, from pieces all through its file. None if it cannot be read."""
    try:
        path = [Path(image), *image_parts(Path(image))][-1]
        size = path.stat().st_size
        digest = hashlib.sha256(str(size).encode())
        with path.open("rb") as file:
            for index in range(_SAMPLES):
                file.seek(size * index // _SAMPLES)
                digest.update(file.read(_SAMPLE_BYTES))
    except OSError:
        return None
    return digest.hexdigest()[:16]


def joining_labels(paths: Sequence[str], root: PathLike) -> list[str]:
    """Labels for scans that join a folder's subjects. One that is there keeps its label, and none takes another's."""
    records = list(quality_records(root).values())
    labels, taken = subject_labels(paths), {record["subject"].lower() for record in records}
    own = list(_own_records(paths, labels, records))
    # Among the earlier scans, a name such as data.nii.gz is seen not to tell them apart.
    earlier = {Path(record["source"]).resolve() for record in records} - {Path(path).resolve() for path in paths}
    for index, label in enumerate(subject_labels([*paths, *earlier])[: len(paths)]):
        if record := own[index]:
            labels[index] = record["subject"]
            continue
        plain = labels[index]
        label = plain if names_its_subject(paths[index]) else label
        labels[index] = numbered(label, taken) if label.lower() in taken else label
        taken.add(labels[index].lower())
        if names_its_subject(paths[index]) and labels[index] != plain:
            message = f"{paths[index]}: {plain} is another scan's label in {root}, so this one is {labels[index]}."
            warnings.warn(message, InputWarning, stacklevel=2)
    return labels


def check_labels_are_free(paths: dict[str, str], root: PathLike) -> None:
    """For labels that cannot be chosen, as a BIDS dataset's."""
    records = {record["subject"].lower(): record for record in quality_records(root).values()}
    for label, path in paths.items():
        if (record := records.get(label.lower())) and not _is_same_scan(path, record):
            raise InputError(
                f"{path}: {label} in {root} holds the results of another scan, {record['source']}. "
                "Choose another output folder, or delete that subject's folder to replace it."
            )


def _own_records(paths: Sequence[str], labels: Sequence[str], records: list[Record]) -> Iterator[Record | None]:
    by_source = {Path(record["source"]).resolve(): record for record in reversed(records)}
    by_label, moved = {record["subject"]: [record] for record in records}, defaultdict(list)
    for record in records:
        if not Path(record["source"]).exists():
            moved[record.get("source_id")].append(record)
    for path, label in zip(paths, labels, strict=True):
        here, content = by_source.get(Path(path).resolve()), content_id(path) if records else None
        if here and here.get("source_id") not in (None, content):
            message = f"{path}: has changed since it was registered as {here['subject']}, whose results are replaced."
            warnings.warn(message, InputWarning, stacklevel=3)
        # Copies of one scan may be meant as two subjects; so only one that was moved, or has this label, is the same.
        others = *by_label.get(label, ()), *moved[content], *moved[None]
        yield here or next((record for record in others if _is_same_scan(path, record)), None)


def _is_same_scan(path: str, record: Record) -> bool:
    if Path(record["source"]).resolve() == Path(path).resolve():
        return True
    if known := record.get("source_id") or content_id(record["source"]):
        return known == content_id(path)
    return names_its_subject(path) and Path(record["source"]).name == Path(path).name
