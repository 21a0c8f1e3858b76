"""Writing a finished template, and each subject in its space."""

import hashlib
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from dwireg_workflows.core.data.image import Image
from dwireg_workflows.core.models.response import by_protocol
from dwireg_workflows.core.template.average import toward_median, weighted_sums
from dwireg_workflows.core.template.recentre import corrected
from dwireg_workflows.core.template.rounds import member_contribution
from dwireg_workflows.core.transforms.base import Affine
from dwireg_workflows.io.datasets.maps import OutputSettings, mask_image, save_carried, save_maps, tensor_maps
from dwireg_workflows.io.datasets.members import content_id
from dwireg_workflows.io.datasets.names import Names
from dwireg_workflows.io.datasets.subjects import Subject, load_subject
from dwireg_workflows.io.formats.archives import save_archive
from dwireg_workflows.io.formats.text.documents import write_json
from dwireg_workflows.stages.export import reorientation_field, write_moved, write_transforms
from dwireg_workflows.stages.models import responses_of
from dwireg_workflows.stages.records import (
    Outputs,
    load_registration,
    load_template,
)
from dwireg_workflows.stages.rounds import members


def finish_template(
    out_dir: Path,
    subject_files: list[str],
    registration_files: list[str],
    weights: list[float],
    round_file: str,
    average: Literal["mean", "robust"] = "mean",
    output: dict[str, Any] | None = None,
) -> Outputs:
    """Average every map of the subjects through their final transforms, and write ``tpl-study``."""
    last = load_template(round_file)
    cohort, sums, grid = members(subject_files, registration_files, weights, carrying=True), last.sums, last.sums.grid
    parts = [partial(member_contribution, member, last.correction, grid) for member in cohort]
    if any(member.carried or "fod" in member.scan().maps for member in cohort):  # the rounds had all the rest
        sums = weighted_sums(grid, parts, [member.weight for member in cohort])
    if average == "robust":
        sums = toward_median(sums, parts, [member.weight for member in cohort])
    scan, names = sums.mean(), Names.of_template(out_dir)
    maps = tensor_maps(scan.maps["tensor"]) if "tensor" in scan.maps else {}
    maps |= {name: scan.maps[name] for name in ("b0", "fod") if name in scan.maps}
    maps |= {"mask": mask_image(scan.mask, grid), "coverage": Image(sums.weights["mask"], grid)}
    template = Subject(scan, grid, scan.mask, protocols=by_protocol(responses_of(subject_files)))
    layout, sidecar = OutputSettings.parse(output), {"TemplateID": template_id(template), "Rounds": last.history}
    carried = {name: own.image for name, own in template.carried_maps().items() if name not in maps}
    written = save_maps(names, maps, layout, **sidecar) | save_carried(names, carried, layout, **sidecar)
    return written | {"template_file": save_archive(names["prepared"], template)}


def template_id(template: Subject) -> str:
    """Names a template by its content, so that transforms to an older one are not mistaken for current."""
    maps = template.scan.maps
    return hashlib.sha256((maps.get("tensor") or next(iter(maps.values()))).data.tobytes()).hexdigest()[:16]


def export_subject(
    out_dir: Path,
    subject: str,
    subject_file: str,
    template_file: str,
    registration_file: str,
    round_file: str | None = None,
    method: str = "auto",
    weight: float = 0.0,
    transforms_only: bool = False,
    fbf: dict[str, Any] | None = None,
    output: dict[str, Any] | None = None,
) -> Outputs:
    """Write a subject's transforms, its scores and its maps in template space.

    ``round_file`` is the last round, for a subject that helped to build the template.
    """
    template, own, found = load_subject(template_file), load_subject(subject_file), load_registration(registration_file)
    transform, names, identity = found.transform, Names.of_subject(out_dir, subject), template_id(template)
    correction = load_template(round_file, "correction") if round_file else Affine.identity()
    if round_file:
        transform = corrected(transform, correction, template.grid)
    written, scores = write_transforms(
        names,
        ("native", "study"),
        template,
        own,
        replace(found, transform=transform),
        Method=method,
        TemplateID=identity,
    )
    in_study = names.in_space("study")
    if rotations := reorientation_field(found, correction, template.grid):
        save_maps(in_study, {"reorientation": rotations}, OutputSettings())
    if not transforms_only:
        reference = (
            f"bids::{Names.of_template('.')['fa' if 'tensor' in template.scan.maps else 'mask']}"
            if template.source is None
            else Path(template.source.in_file).as_uri()
        )
        sidecar = {"SpatialReference": reference, "TemplateID": identity}
        written |= write_moved(in_study, own, transform, template.grid, method, fbf, output, rotations, **sidecar)
    record = {"subject": subject, "weight": weight, **scores, "warnings": own.warnings, "TemplateID": identity}
    record["response"] = asdict(own.response) if own.response else None
    record |= {"source": own.source.in_file, "source_id": content_id(own.source.in_file)}
    return written | {"quality_file": write_json(names["quality"], record)}
