"""Build a study template, and register every scan to it."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from dwireg_workflows.cli import flags, study, study_flags
from dwireg_workflows.cli.marks import without_bad_scans
from dwireg_workflows.errors import InputError

if TYPE_CHECKING:
    from dwireg_workflows.cli.session import Session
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
    session, sources = study.start(options), dict(zip(labels, map(Source, options.inputs, *named), strict=True))
    study.build(session, without_bad_scans(session, sources))


def _run_table(options: Namespace, path: str) -> None:
    from dwireg_workflows.io.datasets.members import check_labels_are_free
    from dwireg_workflows.io.datasets.subject_table import read_subject_table

    if len(options.inputs) > 1 or any(getattr(options, flag) for flag in _LISTS):
        raise InputError(f"{path}: a subject table stands alone. Put the other scans, masks and gradients in it.")
    session = study.start(options)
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
    study.build(session, table.sources, sizes=_check_rows(session, path, table))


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
