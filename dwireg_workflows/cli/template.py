"""Build a study template, and register every scan to it."""

import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dwireg_workflows.cli import flags, study_flags
from dwireg_workflows.cli.marks import without_bad_scans
from dwireg_workflows.errors import InputError, InputWarning

if TYPE_CHECKING:
    from dwireg_workflows.cli.session import Session
    from dwireg_workflows.io.datasets.sources import Source
    from dwireg_workflows.io.datasets.subject_table import SubjectTable
    from dwireg_workflows.workflows.resources import ImageSize

_LISTS = "masks", "bvals", "bvecs", "grads"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        metavar="INPUT",
        nargs="+",
        help="DWI with gradients beside them, tensors, FODs or scalar images; or one table of subjects (TSV or CSV)",
    )
    flags.add_output(parser)
    parser.add_argument("--masks", nargs="+", metavar="FILE", help="a brain mask for each input, in the same order")
    for name, what in ("bvals", "FSL b-values"), ("bvecs", "FSL directions"), ("grads", "MRtrix gradient tables"):
        parser.add_argument(
            f"--{name}",
            nargs="+",
            metavar="FILE",
            help=f"{what} for each input, in the same order, if not beside the images",
        )
    flags.add_registration(parser)
    study_flags.add_template(parser)
    flags.add_execution(parser)


def run(options: Namespace) -> None:
    from dwireg_workflows.io.datasets.labels import check_pairing, subject_labels
    from dwireg_workflows.io.datasets.members import joining_labels
    from dwireg_workflows.io.datasets.sources import Source
    from dwireg_workflows.io.datasets.subject_table import is_subject_table

    if table := next(filter(is_subject_table, options.inputs), None):
        _run_table(options, table)
        return
    named = []
    for flag in _LISTS:
        named.append(files := getattr(options, flag) or [None] * len(options.inputs))
        if len(files) != len(options.inputs):
            raise InputError(f"--{flag} names {len(files)} files for {len(options.inputs)} inputs. Give one for each.")
        check_pairing(options.inputs, files, flag)
    labels = joining_labels(options.inputs, options.out) if options.template else subject_labels(options.inputs)
    session, sources = start(options), dict(zip(labels, map(Source, options.inputs, *named), strict=True))
    build(session, without_bad_scans(session, sources))


def _run_table(options: Namespace, path: str) -> None:
    from dwireg_workflows.io.datasets.members import check_labels_are_free
    from dwireg_workflows.io.datasets.subject_table import read_subject_table

    if len(options.inputs) > 1 or any(getattr(options, flag) for flag in _LISTS):
        raise InputError(f"{path}: a subject table stands alone. Put the other scans, masks and gradients in it.")
    session = start(options)
    table = read_subject_table(path, skip_missing=session.recipe.template.skip_failed)
    if options.template:
        check_labels_are_free({label: source.in_file for label, source in table.sources.items()}, session.out)
    elif table.weights:  # a person's weight covers their sessions, so shorter labels come first; flags come last
        weights = dict(sorted(table.weights.items()))
        for label, weight in session.recipe.template.weights.items():
            weights.pop(label, None)
            weights[label] = weight
        session.settings.setdefault("template", {})["weights"] = weights
    session.check_output([path], [session.out / "metrics.tsv", session.out / "regions.tsv"])
    table = replace(table, sources=without_bad_scans(session, table.sources))
    build(session, table.sources, sizes=_check_rows(session, path, table))


def _check_rows(session: "Session", path: str, table: "SubjectTable") -> "list[ImageSize]":
    sizes, problems = [], []
    for label, source in table.sources.items():
        try:
            sizes += session.check({label: source}, tolerant=session.recipe.template.skip_failed)
        except InputError as error:
            problems.append(f"row {table.rows[label]}: {error}")
    if problems:
        raise InputError("\n  ".join([f"{path}: {len(problems)} of its scans cannot be used.", *problems]))
    return sizes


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
    if getattr(options, "template_mask", None) and (not options.template or Path(options.template).is_dir()):
        warnings.warn("--template-mask has no effect unless --template is an image.", InputWarning, stacklevel=1)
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
    from dwireg_workflows.io.datasets.fixel_study import FixelStudy, check_fod_template
    from dwireg_workflows.io.datasets.names import Names
    from dwireg_workflows.io.datasets.sources import Source
    from dwireg_workflows.io.datasets.visits import check_visits

    recipe, given = session.recipe, session.options.template
    check_visits(sources, recipe.template.longitudinal, session.out if given else None, recipe.template.marked_bad)
    sizes = sizes or session.check(sources, tolerant=recipe.template.skip_failed)
    inputs = cohort_inputs(sources)
    if given:
        file = Names.of_template(given)["prepared"] if Path(given).is_dir() else Path(given)
        if file.suffix != ".npz":
            session.check({"template": Source(given, session.options.template_mask)})
        elif not file.is_file():
            raise InputError(
                f"{given}: holds no finished template. Give the output folder of an earlier run, or an image."
            )
        if recipe.template.fixels:
            check_fod_template(file, recipe.input.kind, recipe.input.format)
        inputs |= {"template_file": str(file), "template_mask_file": session.options.template_mask}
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
