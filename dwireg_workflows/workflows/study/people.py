"""Each person's own template, in a longitudinal study."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.core.registration.registry import find_method
from dwireg_workflows.interfaces import BuildPerson, StageNode
from dwireg_workflows.workflows.lists import entries, gather_node
from dwireg_workflows.workflows.study.cohort import Cohort

_ROUNDS = 3


def init_people_wf(cohort: Cohort, *, name: str = "people_wf") -> Workflow:
    """Build each person's template from their scans.

    Inputs
    ------
    subject_files
        The prepared scans.

    Outputs
    -------
    person_files, visits_files
        For each person, their template; and their scans' transforms from it.
    """
    recipe = cohort.recipe
    method = recipe.method if find_method(recipe.method).linear else "auto"
    settings = recipe.methods.get(method, {}) | (recipe.longitudinal.model_dump() if method == "auto" else {})
    results = "person_file", "visits_file"

    inputnode = Node(IdentityInterface(["subject_files"]), "inputnode")
    outputnode = Node(IdentityInterface([f"{field}s" for field in results]), "outputnode")
    build = {
        person: StageNode(
            BuildPerson(
                subjects=[scan.label for scan in scans],
                method=method,
                settings=settings,
                skip_failed=recipe.template.skip_failed,
            ),
            f"build_{person.tag}",
            person.label,
            **cohort.request("register", _ROUNDS * len(scans)),
        )
        for person, scans in cohort.scans_of.items()
    }
    lists = {field: gather_node(len(build), f"{field}s") for field in results}

    workflow = Workflow(name)
    workflow.connect([
        *((inputnode, build[person], [(("subject_files", entries, [scan.position for scan in scans]), "subject_files")])
          for person, scans in cohort.scans_of.items()),
        *((node, lists[field], [(field, f"in{n}")]) for field in results for n, node in enumerate(build.values(), 1)),
        *((lists[field], outputnode, [("out", f"{field}s")]) for field in results),
    ])  # fmt: skip
    return workflow
