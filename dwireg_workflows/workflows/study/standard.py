"""From the template on to a standard space."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.core.registration.registry import stages_of
from dwireg_workflows.interfaces import ExportStandard, PrepareScan, RegisterStandard, ReportStandard, StageNode
from dwireg_workflows.io.formats.arrays import open_image
from dwireg_workflows.workflows.lists import entry, gather_node
from dwireg_workflows.workflows.resources import ImageSize, request
from dwireg_workflows.workflows.study.cohort import Cohort

SUBJECT_LISTS = "transform_files", "inverse_files", "quality_files"


def init_standard_wf(cohort: Cohort, *, existing_template: bool = False, name: str = "standard_wf") -> Workflow:
    """Register the template to the recipe's standard image, and write every subject's transforms and maps there.

    Inputs
    ------
    subject_files, transform_files, quality_files
        For each subject, its prepared scan, its field to the template, and its scores.
    template_file
        The finished template.

    Outputs
    -------
    template_transform_file, template_inverse_file
        The field that lies on the standard image and points into the template, and its opposite.
    transform_files, inverse_files, quality_files
        For each subject, the same two fields; and its scores, unless it failed here.
    section_file
        For the report; undefined with ``transforms_only``.
    warnings
        About the template's registration.
    """
    recipe, plan = cohort.recipe, cohort.recipe.standard
    assert plan.image
    header = open_image(plan.image)
    voxels = max(header.shape[0] * header.shape[1] * header.shape[2], cohort.largest.voxels)
    size = ImageSize(voxels, max(header.volumes, 45))  # the template's FODs are the most that is moved
    written = {
        "space": plan.name,
        "transforms_only": recipe.transforms_only,
        "output": recipe.output.model_dump(),
        "out_dir": cohort.output_dir,
    }
    outputs = ["template_transform_file", "template_inverse_file", *SUBJECT_LISTS, "section_file", "warnings"]

    inputnode = Node(
        IdentityInterface(["subject_files", "transform_files", "quality_files", "template_file"]), "inputnode"
    )
    outputnode = Node(IdentityInterface(outputs), "outputnode")
    standard = StageNode(
        PrepareScan(in_file=plan.image, mask_file=plan.mask, kind=plan.kind, format=plan.format),
        "standard",
        **request("prepare", size, cohort.threads),
    )
    register = StageNode(
        RegisterStandard(
            method=plan.method, settings=recipe.tables(*stages_of(plan.method)), reuse=existing_template, **written
        ),
        "register",
        **request("standard", size, cohort.threads),
    )
    export = {
        subject.position: StageNode(
            ExportStandard(
                subject=subject.label, method=recipe.method, skip_failed=recipe.template.skip_failed, **written
            ),
            f"export_{subject.tag}",
            subject.label,
            **request("maps", ImageSize(voxels, 15), cohort.threads),
        )
        for subject in cohort.subjects
    }
    lists = {field: gather_node(len(export), field) for field in SUBJECT_LISTS}
    report = StageNode(ReportStandard(space=plan.name), "report", **request("measure", size, cohort.threads))

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, register, [("template_file", "template_file")]),
        (standard, register, [("subject_file", "standard_file")]),
        (register, outputnode, [("transform_file", "template_transform_file"),
                                ("inverse_file", "template_inverse_file"),
                                ("warnings", "warnings")]),
        *((inputnode, node, [(("subject_files", entry, position), "subject_file"),
                             (("transform_files", entry, position), "transform_file"),
                             (("quality_files", entry, position), "quality_file")])
          for position, node in export.items()),
        *((register, node, [("transform_file", "standard_transform_file")]) for node in export.values()),
        *((node, lists[field], [(field.removesuffix("s"), f"in{n}")])
          for field in lists for n, node in enumerate(export.values(), 1)),
        *((node, outputnode, [("out", field)]) for field, node in lists.items()),
        *([] if recipe.transforms_only else [
            (inputnode, report, [("template_file", "template_file")]),
            (standard, report, [("subject_file", "standard_file")]),
            (register, report, [("transform_file", "transform_file")]),
            (report, outputnode, [("section_file", "section_file")]),
        ]),
    ])  # fmt: skip
    return workflow
