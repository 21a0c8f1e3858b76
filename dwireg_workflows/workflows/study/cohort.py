"""Who is in a study, and what every part of its workflow must know."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import Any

from dwireg_workflows.core.template.schedule import TemplateSettings
from dwireg_workflows.errors import InputError
from dwireg_workflows.io.datasets.labels import check_labels, named_by, person_of
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.workflows.recipe import Recipe
from dwireg_workflows.workflows.resources import ImageSize, Work, request


@dataclass(frozen=True)
class Subject:
    """``position`` is its place in the cohort's lists. ``weight`` is 0 if the template is not built from it."""

    label: str
    position: int
    size: ImageSize
    weight: float

    @property
    def tag(self) -> str:
        """For its nodes' names. ``write_graph`` cannot draw a name with a hyphen."""
        return self.label.replace("-", "_").replace("+", "__")


@dataclass(frozen=True)
class Cohort:
    """``largest`` holds any subject's image, and the template."""

    subjects: tuple[Subject, ...]
    largest: ImageSize
    recipe: Recipe
    output_dir: PathLike | None
    threads: int

    @classmethod
    def build(
        cls,
        subjects: Sequence[str] | int,
        sizes: Sequence[ImageSize] | None,
        recipe: Recipe,
        output_dir: PathLike | None,
        threads: int,
        weighted: bool = True,
    ) -> "Cohort":
        """Unless ``weighted``, the recipe may name subjects that are not here, as it does in a participant's run."""
        labels = [f"sub-{n + 1:02}" for n in range(subjects)] if isinstance(subjects, int) else list(subjects)
        check_labels(labels)
        sizes, weights = sizes or [ImageSize()] * len(labels), _weights(labels, recipe.template) if weighted else {}
        scans = tuple(
            Subject(label, position, size, weights.get(label, 0.0))
            for position, (label, size) in enumerate(zip(labels, sizes, strict=True))
        )
        largest = ImageSize.largest(list(sizes) or [ImageSize()]).holding_template(recipe.template.voxel_size)
        return cls(scans, largest, recipe, output_dir, threads)

    @property
    def builders(self) -> list[Subject]:
        """The subjects that the template is built from."""
        return [subject for subject in self.subjects if subject.weight]

    @cached_property
    def scans_of(self) -> dict[Subject, list[Subject]]:
        """Whoever is registered to the template, with their scans: each person if longitudinal, else each scan."""
        if not self.recipe.template.longitudinal:
            return {subject: [subject] for subject in self.subjects}
        groups: dict[str, list[Subject]] = {}
        for subject in self.subjects:
            groups.setdefault(person_of(subject.label), []).append(subject)
        weights = _with_mean_of_one(
            {label: fmean(own) for label, scans in groups.items() if (own := [s.weight for s in scans if s.weight])}
        )
        return {
            Subject(label, position, self.largest, weights.get(label, 0.0)): scans
            for position, (label, scans) in enumerate(groups.items())
        }

    @cached_property
    def members(self) -> "Cohort":
        """The cohort of those who are registered to the template."""
        return replace(self, subjects=tuple(self.scans_of))

    def request(self, work: Work, subjects: int = 1, slow: bool = False) -> dict[str, Any]:
        """The resources of a node that works in the template's space."""
        return request(work, self.largest, self.threads, subjects, slow)


def _weights(labels: list[str], plan: TemplateSettings) -> dict[str, float]:
    """Those of the subjects that the template is built from. Their mean is 1."""
    chosen = {label for name in plan.build_from for label in _named(name, labels)} or set(labels)
    given = {label: weight for name, weight in plan.weights.items() for label in _named(name, labels)}
    return _with_mean_of_one({label: given.get(label, 1.0) for label in labels if label in chosen})


def _with_mean_of_one(weights: dict[str, float]) -> dict[str, float]:
    mean = sum(weights.values()) / max(len(weights), 1)
    return {label: weight / mean for label, weight in weights.items()}


def _named(name: str, labels: list[str]) -> list[str]:
    if not (found := named_by(name, labels)):
        raise InputError(f"{name!r} is not among the subjects ({', '.join(labels[:8])}, ...). Check the label.")
    return found
