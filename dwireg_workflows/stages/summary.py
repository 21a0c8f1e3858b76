"""The cohort's table, its methods paragraph and the dataset's description."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dwireg_workflows.core.evaluation.quality import outliers
from dwireg_workflows.errors import InputWarning
from dwireg_workflows.io.conventions.sidecars import read_sidecar
from dwireg_workflows.io.datasets.derivative import write_description
from dwireg_workflows.io.datasets.members import quality_records
from dwireg_workflows.io.datasets.names import Names
from dwireg_workflows.io.datasets.subjects import Subject, load_subject
from dwireg_workflows.io.formats.text.documents import read_json, write_json, write_tsv
from dwireg_workflows.io.writing import write_text
from dwireg_workflows.report.boilerplate import template_paragraph
from dwireg_workflows.stages.cohort import template_id
from dwireg_workflows.stages.records import (
    Outputs,
    failure_text,
    is_failure,
    load_template,
)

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

    Subjects that earlier runs registered to the same template stay in the table. ``other_warnings`` were shown by
    the stages that gave them, so they are only recorded.
    """
    template: Subject = load_subject(template_file)
    identity, notes = template_id(template), []
    failed = {
        label: failure_text(file) for label, file in zip(subjects, quality_files, strict=True) if is_failure(file)
    }
    records = [read_json(file) for file in quality_files if not is_failure(file)]
    earlier = {} if round_file else _earlier_summary(out_dir, identity)
    for path, record in quality_records(out_dir).items():
        if record["subject"] not in subjects and record["TemplateID"] == identity:
            records.append(record)
        elif record["TemplateID"] != identity:
            notes.append(f"{path.parent}: holds results for an earlier template. Do not use them with this one.")
    known = {*subjects, *(record["subject"] for record in records)}
    failed |= {
        row["subject"]: row["reason"]
        for row in earlier.get("subjects", [])
        if row["subject"] not in known and row["status"] == "failed"
    }
    rows: list[dict[str, Any]] = [
        {"subject": label, "status": "failed", "outlier": None, "reason": reason} for label, reason in failed.items()
    ]
    notes += [f"{label} was left out. {reason}" for label, reason in failed.items()]
    for record, reasons in zip(records, outliers(records), strict=True):
        scores = {key: value for key, value in record.items() if key not in _NOT_IN_TABLE}
        rows.append({"subject": "", "status": "ok", "outlier": bool(reasons), "reason": "; ".join(reasons), **scores})
        notes += [f"{record['subject']} is an outlier: {'; '.join(reasons)}."] * bool(reasons)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    rows.sort(key=lambda row: str(row["subject"]))
    history = load_template(round_file, "history") if round_file else earlier.get("rounds", [])
    built_from = sum(record["weight"] > 0 for record in records)
    description = out_dir / "dataset_description.json"
    if round_file or not earlier or not description.exists():
        write_description(out_dir, settings, dataset)
    built_with = read_json(description)["Provenance"]["Settings"]
    for table, file in ("standard", "image"), ("atlas", "labels"):  # these may come after the template was built
        if settings.get(table, {}).get(file):
            built_with[table] = settings[table]
    counts = built_from, len(records), len(failed)
    paragraph = template_paragraph(
        built_with["method"], built_with, history, *counts, "tensor" not in template.scan.maps
    )
    if method != built_with["method"]:
        notes.append(f"{', '.join(subjects)}: registered by {method}, but the earlier scans by {built_with['method']}.")
        warnings.warn(notes[-1], InputWarning, stacklevel=2)
    write_text(out_dir / "methods.md", paragraph + "\n")
    notes += [warning for stage in other_warnings for warning in stage]
    notes += [warning for record in records for warning in record["warnings"]]
    summary = {"subjects": rows, "rounds": history, "warnings": notes, "methods": paragraph, "TemplateID": identity}
    summary["added"] = subjects if earlier else []
    return {
        "table_file": write_tsv(out_dir / "metrics.tsv", rows),
        "metrics_file": write_json(out_dir / "summary.json", summary),
    }


def _earlier_summary(out_dir: Path, identity: str) -> dict[str, Any]:
    """The folder's summary, if it is of this template. The first format did not say, so its template's sidecar does."""
    summary = read_json(out_dir / "summary.json") if (out_dir / "summary.json").is_file() else {}
    said = summary.get("TemplateID") or read_sidecar(Names.of_template(out_dir)["fa"]).get("TemplateID")
    return summary if said == identity else {}
