"""What is done to each subject in its native space."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.interfaces import PrepareScan, StageNode
from dwireg_workflows.workflows.lists import entry, gather_node
from dwireg_workflows.workflows.resources import request
from dwireg_workflows.workflows.study.cohort import Cohort

SOURCE_LISTS = "in_files", "mask_files", "bval_files", "bvec_files", "grad_files", "exclude_files"
MAP_LISTS = "map_files", "map_names"
"""Each entry of these is itself a list."""


def init_prepare_wf(cohort: Cohort, *, publish: bool = False, name: str = "prepare_wf") -> Workflow:
    """Load, mask and fit each scan. With ``publish``, the fits are written to the output folder, or reused from it.

    Inputs
    ------
    in_files, mask_files, bval_files, bvec_files, grad_files, exclude_files, map_files, map_names
        As for ``init_template_wf``.

    Outputs
    -------
    subject_files
        The prepared scans.
    """
    recipe = cohort.recipe
    options = recipe.input.model_dump() | recipe.needs(recipe.method)
    options["needs"].append("response")
    options["skip_failed"] = recipe.template.skip_failed
    published = {"out_dir": cohort.output_dir, "output": recipe.output.model_dump()}

    inputnode = Node(IdentityInterface([*SOURCE_LISTS, *MAP_LISTS]), "inputnode")
    outputnode = Node(IdentityInterface(["subject_files"]), "outputnode")
    prepare = {
        subject.position: StageNode(
            PrepareScan(**options, **(published | {"publish_as": subject.label} if publish else {})),
            f"prepare_{subject.tag}",
            subject.label,
            **request("prepare", subject.size, cohort.threads),
        )
        for subject in cohort.subjects
    }
    scans = gather_node(len(prepare), "scans")

    workflow = Workflow(name)
    workflow.connect([
        *((inputnode, node, [((field, entry, position), field.removesuffix("s")) for field in SOURCE_LISTS])
          for position, node in prepare.items()),
        *((inputnode, node, [((field, entry, position), field) for field in MAP_LISTS])
          for position, node in prepare.items()),
        *((node, scans, [("subject_file", f"in{n}")]) for n, node in enumerate(prepare.values(), 1)),
        (scans, outputnode, [("out", "subject_files")]),
    ])  # fmt: skip
    return workflow
