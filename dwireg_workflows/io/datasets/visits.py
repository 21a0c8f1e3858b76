"""Checking that a longitudinal study is given each person's visits together."""

import warnings
from collections.abc import Collection
from pathlib import Path

from dwireg_workflows.errors import InputError, InputWarning
from dwireg_workflows.io.datasets.labels import person_of
from dwireg_workflows.io.datasets.members import quality_records
from dwireg_workflows.io.datasets.names import Names


def check_visits(
    labels: Collection[str], longitudinal: bool, joining: Path | None, marked_bad: Collection[str] = ()
) -> None:
    """``joining`` is the output folder, if the scans are added to those that it holds."""
    people = {person_of(label) for label in labels}
    if not joining:
        if longitudinal and len(people) == len(labels):
            message = "--longitudinal: nobody has two scans. Name the files sub-X_ses-Y, or give a table with sessions."
            warnings.warn(message, InputWarning, stacklevel=2)
        return
    earlier = {record["subject"]: record["source"] for record in quality_records(joining).values()}
    earlier = {label: source for label, source in earlier.items() if label not in marked_bad}
    if longitudinal and (absent := [label for label in earlier if person_of(label) in people and label not in labels]):
        raise InputError(
            f"{joining}: holds other visits of these people, and a person's template is built from all of theirs. "
            "Give these too:\n" + "\n".join(f"  {label}: {earlier[label]}" for label in absent)
        )
    if not longitudinal and any(
        Names.of_subject(joining, own).transform("native", "person").exists() for own in earlier
    ):
        message = f"{joining}: is a longitudinal study. Give --longitudinal, or the new scans are treated differently."
        warnings.warn(message, InputWarning, stacklevel=2)
