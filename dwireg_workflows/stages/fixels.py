"""The template's fixels, each scan's measures on them, and the lists that statistics start from."""

import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dwireg_workflows.core.data.image import floats
from dwireg_workflows.core.fixels import MEASURES, FixelSettings, measure_fixels, segment_fods
from dwireg_workflows.core.imaging.interpolation import sample
from dwireg_workflows.errors import InputError, InputWarning, first_few
from dwireg_workflows.io.conventions.sidecars import read_sidecar
from dwireg_workflows.io.conventions.transforms.files import load_transform
from dwireg_workflows.io.datasets.fixel_study import FixelStudy, check_fod_template
from dwireg_workflows.io.datasets.names import Names
from dwireg_workflows.io.datasets.subjects import load_subject
from dwireg_workflows.io.formats.fixels import (
    DIRECTIONS,
    INDEX,
    header_key,
    load_fixel_data,
    load_fixels,
    save_fixel_data,
    save_fixels,
)
from dwireg_workflows.io.writing import write_text
from dwireg_workflows.stages.records import Outputs, is_failure

_FIXELS_ID, _TRANSFORM_ID = "dwireg_fixels", "dwireg_transform"
"""Keys in a file's header: the template and settings that it is of, and the transform that it was measured through."""
_LITTLE = 0.8


def segment_template(out_dir: Path, template_file: str, settings: dict[str, Any] | None = None) -> Outputs:
    """Write the template's fixels, on the grid that the transforms lie on.

    Those of the same FODs and settings are kept: on another processor, rounding could add or drop one.
    """
    check_fod_template(Path(template_file))
    template, chosen = load_subject(template_file), FixelSettings.parse(settings)
    fods = sample(template.scan.maps["fod"].data, template.scan.grid, template.grid.points(template.mask), "nearest")
    identity = hashlib.sha256(floats(fods).tobytes() + chosen.model_dump_json().encode()).hexdigest()[:16]
    folder = FixelStudy.under(out_dir).template
    written = {"index_file": folder / INDEX, "directions_file": folder / DIRECTIONS, "fd_file": folder / "fd.mif"}
    if not all(header_key(path, _FIXELS_ID) == identity for path in written.values()):
        fixels, density = segment_fods(fods, template.mask, template.grid, chosen.template_peak)
        if not len(density):
            raise InputError(
                f"{template_file}: no FOD has a peak of {chosen.template_peak:g}, so there are no fixels. "
                "Lower template_peak and scan_peak in the recipe's [fixels] table."
            )
        save_fixels(folder, fixels, **{_FIXELS_ID: identity})
        save_fixel_data(written["fd_file"], density, **{_FIXELS_ID: identity})
    return written


def measure_scan(
    out_dir: Path,
    subject: str,
    subject_file: str,
    index_file: str,
    transform_file: str,
    settings: dict[str, Any] | None = None,
    quality_file: str | None = None,
) -> Outputs:
    """Write a scan's FD, log FC and FDC on the template's fixels."""
    own, study = load_subject(subject_file), FixelStudy.under(out_dir)
    if "fod" not in own.scan.maps:
        source = own.source.in_file if own.source else subject_file
        raise InputError(f"{source}: has no FODs to measure fixels in. Give the scan's DWI or its FODs.")
    fixels, transform = load_fixels(index_file), load_transform(transform_file)
    measures = measure_fixels(fixels, own.scan, transform, FixelSettings.parse(settings))
    keys = _provenance(index_file, transform_file)
    written = {
        f"{name}_file": save_fixel_data(study.data_file(name, subject), values, **keys)
        for name, values in measures.items()
    }
    return written | ({"quality_file": quality_file} if quality_file else {})


def list_scans(
    out_dir: Path, subjects: list[str], fd_files: list[str], index_file: str, left_out: Sequence[str] = ()
) -> Outputs:
    """Make each measure's folder a fixel folder, and list the scans.

    Those listed before stay, if they are current and not ``left_out``.
    """
    study, fixels = FixelStudy.under(out_dir), load_fixels(index_file)
    earlier, count = set(study.listed()) - {*subjects, *left_out}, len(fixels.voxels)
    files = {scan: study.data_file("fd", scan) for scan in earlier if _is_current(out_dir, scan, index_file, count)}
    files |= {scan: Path(file) for scan, file in zip(subjects, fd_files, strict=True) if not is_failure(file)}
    if stale := sorted(study.present() - set(files)):
        message = f"{first_few(stale)}: left out of {study.list_file}, but an earlier run's files are still beside it. "
        warnings.warn(message + "Run them again, or delete those files.", InputWarning, stacklevel=2)
    scans, measured, little = sorted(files), np.zeros(count), []
    for scan in scans:
        measured += (known := np.isfinite(load_fixel_data(files[scan])))
        little += [f"{scan} ({known.mean():.0%})"] if known.mean() < _LITTLE else []
    if little:
        message = f"{first_few(little)}: only this share of the fixels could be measured, and the rest are NaN. "
        warnings.warn(message + "Check the mask and the field of view.", InputWarning, stacklevel=2)
    for measure in MEASURES:
        save_fixels(study.folder / measure, fixels)
    return {
        "coverage_file": save_fixel_data(study.template / "coverage.mif", measured / max(len(scans), 1)),
        "cohort_file": study.write_cohort(scans),
        "list_file": study.write_list(scans),
    }


def report_fixels(out_dir: Path, template_file: str, list_file: str) -> Outputs:
    """The template's fixels, and a row for each listed scan. Matplotlib is loaded only here."""
    from dwireg_workflows.report.fixels import fixels_section, scan_row

    study = FixelStudy(Path(list_file).parent)
    rows = [
        scan_row(scan, *(load_fixel_data(study.data_file(measure, scan)) for measure in ("fd", "log_fc")))
        for scan in study.listed()
    ]
    fixels, density = load_fixels(study.template / INDEX), load_fixel_data(study.template / "fd.mif")
    section = fixels_section(load_subject(template_file, "scan"), fixels, density, rows)
    return {"section_file": write_text(out_dir / "fixels.html", section)}


def _provenance(index_file: str, transform_file: str | Path) -> dict[str, str]:
    transform = read_sidecar(transform_file).get("Checksum", "")
    return {_FIXELS_ID: header_key(Path(index_file), _FIXELS_ID), _TRANSFORM_ID: transform}


def _is_current(out_dir: Path, scan: str, index_file: str, count: int) -> bool:
    """Whether a scan's files are of these fixels, and of the transform that its folder now holds."""
    keys = _provenance(index_file, Names.of_subject(out_dir, scan).transform("native", "study"))
    files = [FixelStudy.under(out_dir).data_file(measure, scan) for measure in MEASURES]
    alike = all(header_key(file, key) == value for file in files for key, value in keys.items())
    return alike and len(load_fixel_data(files[0])) == count
