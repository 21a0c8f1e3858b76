"""Each subject's values in an atlas's regions."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.interfaces import MeasureRegions, ReportAtlas, StageNode, TabulateRegions
from dwireg_workflows.io.formats.arrays import open_image
from dwireg_workflows.workflows.lists import entry, gather_node
from dwireg_workflows.workflows.resources import ImageSize, request
from dwireg_workflows.workflows.study.cohort import Cohort


def init_atlas_wf(cohort: Cohort, *, name: str = "atlas_wf") -> Workflow:
    """Bring the recipe's atlas to each subject's native grid, measure there, and write ``regions.tsv``.

    Inputs
    ------
    subject_files, quality_files
        For each subject, its prepared scan and its scores.
    transform_files, inverse_files
        For each subject, the field that lies in the atlas's space and points into the subject; and its opposite.

    Outputs
    -------
    labels_files, quality_files
        For each subject, the atlas on its grid; and its scores, unless it failed here.
    table_file, section_file
        ``regions.tsv``, and a section for the report unless ``transforms_only``.
    warnings
        About the table, such as of subjects with little coverage.
    """
    recipe, labels = cohort.recipe, [subject.label for subject in cohort.subjects]
    assert recipe.atlas.labels
    shapes = (open_image(image).shape for image in (recipe.atlas.labels, recipe.standard.image) if image)
    size = ImageSize(max(cohort.largest.voxels, *(x * y * z for x, y, z, *_ in shapes)), 1)
    fields = ["subject_files", "transform_files", "inverse_files", "quality_files"]
    outputs = ["labels_files", "quality_files", "table_file", "section_file", "warnings"]

    inputnode = Node(IdentityInterface(fields), "inputnode")
    outputnode = Node(IdentityInterface(outputs), "outputnode")
    measure = {
        subject.position: StageNode(
            MeasureRegions(
                subject=subject.label,
                atlas_file=recipe.atlas.labels,
                out_dir=cohort.output_dir,
                skip_failed=recipe.template.skip_failed,
            ),
            f"measure_{subject.tag}",
            subject.label,
            **request("measure", size, cohort.threads),
        )
        for subject in cohort.subjects
    }
    lists = {field: gather_node(len(measure), field) for field in ("labels_files", "regions_files", "quality_files")}
    replaced = [*labels, *recipe.template.marked_bad]  # the rows that earlier runs made for these do not stay
    table = StageNode(
        TabulateRegions(subjects=replaced, names_file=recipe.atlas.names, out_dir=cohort.output_dir),
        "table",
        **cohort.request("light", len(labels)),
    )
    report = StageNode(ReportAtlas(), "report", **cohort.request("measure"))

    workflow = Workflow(name)
    workflow.connect([
        *((inputnode, node, [((field, entry, position), field.removesuffix("s")) for field in fields])
          for position, node in measure.items()),
        *((node, lists[field], [(field.removesuffix("s"), f"in{n}")])
          for field in lists for n, node in enumerate(measure.values(), 1)),
        (lists["regions_files"], table, [("out", "regions_files")]),
        (lists["labels_files"], outputnode, [("out", "labels_files")]),
        (lists["quality_files"], outputnode, [("out", "quality_files")]),
        (table, outputnode, [("table_file", "table_file"), ("warnings", "warnings")]),
        *([] if recipe.transforms_only else [
            (inputnode, report, [("subject_files", "subject_files")]),
            (lists["labels_files"], report, [("out", "labels_files")]),
            (lists["regions_files"], report, [("out", "regions_files")]),
            (report, outputnode, [("section_file", "section_file")]),
        ]),
    ])  # fmt: skip
    return workflow
