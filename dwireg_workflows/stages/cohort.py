"""Writing a finished template, and each subject in its space."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import Image
from dwireg_workflows.core.data.scan import TISSUE_MAPS
from dwireg_workflows.core.models.response import by_protocol
from dwireg_workflows.core.registration.result import Registration
from dwireg_workflows.core.template.average import toward_median, weighted_sums
from dwireg_workflows.core.template.recentre import corrected
from dwireg_workflows.core.template.rounds import member_contribution
from dwireg_workflows.core.transforms.base import Affine
from dwireg_workflows.io.datasets.maps import (
    OutputSettings,
    mask_image,
    save_carried,
    save_maps,
    save_responses,
    tensor_maps,
)
from dwireg_workflows.io.datasets.members import content_id
from dwireg_workflows.io.datasets.names import Names
from dwireg_workflows.io.datasets.subjects import Subject, load_subject
from dwireg_workflows.io.formats.archives import save_archive
from dwireg_workflows.io.formats.text.documents import read_json, write_json
from dwireg_workflows.stages.export import reorientation_field, write_moved, write_transforms
from dwireg_workflows.stages.records import (
    Outputs,
    load_registration,
    load_template,
    load_visits,
)
from dwireg_workflows.stages.responses import responses_of
from dwireg_workflows.stages.rounds import members


def finish_template(
    out_dir: Path,
    subject_files: list[str],
    registration_files: list[str],
    weights: list[float],
    round_file: str,
    average: Literal["mean", "robust"] = "mean",
    output: dict[str, Any] | None = None,
    subjects: Sequence[str] = (),
    visits_files: Sequence[str] = (),
) -> Outputs:
    """Average every map of the subjects through their final transforms, and write ``tpl-study``.

    With ``visits_files``, the registrations and weights are those of each scan's person.
    """
    last = load_template(round_file)
    sums, grid = last.sums, last.sums.grid
    visits = list(zip(visits_files, subjects, strict=bool(visits_files)))
    cohort = members(subject_files, registration_files, weights, carrying=True, visits=visits)
    parts = [partial(member_contribution, member, last.correction, grid) for member in cohort]
    # Otherwise the last round has averaged the very same images.
    if visits or any(member.carried or "fod" in member.scan().maps for member in cohort):
        sums = weighted_sums(grid, parts, [member.weight for member in cohort])
    if average == "robust":
        sums = toward_median(sums, parts, [member.weight for member in cohort])
    scan, names, layout = sums.mean(), Names.of_template(out_dir), OutputSettings.parse(output)
    template = Subject(scan, grid, scan.mask, protocols=by_protocol(responses_of(subject_files)))
    sidecar: dict[str, Any] = {"TemplateID": template_id(template), "Rounds": last.history}
    written = save_template_maps(names, template, layout, **sidecar)
    written |= save_maps(names, {"coverage": Image(sums.weights["mask"], grid)}, layout, **sidecar)
    written |= save_responses(names, template.protocols)
    return written | {"template_file": save_archive(names["prepared"], template)}


def save_template_maps(names: Names, template: Subject, layout: OutputSettings, **sidecar: Any) -> Outputs:
    scan = template.scan
    maps = tensor_maps(scan.maps["tensor"]) if "tensor" in scan.maps else {}
    maps |= {name: scan.maps[name] for name in ("b0", "fod", *TISSUE_MAPS) if name in scan.maps}
    maps["mask"] = mask_image(scan.mask, scan.grid)
    carried = {name: own.image for name, own in template.carried_maps().items() if name not in maps}
    return save_maps(names, maps, layout, **sidecar) | save_carried(names, carried, layout, **sidecar)


def template_id(template: Subject) -> str:
    """Names a template by its content, so that transforms to an older one are not mistaken for current."""
    maps = template.scan.maps
    return hashlib.sha256((maps.get("tensor") or next(iter(maps.values()))).data.tobytes()).hexdigest()[:16]


def to_template(registration_file: str, round_file: str | None, grid: Grid) -> Registration:
    """A registration from the finished template, which was re-centred after the ``round_file``'s registrations."""
    found = load_registration(registration_file)
    correction = load_template(round_file, "correction") if round_file else Affine.identity()
    rotations = reorientation_field(found, correction, grid)
    transform = corrected(found.transform, correction, grid) if round_file else found.transform
    return replace(found, transform=transform, extras={"reorientation": rotations} if rotations else {})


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
    visits_file: str | None = None,
) -> Outputs:
    """Write a subject's transforms, its scores and its maps in template space.

    ``round_file`` is the last round, for a subject that helped to build the template. With ``visits_file``, the
    registration and the weight are those of the scan's person.
    """
    template, own = load_subject(template_file), load_subject(subject_file)
    found, said = to_template(registration_file, round_file, template.grid), own.warnings
    if visits_file:
        visit = load_visits(visits_file, subject)
        found = replace(found, transform=corrected(visit.transform, found.transform, template.grid), extras={})
        weight, said = weight * visit.share, said + visit.warnings
    transform, names, identity = found.transform, Names.of_subject(out_dir, subject), template_id(template)
    spaces = "native", "study"
    written, scores = write_transforms(names, spaces, template, own, found, Method=method, TemplateID=identity)
    in_study = names.in_space("study")
    if rotations := found.extras.get("reorientation"):
        save_maps(in_study, {"reorientation": rotations}, OutputSettings())
    if not transforms_only:
        reference = (
            f"bids::{Names.of_template('.')['fa' if 'tensor' in template.scan.maps else 'mask']}"
            if template.source is None
            else Path(template.source.in_file).as_uri()
        )
        sidecar = {"SpatialReference": reference, "TemplateID": identity}
        written |= write_moved(in_study, own, transform, template.grid, method, fbf, output, rotations, **sidecar)
    record = {"subject": subject, "weight": weight, **scores, "warnings": said, "TemplateID": identity}
    record["response"] = asdict(own.response) if own.response else None
    record |= {"source": own.source.in_file, "source_id": content_id(own.source.in_file)}
    record["weight"] = weight or _earlier_weight(names["quality"], record)
    return written | {"quality_file": write_json(names["quality"], record)}


def _earlier_weight(path: Path, record: dict[str, Any]) -> float:
    """A scan that helped to build the template has still done so when it is registered to it again."""
    earlier = read_json(path) if path.is_file() else {}
    return earlier["weight"] if all(earlier.get(key) == record[key] for key in ("TemplateID", "source_id")) else 0.0
