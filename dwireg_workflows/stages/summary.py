"""The cohort's table, its methods paragraph and the dataset's description."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dwireg_workflows.core.evaluation.quality import outliers
from dwireg_workflows.errors import InputWarning
from dwireg_workflows.io.conventions.sidecars import read_sidecar
from dwireg_workflows.io.datasets.derivative import write_description
from dwireg_workflows.io.datasets.fixel_study import FixelStudy
from dwireg_workflows.io.datasets.members import Record, drop_from_regions, quality_records, read_summary
from dwireg_workflows.io.datasets.names import Names
from dwireg_workflows.io.datasets.subjects import Subject, load_subject
from dwireg_workflows.io.formats.text.documents import read_json, write_json, write_tsv
from dwireg_workflows.io.writing import write_text
from dwireg_workflows.report.boilerplate import Study, template_paragraph
from dwireg_workflows.stages.cohort import template_id
from dwireg_workflows.stages.records import Outputs, failure_text, is_failure, load_template

_NOT_IN_TABLE = "warnings", "response", "TemplateID", "source_id", "length_scale"


def summarise_cohort(
    out_dir: Path,
    subjects: list[str],
    quality_files: list[str],
    template_file: str,
    method: str,
    settings: dict[str, Any],
    dataset: str | None = None,
    round_file: str | None = None,
    other_warnings: Sequence[Sequence[str]] = (),
) -> Outputs:
    """Write ``metrics.tsv``, the methods paragraph and the dataset's description.

    Subjects that earlier runs registered to the same template stay in the table, unless they are marked bad.
    ``other_warnings`` were shown by the stages that gave them, so they are only recorded.
    """
    template: Subject = load_subject(template_file)
    identity, given = template_id(template), dict(zip(subjects, quality_files, strict=True))
    earlier = {} if round_file else _earlier_summary(out_dir, identity)
    marked = earlier.get("marked_bad", {}) | settings["template"].get("marked_bad", {})
    bad = {label: note for label, note in sorted(marked.items()) if label not in given}

    stored = quality_records(out_dir)
    records = [read_json(file) for file in quality_files if not is_failure(file)]
    records += [each for each in stored.values() if each["TemplateID"] == identity and each["subject"] not in given]
    records = [record for record in records if record["subject"] not in bad]
    known = {*given, *bad, *(record["subject"] for record in records)}
    failed = {label: failure_text(file) for label, file in given.items() if is_failure(file)}
    failed |= {
        row["subject"]: row["reason"]
        for row in earlier.get("subjects", [])
        if row["subject"] not in known and row["status"] == "failed"
    }
    rows = _rows(records, failed)

    history = load_template(round_file, "history") if round_file else earlier.get("rounds", [])
    builders = earlier.get("builders") or [row["subject"] for row in earlier.get("subjects", rows) if row.get("weight")]
    description = out_dir / "dataset_description.json"
    if round_file or not earlier or not description.exists():
        write_description(out_dir, settings, dataset)
    built_with = _record_later_steps(description, settings)
    paragraph = template_paragraph(
        Study(
            built_with,
            scans=[record["subject"] for record in records],
            builders=builders,
            rounds=[each["stage"] for each in history[1:]],
            failed=len(failed),
            marked_bad=len(bad),
            voxel_mm=float(template.grid.voxel_size.mean()),
            tensors="tensor" in template.scan.maps,
            fods="fod" in template.scan.maps,
            signals=any(record["response"] for record in records),
        )
    )

    notes = []
    if shaped := [label for label in builders if label in bad]:
        notes.append(f"{', '.join(shaped)}: marked bad, but helped to build the template. Build it again without them.")
    if method != built_with["method"]:
        notes.append(f"{', '.join(subjects)}: registered by {method}, but the earlier scans by {built_with['method']}.")
    notes += [*_about_stored(out_dir, stored, identity, bad), *_about_rows(rows)]
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    # What concerns the whole study comes first, since a large one has many outliers.
    notes = [*(warning for stage in other_warnings for warning in stage), *notes]
    notes += [warning for record in records for warning in record["warnings"]]

    summary = {"subjects": rows, "rounds": history, "warnings": notes, "methods": paragraph, "TemplateID": identity}
    summary |= {"added": subjects if earlier else [], "builders": builders, "marked_bad": bad}
    summary["scan_warnings"] = {record["subject"]: record["warnings"] for record in records if record["warnings"]}
    write_text(out_dir / "methods.md", paragraph + "\n")
    drop_from_regions(out_dir, bad)
    FixelStudy.under(out_dir).drop(bad)
    return {
        "table_file": write_tsv(out_dir / "metrics.tsv", rows),
        "metrics_file": write_json(out_dir / "summary.json", summary),
    }


def _earlier_summary(out_dir: Path, identity: str) -> dict[str, Any]:
    """The folder's summary, if it is of this template. The first format did not say, so its template's sidecar does."""
    summary = read_summary(out_dir)
    said = summary.get("TemplateID") or read_sidecar(Names.of_template(out_dir)["fa"]).get("TemplateID")
    return summary if said == identity else {}


def _rows(records: Sequence[Record], failed: Mapping[str, str]) -> list[Record]:
    rows: list[Record] = [
        {"subject": label, "status": "failed", "outlier": None, "reason": reason} for label, reason in failed.items()
    ]
    for record, reasons in zip(records, outliers(records), strict=True):
        scores = {key: value for key, value in record.items() if key not in _NOT_IN_TABLE}
        rows.append({"subject": "", "status": "ok", "outlier": bool(reasons), "reason": "; ".join(reasons), **scores})
    return sorted(rows, key=lambda row: row["subject"])


def _record_later_steps(path: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The described settings, with any standard space, atlas or fixels that came after the template was built."""
    description = read_json(path)
    built_with = description["Provenance"]["Settings"]
    for table, file in ("standard", "image"), ("atlas", "labels"):
        if settings.get(table, {}).get(file):
            built_with[table] = settings[table]
    if settings["template"].get("fixels"):
        built_with["template"]["fixels"] = True
    write_json(path, description)
    return built_with


def _about_stored(out_dir: Path, stored: Mapping[Path, Record], identity: str, bad: Mapping[str, str]) -> list[str]:
    """Results in the folder that no table counts, but that a wildcard would find."""
    notes = [
        f"{path.parent}: holds results for an earlier template. Do not use them with this one."
        for path, record in stored.items()
        if record["TemplateID"] != identity and record["subject"] not in bad
    ]
    if kept := [record["subject"] for record in stored.values() if record["subject"] in bad]:
        notes.append(
            f"{', '.join(kept)}: marked bad, but an earlier run's images are still in {out_dir}. Do not use them."
        )
    return notes


def _about_rows(rows: Sequence[Record]) -> list[str]:
    failed = [f"{row['subject']} was left out. {row['reason']}" for row in rows if row["status"] == "failed"]
    return failed + [f"{row['subject']} is an outlier: {row['reason']}." for row in rows if row["outlier"]]
