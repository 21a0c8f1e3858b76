"""Leaving out of a study the scans that a reviewer marked bad."""

import logging
from typing import TYPE_CHECKING

from dwireg_workflows.errors import InputError

if TYPE_CHECKING:
    from dwireg_workflows.cli.session import Session
    from dwireg_workflows.io.datasets.sources import Source


def without_bad_scans(session: "Session", sources: "dict[str, Source]") -> "dict[str, Source]":
    """The scans to run. The others become the recipe's ``marked_bad``, by which the tables know to leave them out."""
    from dwireg_workflows.io.datasets.labels import named_by
    from dwireg_workflows.io.datasets.marks import read_bad_scans
    from dwireg_workflows.io.datasets.members import read_summary
    from dwireg_workflows.workflows.recipe import Recipe

    plan, table, summary = session.recipe.template, getattr(session.options, "marks", None), read_summary(session.out)
    before = summary.get("marked_bad", {})
    known = [*sources, *before, *(row["subject"] for row in summary.get("subjects", []))]
    # Those left out of a template stay out when others join it, unless they are given again.
    bad = {label: note for label, note in before.items() if session.options.template and label not in sources}
    bad |= plan.marked_bad | (read_bad_scans(table, known) if table else {})
    if not bad:
        return sources
    kept = {label: source for label, source in sources.items() if label not in bad}
    if not kept:
        raise InputError(f"{table or session.options.config}: marks every scan that was given as bad. Give others too.")

    def stays(name: str) -> bool:
        return bool(named_by(name, kept)) or not named_by(name, bad)

    settings = session.settings.setdefault("template", {})
    settings["marked_bad"] = bad
    settings["weights"] = {name: each for name, each in settings.get("weights", {}).items() if stays(name)}
    settings["build_from"] = list(filter(stays, plan.build_from))
    if plan.build_from and not settings["build_from"]:
        raise InputError(f"--build-from {' '.join(plan.build_from)}: all of these are marked bad. Name other subjects.")
    session.recipe = Recipe.build(session.settings)
    logging.getLogger("dwireg").info("Left out as marked bad: %s.", ", ".join(sorted(bad)))
    return kept
