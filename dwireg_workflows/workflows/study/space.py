"""The study's space: a template that is built from the cohort, or one that is given. Both have the same outputs."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.interfaces import FinishTemplate, PrepareScan, StageNode
from dwireg_workflows.workflows.lists import entries
from dwireg_workflows.workflows.study.cohort import Cohort
from dwireg_workflows.workflows.study.rounds import init_rounds_wf

TEMPLATE_FILES = "template_file", "tensor_file", "fod_file", "fa_file", "md_file", "b0_file", "mask_file"
EXISTING_INPUTS = "template_file", "template_mask_file", "template_kind"
_OUTPUTS = *TEMPLATE_FILES, "round_file", "registration_files"


def init_build_wf(cohort: Cohort, *, name: str = "build_wf") -> Workflow:
    """Run the rounds, and write the template.

    Inputs
    ------
    member_files
        What the rounds register: the prepared scans or, in a longitudinal study, each person's template.
    fod_subject_files
        The scans with their FODs.
    visits_files
        In a longitudinal study, each person's.

    Outputs
    -------
    template_file, tensor_file, fod_file, fa_file, md_file, b0_file, mask_file
        As for ``init_template_wf``.
    round_file, registration_files
        Those of the last round.
    """
    recipe, builders = cohort.recipe, cohort.members.builders
    # Each scan is resampled once into the finished template, through the registration of the builder that it is of.
    rows = [(n, builder, scan) for n, builder in enumerate(builders) for scan in cohort.scans_of[builder]]
    ranks, owners, scans = zip(*rows, strict=True)

    inputnode = Node(IdentityInterface(["member_files", "fod_subject_files", "visits_files"]), "inputnode")
    outputnode = Node(IdentityInterface(list(_OUTPUTS)), "outputnode")
    rounds_wf = init_rounds_wf(cohort.members)
    template = StageNode(
        FinishTemplate(
            weights=[owner.weight for owner in owners],
            subjects=[scan.label for scan in scans],
            average=recipe.template.average,
            output=recipe.output.model_dump(),
            out_dir=cohort.output_dir,
        ),
        "template",
        **cohort.request("average", len(scans)),
    )

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, rounds_wf, [("member_files", "inputnode.subject_files")]),
        (inputnode, template, [(("fod_subject_files", entries, [scan.position for scan in scans]), "subject_files")]),
        *([
            (inputnode, template, [(("visits_files", entries, [owner.position for owner in owners]), "visits_files")]),
        ] if recipe.template.longitudinal else []),
        (rounds_wf, template, [("outputnode.round_file", "round_file"),
                               (("outputnode.registration_files", entries, list(ranks)), "registration_files")]),
        (rounds_wf, outputnode, [("outputnode.round_file", "round_file"),
                                 ("outputnode.registration_files", "registration_files")]),
        (template, outputnode, [(field, field) for field in TEMPLATE_FILES]),
    ])  # fmt: skip
    return workflow


def init_existing_wf(cohort: Cohort, *, name: str = "existing_wf") -> Workflow:
    """Load a template that was not built here.

    Inputs
    ------
    template_file, template_mask_file, template_kind
        As for ``init_template_wf``.

    Outputs
    -------
    template_file
        The template as one file to register to. The other outputs of ``init_build_wf`` are undefined.
    """
    recipe = cohort.recipe

    inputnode = Node(IdentityInterface(list(EXISTING_INPUTS)), "inputnode")
    outputnode = Node(IdentityInterface(list(_OUTPUTS)), "outputnode")
    template = StageNode(
        PrepareScan(**recipe.input.model_dump(), **recipe.needs(recipe.method)), "template", **cohort.request("prepare")
    )

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, template, [("template_file", "in_file"), ("template_mask_file", "mask_file"),
                               ("template_kind", "kind")]),
        (template, outputnode, [("subject_file", "template_file")]),
    ])  # fmt: skip
    return workflow
