"""Building a study template."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.io.datasets.references import check_references
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.workflows.lists import gather_node
from dwireg_workflows.workflows.recipe import Recipe
from dwireg_workflows.workflows.resources import ImageSize
from dwireg_workflows.workflows.study.atlas import init_atlas_wf
from dwireg_workflows.workflows.study.cohort import Cohort
from dwireg_workflows.workflows.study.export import init_export_wf
from dwireg_workflows.workflows.study.fixels import init_fixels_wf
from dwireg_workflows.workflows.study.fods import init_fods_wf
from dwireg_workflows.workflows.study.people import init_people_wf
from dwireg_workflows.workflows.study.prepare import MAP_LISTS, SOURCE_LISTS, init_prepare_wf
from dwireg_workflows.workflows.study.space import EXISTING_INPUTS, TEMPLATE_FILES, init_build_wf, init_existing_wf
from dwireg_workflows.workflows.study.standard import init_standard_wf
from dwireg_workflows.workflows.study.summary import init_summary_wf

_STANDARD_OUTPUTS = {
    "template_transform_file": "template_to_standard_file",
    "template_inverse_file": "standard_to_template_file",
    "transform_files": "standard_transform_files",
    "inverse_files": "standard_inverse_files",
}


def init_template_wf(
    subjects: Sequence[str] | int,
    *,
    method: str | None = None,
    transforms_only: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    output_dir: PathLike | None = None,
    existing_template: bool = False,
    dataset: PathLike | None = None,
    sizes: Sequence[ImageSize] | None = None,
    omp_nthreads: int = 1,
    name: str = "template_wf",
) -> Workflow:
    """Build an unbiased template and register every subject to it, with a node for each subject and round.

    With ``standard`` in the settings, the results are also brought to a standard space; with ``atlas``, each subject
    is measured in its regions. Their files must exist when this is called. With ``longitudinal`` in the ``template``
    table, the scans whose labels share a ``sub-X`` first form that person's own template. With ``fixels`` there, each
    scan is measured on the template's fixels.

    Parameters
    ----------
    subjects
        Their labels, such as ``sub-01`` or ``sub-01_ses-2``; or just their number.
    existing_template
        Build nothing, and register the subjects to ``template_file``.
    dataset
        The BIDS dataset that the scans come from. Each subject's native fit is then published, and reused if present.
    sizes
        Of each subject's image, to estimate memory and time.
    method, transforms_only, settings, output_dir, omp_nthreads
        As for ``init_registration_wf``.

    Inputs
    ------
    in_files
        One image a subject, in order.
    mask_files, bval_files, bvec_files, grad_files, exclude_files
        Optional lists in the same order; an entry may be None.
    map_files, map_names
        Optional: for each subject, the list of its further maps, and the list of their names.
    template_file, template_mask_file
        With ``existing_template``: an earlier run's ``template_file``, or any image and its mask.
    template_kind
        What that image shows, if its name or sidecar does not say and it is not of the scans' kind.

    Outputs
    -------
    template_file, tensor_file, fod_file, fa_file, md_file, b0_file, mask_file
        The template as one file to register to, and its maps.
    transform_files, inverse_files
        For each subject, the ITK field that lies on the template and points into the subject; and its opposite.
        A skipped subject's entries are a ``failed-*.json`` that says why.
    table_file, report_file
        ``metrics.tsv`` and the report.
    template_to_standard_file, standard_to_template_file, standard_transform_files, standard_inverse_files
        With a standard space: the template's field to it and the opposite, and the same for each subject.
    labels_files, regions_file
        With an atlas: its labels on each subject's grid, and ``regions.tsv``.
    fixel_list_file
        With fixels: ``fixels/files.txt``, which has the fixel folders beside it.
    """
    recipe = Recipe.build(settings, method=method, transforms_only=transforms_only)
    check_references(recipe.standard, recipe.atlas)
    cohort = Cohort.build(subjects, sizes, recipe, output_dir, omp_nthreads)
    inputs = [*SOURCE_LISTS, *MAP_LISTS, *EXISTING_INPUTS]
    outputs = [*TEMPLATE_FILES, "transform_files", "inverse_files", "table_file", "report_file"]
    outputs += [*_STANDARD_OUTPUTS.values(), "labels_files", "regions_file", "fixel_list_file"]

    inputnode = Node(IdentityInterface(inputs, mandatory_inputs=False), "inputnode")
    inputnode.inputs.template_kind = recipe.input.kind
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    prepare_wf = init_prepare_wf(cohort, publish=dataset is not None)
    fods_wf = init_fods_wf(cohort)
    people_wf = init_people_wf(cohort) if recipe.template.longitudinal else None
    space_wf = init_existing_wf(cohort) if existing_template else init_build_wf(cohort)
    export_wf = init_export_wf(cohort, existing_template=existing_template)
    standard_wf = init_standard_wf(cohort, existing_template=existing_template) if recipe.standard.image else None
    atlas_wf = init_atlas_wf(cohort) if recipe.atlas.labels else None
    fixels_wf = init_fixels_wf(cohort) if recipe.template.fixels else None
    registering = [export_wf] if existing_template else [space_wf, export_wf]
    further = [each for each in (standard_wf, atlas_wf, fixels_wf) if each]
    drawing = [] if recipe.transforms_only else further
    doubting = [fods_wf, *further] if recipe.study_has_fods else further
    warnings = gather_node(len(doubting), "warnings")
    sections = gather_node(len(drawing), "sections")
    summary_wf = init_summary_wf(cohort, dataset=dataset)

    workflow = Workflow(name)
    workflow.config["execution"]["create_report"] = "false"  # its time grows with the square of the nodes
    workflow.connect([
        (inputnode, prepare_wf, [(field, f"inputnode.{field}") for field in (*SOURCE_LISTS, *MAP_LISTS)]),
        (prepare_wf, fods_wf, [("outputnode.subject_files", "inputnode.subject_files")]),
        *([
            (inputnode, space_wf, [(field, f"inputnode.{field}") for field in EXISTING_INPUTS]),
            (space_wf, fods_wf, [("outputnode.template_file", "inputnode.template_file")]),
        ] if existing_template else [
            (fods_wf, space_wf, [("outputnode.subject_files", "inputnode.fod_subject_files")]),
        ]),
        *([
            (prepare_wf, people_wf, [("outputnode.subject_files", "inputnode.subject_files")]),
            *((people_wf, each, [("outputnode.person_files", "inputnode.member_files"),
                                 ("outputnode.visits_files", "inputnode.visits_files")]) for each in registering),
        ] if people_wf else [
            (prepare_wf, each, [("outputnode.subject_files", "inputnode.member_files")]) for each in registering
        ]),
        (fods_wf, export_wf, [("outputnode.subject_files", "inputnode.fod_subject_files")]),
        (space_wf, export_wf, [("outputnode.template_file", "inputnode.template_file"),
                               ("outputnode.round_file", "inputnode.round_file"),
                               ("outputnode.registration_files", "inputnode.registration_files")]),
        *([
            (prepare_wf, standard_wf, [("outputnode.subject_files", "inputnode.subject_files")]),
            (space_wf, standard_wf, [("outputnode.template_file", "inputnode.template_file")]),
            (export_wf, standard_wf, [("outputnode.transform_files", "inputnode.transform_files"),
                                      ("outputnode.quality_files", "inputnode.quality_files")]),
            (standard_wf, outputnode, [(f"outputnode.{own}", field) for own, field in _STANDARD_OUTPUTS.items()]),
        ] if standard_wf else []),
        *([
            (prepare_wf, atlas_wf, [("outputnode.subject_files", "inputnode.subject_files")]),
            (standard_wf or export_wf, atlas_wf, [("outputnode.transform_files", "inputnode.transform_files"),
                                                  ("outputnode.inverse_files", "inputnode.inverse_files"),
                                                  ("outputnode.quality_files", "inputnode.quality_files")]),
            (atlas_wf, outputnode, [("outputnode.labels_files", "labels_files"),
                                    ("outputnode.table_file", "regions_file")]),
        ] if atlas_wf else []),
        *([
            (fods_wf, fixels_wf, [("outputnode.subject_files", "inputnode.subject_files")]),
            (space_wf, fixels_wf, [("outputnode.template_file", "inputnode.template_file")]),
            (export_wf, fixels_wf, [("outputnode.transform_files", "inputnode.transform_files")]),
            (atlas_wf or standard_wf or export_wf, fixels_wf, [("outputnode.quality_files",
                                                                "inputnode.quality_files")]),
            (fixels_wf, outputnode, [("outputnode.list_file", "fixel_list_file")]),
        ] if fixels_wf else []),
        *((each, sections, [("outputnode.section_file", f"in{n}")]) for n, each in enumerate(drawing, 1)),
        *([(sections, summary_wf, [("out", "inputnode.section_files")])] if drawing else []),
        *((each, warnings, [("outputnode.warnings", f"in{n}")]) for n, each in enumerate(doubting, 1)),
        *([(warnings, summary_wf, [("out", "inputnode.other_warnings")])] if doubting else []),
        (prepare_wf, summary_wf, [("outputnode.subject_files", "inputnode.subject_files")]),
        (space_wf, summary_wf, [("outputnode.template_file", "inputnode.template_file"),
                                ("outputnode.round_file", "inputnode.round_file")]),
        (export_wf, summary_wf, [("outputnode.transform_files", "inputnode.transform_files")]),
        ([export_wf, *further][-1], summary_wf, [("outputnode.quality_files", "inputnode.quality_files")]),
        (space_wf, outputnode, [(f"outputnode.{field}", field) for field in TEMPLATE_FILES]),
        (export_wf, outputnode, [("outputnode.transform_files", "transform_files"),
                                 ("outputnode.inverse_files", "inverse_files")]),
        (summary_wf, outputnode, [("outputnode.table_file", "table_file"),
                                  ("outputnode.report_file", "report_file")]),
    ])  # fmt: skip
    return workflow


def init_participant_wf(
    subjects: Sequence[str],
    *,
    settings: Mapping[str, Any] | None = None,
    output_dir: PathLike,
    sizes: Sequence[ImageSize] | None = None,
    omp_nthreads: int = 1,
    name: str = "participant_wf",
) -> Workflow:
    """Only the first stage of ``init_template_wf``, published so that a later template reuses it."""
    cohort = Cohort.build(subjects, sizes, Recipe.build(settings), output_dir, omp_nthreads, weighted=False)
    workflow = init_prepare_wf(cohort, publish=True, name=name)
    workflow.config["execution"]["create_report"] = "false"
    return workflow
