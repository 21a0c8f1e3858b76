"""The study's table and its report."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.core.registration.registry import stages_of
from dwireg_workflows.interfaces import ReportScan, ReportTemplate, StageNode, SummariseCohort
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.workflows.lists import entry, gather_node
from dwireg_workflows.workflows.resources import ImageSize, request
from dwireg_workflows.workflows.study.cohort import Cohort


def init_summary_wf(cohort: Cohort, *, dataset: PathLike | None = None, name: str = "summary_wf") -> Workflow:
    """Write the subjects' table and, unless ``transforms_only``, the report with a picture of each scan.

    Inputs
    ------
    subject_files, transform_files, quality_files
        For each subject, its prepared scan, its field and its scores.
    template_file, round_file
        The finished template, and its last round if it was built here.
    section_files
        Optional further sections of the report.
    other_warnings
        Optional further warnings for the top of the report, a list for each stage.

    Outputs
    -------
    table_file, report_file
        ``metrics.tsv`` and the report.
    """
    recipe, labels = cohort.recipe, [subject.label for subject in cohort.subjects]
    fields = ["subject_files", "transform_files", "quality_files", "template_file", "round_file"]
    fields += ["section_files", "other_warnings"]

    inputnode = Node(IdentityInterface(fields), "inputnode")
    outputnode = Node(IdentityInterface(["table_file", "report_file"]), "outputnode")
    summary = StageNode(
        SummariseCohort(
            subjects=labels,
            method=recipe.method,
            settings=recipe.in_full(*stages_of(recipe.method)),
            dataset=str(dataset) if dataset else None,
            out_dir=cohort.output_dir,
        ),
        "summary",
        **cohort.request("light"),
    )
    draw = {
        subject.position: StageNode(
            ReportScan(subject=subject.label, out_dir=cohort.output_dir, skip_failed=recipe.template.skip_failed),
            f"draw_{subject.tag}",
            subject.label,
            **request("measure", ImageSize(cohort.largest.voxels, volumes=1), threads=1),
        )
        for subject in ([] if recipe.transforms_only else cohort.subjects)
    }
    pictures = gather_node(len(draw), "pictures")
    report = StageNode(
        ReportTemplate(subjects=labels, out_dir=cohort.output_dir), "report", **cohort.request("register")
    )

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, summary, [("quality_files", "quality_files"),
                              ("template_file", "template_file"),
                              ("round_file", "round_file"),
                              ("other_warnings", "other_warnings")]),
        (summary, outputnode, [("table_file", "table_file")]),
        *([] if recipe.transforms_only else [
            *((inputnode, node, [(("subject_files", entry, position), "subject_file"),
                                 (("transform_files", entry, position), "transform_file"),
                                 ("template_file", "template_file")])
              for position, node in draw.items()),
            *((node, pictures, [("picture_file", f"in{n}")]) for n, node in enumerate(draw.values(), 1)),
            (pictures, report, [("out", "picture_files")]),
            (inputnode, report, [("template_file", "template_file"),
                                 ("round_file", "round_file"),
                                 ("section_files", "section_files")]),
            (summary, report, [("metrics_file", "metrics_file")]),
            (report, outputnode, [("report_file", "report_file")]),
        ]),
    ])  # fmt: skip
    return workflow
