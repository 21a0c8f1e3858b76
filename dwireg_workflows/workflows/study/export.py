"""Each subject's results in the template's space."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.core.registration.registry import stages_of
from dwireg_workflows.interfaces import ExportPerson, ExportSubject, StageNode
from dwireg_workflows.workflows.lists import entry, gather_node
from dwireg_workflows.workflows.methods import is_slow, method_interface
from dwireg_workflows.workflows.study.cohort import Cohort


def init_export_wf(cohort: Cohort, *, existing_template: bool = False, name: str = "export_wf") -> Workflow:
    """Register whoever did not build the template, and write every subject's transforms, scores and maps.

    Inputs
    ------
    member_files, fod_subject_files, visits_files
        As for ``init_build_wf``.
    template_file
        The finished template.
    round_file, registration_files
        Those of the last round; none with ``existing_template``.

    Outputs
    -------
    transform_files, inverse_files, quality_files
        For each subject, its fields and its scores.
    """
    recipe, skip_failed = cohort.recipe, cohort.recipe.template.skip_failed
    builders = [] if existing_template else cohort.members.builders
    results = "transform_file", "inverse_file", "quality_file"
    fields = ["member_files", "fod_subject_files", "visits_files", "template_file", "round_file", "registration_files"]
    written = {"out_dir": cohort.output_dir, "skip_failed": skip_failed}

    inputnode = Node(IdentityInterface(fields), "inputnode")
    outputnode = Node(IdentityInterface([f"{field}s" for field in results]), "outputnode")
    register = {
        member: StageNode(
            method_interface(
                recipe.method, settings=recipe.tables(*stages_of(recipe.method)), judge=False, skip_failed=skip_failed
            ),
            f"register_{member.tag}",
            member.label,
            **cohort.request("register", slow=is_slow(recipe.method)),
        )
        for member in cohort.scans_of
        if existing_template or not member.weight
    }
    people = {
        person: StageNode(
            ExportPerson(output=recipe.output.model_dump(), **written),
            f"person_{person.tag}",
            person.label,
            **cohort.request("register"),
        )
        for person in cohort.scans_of
        if recipe.template.longitudinal
    }
    export = {
        scan: StageNode(
            ExportSubject(
                subject=scan.label,
                weight=0.0 if member in register else member.weight,
                method=recipe.method,
                transforms_only=recipe.transforms_only,
                **written,
                **recipe.resampling(),
            ),
            f"export_{scan.tag}",
            scan.label,
            **cohort.request("register" if recipe.transforms_only else "resample"),
        )
        for member, scans in cohort.scans_of.items()
        for scan in scans
    }
    lists = {field: gather_node(len(export), f"{field}s") for field in results}
    writers = {member: [export[scan] for scan in scans] for member, scans in cohort.scans_of.items()}
    for person, node in people.items():
        writers[person].append(node)

    workflow = Workflow(name)
    workflow.connect([
        *((inputnode, node, [(("member_files", entry, member.position), "moving_file"),
                             ("template_file", "fixed_file")])
          for member, node in register.items()),
        *((node, writer, [("registration_file", "registration_file")])
          for member, node in register.items() for writer in writers[member]),
        *((inputnode, writer, [(("registration_files", entry, n), "registration_file"), ("round_file", "round_file")])
          for n, member in enumerate(builders) for writer in writers[member]),
        *((inputnode, node, [(("member_files", entry, person.position), "person_file"),
                             (("visits_files", entry, person.position), "visits_file"),
                             ("template_file", "template_file")])
          for person, node in people.items()),
        *((node, export[scan], [("visits_file", "visits_file")])
          for person, node in people.items() for scan in cohort.scans_of[person]),
        *((inputnode, node, [(("fod_subject_files", entry, scan.position), "subject_file"),
                             ("template_file", "template_file")])
          for scan, node in export.items()),
        *((node, lists[field], [(field, f"in{scan.position + 1}")])
          for field in results for scan, node in export.items()),
        *((lists[field], outputnode, [("out", f"{field}s")]) for field in results),
    ])  # fmt: skip
    return workflow
