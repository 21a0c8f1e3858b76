"""Each subject's results in the template's space."""

from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.core.registration.registry import stages_of
from dwireg_workflows.interfaces import ExportSubject, StageNode
from dwireg_workflows.workflows.lists import entry, gather_node
from dwireg_workflows.workflows.methods import is_slow, method_interface
from dwireg_workflows.workflows.study.cohort import Cohort


def init_export_wf(cohort: Cohort, *, existing_template: bool = False, name: str = "export_wf") -> Workflow:
    """Register whoever did not build the template, and write every subject's transforms, scores and maps.

    Inputs
    ------
    subject_files, fod_subject_files
        The prepared scans, and the same with their FODs.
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
    builders = [] if existing_template else cohort.builders
    results = "transform_file", "inverse_file", "quality_file"
    fields = ["subject_files", "fod_subject_files", "template_file", "round_file", "registration_files"]

    inputnode = Node(IdentityInterface(fields), "inputnode")
    outputnode = Node(IdentityInterface([f"{field}s" for field in results]), "outputnode")
    register = {
        subject: StageNode(
            method_interface(
                recipe.method, settings=recipe.tables(*stages_of(recipe.method)), judge=False, skip_failed=skip_failed
            ),
            f"register_{subject.tag}",
            subject.label,
            **cohort.request("register", slow=is_slow(recipe.method)),
        )
        for subject in cohort.subjects
        if existing_template or not subject.weight
    }
    export = {
        subject: StageNode(
            ExportSubject(
                subject=subject.label,
                weight=0.0 if subject in register else subject.weight,
                method=recipe.method,
                transforms_only=recipe.transforms_only,
                out_dir=cohort.output_dir,
                skip_failed=skip_failed,
                **recipe.resampling(),
            ),
            f"export_{subject.tag}",
            subject.label,
            **cohort.request("register" if recipe.transforms_only else "resample"),
        )
        for subject in cohort.subjects
    }
    lists = {field: gather_node(len(export), f"{field}s") for field in results}

    workflow = Workflow(name)
    workflow.connect([
        *((inputnode, node, [(("subject_files", entry, subject.position), "moving_file"),
                             ("template_file", "fixed_file")])
          for subject, node in register.items()),
        *((node, export[subject], [("registration_file", "registration_file")]) for subject, node in register.items()),
        *((inputnode, export[subject], [(("registration_files", entry, n), "registration_file"),
                                        ("round_file", "round_file")])
          for n, subject in enumerate(builders)),
        *((inputnode, node, [(("fod_subject_files", entry, subject.position), "subject_file"),
                             ("template_file", "template_file")])
          for subject, node in export.items()),
        *((node, lists[field], [(field, f"in{n}")]) for field in results for n, node in enumerate(export.values(), 1)),
        *((lists[field], outputnode, [("out", f"{field}s")]) for field in results),
    ])  # fmt: skip
    return workflow
