"""Each subject's fibre density and cross-section on the template's fixels."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.interfaces import ListFixels, MeasureFixels, ReportFixels, SegmentFixels, StageNode
from dwireg_workflows.workflows.lists import entry, gather_node
from dwireg_workflows.workflows.study.cohort import Cohort


def init_fixels_wf(cohort: Cohort, *, name: str = "fixels_wf") -> Workflow:
    """Segment the template's FODs, measure each subject on those fixels, and write the ``fixels`` folder.

    Inputs
    ------
    template_file
        The finished template, which must have FODs.
    subject_files, transform_files, quality_files
        For each subject, its scan with FODs, the field that lies on the template and points into it, and its scores.

    Outputs
    -------
    quality_files
        For each subject, its scores, unless it failed here.
    list_file, section_file
        ``fixels/files.txt``, and a section for the report unless ``transforms_only``.
    warnings
        About the list, such as of earlier files that it leaves out.
    """
    recipe, labels = cohort.recipe, [subject.label for subject in cohort.subjects]
    common = {"settings": recipe.fixels.model_dump(), "out_dir": cohort.output_dir}
    fields = ["subject_files", "transform_files", "quality_files"]

    inputnode = Node(IdentityInterface(["template_file", *fields]), "inputnode")
    outputnode = Node(IdentityInterface(["quality_files", "list_file", "section_file", "warnings"]), "outputnode")
    segment = StageNode(SegmentFixels(**common), "segment", **cohort.request("register"))
    measure = {
        subject.position: StageNode(
            MeasureFixels(subject=subject.label, skip_failed=recipe.template.skip_failed, **common),
            f"measure_{subject.tag}",
            subject.label,
            **cohort.request("register"),
        )
        for subject in cohort.subjects
    }
    lists = {field: gather_node(len(measure), field) for field in ("fd_files", "quality_files")}
    scans = StageNode(
        ListFixels(subjects=labels, left_out=list(recipe.template.marked_bad), out_dir=cohort.output_dir),
        "scans",
        **cohort.request("light", len(labels)),
    )
    report = StageNode(ReportFixels(), "report", **cohort.request("register"))

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, segment, [("template_file", "template_file")]),
        *((inputnode, node, [((field, entry, position), field.removesuffix("s")) for field in fields])
          for position, node in measure.items()),
        *((segment, node, [("index_file", "index_file")]) for node in (*measure.values(), scans)),
        *((node, lists[field], [(field.removesuffix("s"), f"in{n}")])
          for field in lists for n, node in enumerate(measure.values(), 1)),
        (lists["fd_files"], scans, [("out", "fd_files")]),
        (lists["quality_files"], outputnode, [("out", "quality_files")]),
        (scans, outputnode, [("list_file", "list_file"), ("warnings", "warnings")]),
        *([] if recipe.transforms_only else [
            (inputnode, report, [("template_file", "template_file")]),
            (scans, report, [("list_file", "list_file")]),
            (report, outputnode, [("section_file", "section_file")]),
        ]),
    ])  # fmt: skip
    return workflow
