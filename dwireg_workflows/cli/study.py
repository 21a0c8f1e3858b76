"""Running a study, for the commands that build a template."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dwireg_workflows.errors import InputError, InputWarning

if TYPE_CHECKING:
    from dwireg_workflows.cli.session import Session
    from dwireg_workflows.io.datasets.sources import Source
    from dwireg_workflows.workflows.resources import ImageSize


def start(options: Namespace) -> "Session":
    from dwireg_workflows.cli.session import Session
    from dwireg_workflows.io.datasets.derivative import check_free_for_derivative

    if options.weights:
        try:
            weights = {label: float(weight) for label, weight in (each.split("=") for each in options.weights)}
        except ValueError:
            raise InputError(
                f"--weights {' '.join(options.weights)}: write each as LABEL=NUMBER, as in sub-01=2."
            ) from None
        setattr(options, "template.weights", weights)
    building = "voxel_size", "rounds", "weights", "average", "leave_one_out"
    for name in building if options.template else ():
        if getattr(options, f"template.{name}", None) is not None:
            warnings.warn(f"--{name.replace('_', '-')} has no effect with --template.", InputWarning, stacklevel=1)
    for name in () if options.template and not Path(options.template).is_dir() else ("mask", "kind"):
        if getattr(options, f"template_{name}", None):
            warnings.warn(f"--template-{name} has no effect unless --template is an image.", InputWarning, stacklevel=1)
    session = Session(options)
    check_free_for_derivative(session.out)
    _place_recipe_files(session)
    return session


def _place_recipe_files(session: "Session") -> None:
    """A recipe's paths count from its own folder."""
    from dwireg_workflows.io.datasets.references import FILE_SETTINGS
    from dwireg_workflows.workflows.recipe import Recipe

    for table, key in FILE_SETTINGS:
        if (path := session.settings.get(table, {}).get(key)) and not getattr(session.options, f"{table}.{key}"):
            session.settings[table][key] = str(Path(session.options.config).parent / Path(path).expanduser())
    if files := session.recipe.fod.response:
        folder = Path() if getattr(session.options, "fod.response") else Path(session.options.config).parent
        session.settings["fod"]["response"] = [str((folder / file.expanduser()).absolute()) for file in files]
    session.recipe = Recipe.build(session.settings)


def build(
    session: "Session",
    sources: "dict[str, Source]",
    dataset: Path | None = None,
    sizes: "list[ImageSize] | None" = None,
) -> None:
    """``sizes`` are given if the sources have been checked."""
    from dwireg_workflows.io.datasets.fixel_study import FixelStudy
    from dwireg_workflows.io.datasets.names import Names
    from dwireg_workflows.io.datasets.visits import check_visits

    recipe, given = session.recipe, session.options.template
    check_visits(sources, recipe.template.longitudinal, session.out if given else None, recipe.template.marked_bad)
    sizes = sizes or session.check(sources, tolerant=recipe.template.skip_failed)
    inputs = cohort_inputs(sources)
    if given:
        inputs |= _template_inputs(session)
    if recipe.atlas.labels and not (recipe.standard.image or given):
        message = f"{recipe.atlas.labels}: is taken to lie in the template's space. If it does not, give --standard."
        warnings.warn(message, InputWarning, stacklevel=1)
    outputs = _outputs(session, sources)
    native = [path for label in sources for path in Names.of_subject(session.out, label).everything() if dataset]
    read = [recipe.standard.image, recipe.standard.mask, recipe.atlas.labels, recipe.atlas.names]
    read += map(str, recipe.fod.response)
    for source in sources.values():
        read += [source.in_file, source.mask_file, source.exclude_file, *source.maps.values()]
    session.check_output(read, outputs + native)

    from dwireg_workflows.workflows import init_template_wf

    options = {"existing_template": bool(given), "dataset": dataset, "sizes": sizes, **session.workflow_options}
    # Its own name keeps the cache of the run that built the template intact.
    workflow = init_template_wf(list(sources), name="register_wf" if given else "template_wf", **options)
    session.run(workflow, inputs, [*outputs, session.out / "report.html", FixelStudy.under(session.out).list_file])
    print(f"Template: {given or Names.of_template(session.out).folder}\nSubjects: {session.out / 'metrics.tsv'}")
    if recipe.atlas.labels:
        print(f"Regions:  {session.out / 'regions.tsv'}")
    if recipe.template.fixels:
        print(f"Fixels:   {FixelStudy.under(session.out).folder}")
    if not recipe.transforms_only:
        print(f"Report:   {session.out / 'report.html'}")


def _template_inputs(session: "Session") -> dict[str, Any]:
    """Check what ``--template`` names: an earlier run's folder or its record, or an image."""
    from dwireg_workflows.io.datasets.fixel_study import check_fod_template
    from dwireg_workflows.io.datasets.names import Names
    from dwireg_workflows.io.datasets.sources import Source

    given, mask = session.options.template, session.options.template_mask
    kind = session.options.template_kind or session.recipe.input.kind
    file = Names.of_template(given)["prepared"] if Path(given).is_dir() else Path(given)
    if file.suffix != ".npz":
        try:
            session.check({"template": Source(given, mask, kind=kind)})
        except InputError as error:
            undeclared = file.exists() and not session.options.template_kind
            raise InputError(str(error) + " The template's kind is named by --template-kind." * undeclared) from None
    elif not file.is_file():
        raise InputError(f"{given}: holds no finished template. Give the output folder of an earlier run, or an image.")
    if session.recipe.template.fixels:
        check_fod_template(file, kind, session.recipe.input.format)
    return {"template_file": str(file), "template_mask_file": mask, "template_kind": kind}


def _outputs(session: "Session", sources: "dict[str, Source]") -> list[Path]:
    """What only some settings write, so that an earlier run may have left it behind."""
    from dwireg_workflows.io.datasets.labels import person_of
    from dwireg_workflows.io.datasets.names import Names

    spaces = ["study", *([session.recipe.standard.name] if session.recipe.standard.image else [])]
    maps = {"t1w", "t2w", *(name for source in sources.values() for name in source.maps)}
    subjects, template = [Names.of_subject(session.out, label) for label in sources], Names.of_template(session.out)
    places = [names.in_space(space) for names in subjects for space in spaces]
    places += [] if session.options.template else [template, *map(template.in_space, spaces[1:])]
    people = [Names.of_subject(session.out, person) for person in dict.fromkeys(map(person_of, sources))]
    places += [names.in_space("person") for names in people]
    links = [(names, "native") for names in subjects] + [(names, "study") for names in people]
    fields = [names.transform(*pair) for names, space in links for pair in ((space, "person"), ("person", space))]
    images = [path for names in places for path in (*names.everything(), *map(names.map, sorted(maps)))]
    return [session.out / "regions.tsv", *images, *fields, *(names["atlas"] for names in subjects)]


def cohort_inputs(sources: "dict[str, Source]") -> dict[str, Any]:
    fields = "in_file", "mask_file", "bval_file", "bvec_file", "grad_file", "exclude_file"
    return {f"{field}s": [getattr(source, field) for source in sources.values()] for field in fields} | {
        "map_files": [list(source.maps.values()) for source in sources.values()],
        "map_names": [list(source.maps) for source in sources.values()],
    }
