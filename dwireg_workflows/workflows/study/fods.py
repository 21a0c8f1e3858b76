"""Each scan's FODs, fitted so that they can be compared across the study."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.interfaces import AddFODs, PoolResponses, StageNode
from dwireg_workflows.io.conventions.responses import load_response
from dwireg_workflows.workflows.lists import entries, entry, gather_node
from dwireg_workflows.workflows.resources import request
from dwireg_workflows.workflows.study.cohort import Cohort


def init_fods_wf(cohort: Cohort, *, name: str = "fods_wf") -> Workflow:
    """Fit and normalise each subject's FODs, with its protocol's response.

    With ``transforms_only`` they are fitted only if fixels are asked for.

    Inputs
    ------
    subject_files
        The prepared scans.
    template_file
        Optional: a finished template, whose responses are then used.

    Outputs
    -------
    subject_files
        The scans with their FODs.
    warnings
        Reasons why their densities may not be comparable.
    """
    inputnode = Node(IdentityInterface(["subject_files", "template_file"]), "inputnode")
    outputnode = Node(IdentityInterface(["subject_files", "warnings"]), "outputnode")
    workflow = Workflow(name)
    if given := list(cohort.recipe.fod.response):
        load_response(given)  # to refuse bad files before any work
    if not cohort.recipe.study_has_fods:
        workflow.connect(inputnode, "subject_files", outputnode, "subject_files")
        return workflow

    # Only the template's builders shape the response, so that adding a subject later changes no one else.
    builders = [subject.position for subject in cohort.builders]
    responses = StageNode(PoolResponses(response_files=given), "responses", **cohort.request("light"))
    # The rest may have protocols that no builder has.
    everyone = len(builders) == len(cohort.subjects)
    further = responses if everyone else StageNode(PoolResponses(), "further_responses", **cohort.request("light"))
    fods = {
        subject.position: StageNode(
            AddFODs(skip_failed=cohort.recipe.template.skip_failed),
            f"fods_{subject.tag}",
            subject.label,
            **request("fod", subject.size, cohort.threads),
        )
        for subject in cohort.subjects
    }
    scans = gather_node(len(fods), "scans")

    workflow.connect([
        (inputnode, responses, [(("subject_files", entries, builders), "subject_files"),
                                ("template_file", "template_file")]),
        *((inputnode, node, [(("subject_files", entry, position), "subject_file")]) for position, node in fods.items()),
        *([] if everyone else [
            (inputnode, further, [("subject_files", "subject_files")]),
            (responses, further, [("responses_file", "responses_file")]),
        ]),
        *((responses if subject.weight else further, fods[subject.position], [("responses_file", "responses_file")])
          for subject in cohort.subjects),
        (further, outputnode, [("warnings", "warnings")]),
        *((node, scans, [("subject_file", f"in{n}")]) for n, node in enumerate(fods.values(), 1)),
        (scans, outputnode, [("out", "subject_files")]),
    ])  # fmt: skip
    return workflow
