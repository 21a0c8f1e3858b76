"""Subjects' labels."""

import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from dwireg_workflows.errors import InputError, InputWarning
from dwireg_workflows.io.files import PathLike, stem

LABEL = re.compile(r"sub-[A-Za-z0-9+]+(_[a-z]+-[A-Za-z0-9+]+)*")
_DISTINGUISHING = ("ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "chunk")


def check_labels(labels: Sequence[str]) -> None:
    for label, count in Counter(labels).items():
        if not LABEL.fullmatch(label):
            raise InputError(f"{label!r} is not a subject's label. Use sub-X or sub-X_ses-Y, with letters and digits.")
        if count > 1:
            raise InputError(f"{label} is the label of {count} scans. Give each its own.")


def person_of(label: str) -> str:
    return label.partition("_")[0]


def session_of(label: str) -> str:
    """As in ``ses-2``; empty if the label names none."""
    return next((part for part in label.split("_") if part.startswith("ses-")), "")


def named_by(name: str, labels: Iterable[str]) -> list[str]:
    """A subject's name, with or without ``sub-``, stands for all its sessions and runs."""
    start = f"sub-{name.removeprefix('sub-')}_"
    return [label for label in labels if f"{label}_".startswith(start)]


def subject_labels(paths: Sequence[PathLike]) -> list[str]:
    """The ``sub-X`` in each file's name, with its session and run if it has them; else a label made from its path."""
    files = [Path(path).absolute() for path in paths]
    for file, count in Counter(file.resolve() for file in files).items():
        if count > 1 and not file.match(".git/annex/objects/*/*/*/*"):
            raise InputError(f"{file}: is given {count} times. List each scan once; a weight makes it count more.")
    stems = [stem(file) for file in files]
    labels = [_bids_label(name) or "sub-" + _alphanumeric(name) for name in stems]
    for depth in range(max(len(file.parents) for file in files) - 1):
        counts = Counter(label.lower() for label in labels)
        for index, (file, label) in enumerate(zip(files, labels, strict=True)):
            if (counts[label.lower()] > 1 or label == "sub-") and not _bids_label(stems[index]):
                folders = file.parts[-2 - depth : -1]
                labels[index] = _bids_label(folders[0]) or "sub-" + _alphanumeric("".join(folders) + stems[index])
    counts = Counter(label.lower() for label in labels)
    taken = set(counts)
    for index, label in enumerate(labels):
        if counts[label.lower()] > 1 or label == "sub-":
            labels[index] = numbered(label, taken)
            taken.add(labels[index].lower())
    return labels


def numbered(label: str, taken: Collection[str]) -> str:
    """The label with the first number that makes it none of ``taken``, which are in lower case."""
    subject, _, rest = label.partition("_")
    variants = (f"{subject}n{number}_{rest}".strip("_") for number in itertools.count(1))
    return next(variant for variant in variants if variant.lower() not in taken)


def names_its_subject(path: PathLike) -> bool:
    return _bids_label(stem(path)) is not None


def check_pairing(images: Sequence[str], files: Sequence[str | None], what: str) -> None:
    """Notice files that, by their names or folders, are listed in another order than their images."""
    folders = {Path(image).absolute().parent: image for image in images}
    stems = {stem(image): image for image in images}
    for image, file in zip(images, files, strict=True):
        if not file or files.count(file) > 1:
            continue
        own, theirs = (_bids_label(stem(path)) for path in (image, file))
        if own and theirs and person_of(own) != person_of(theirs):
            raise InputError(f"{file}: is paired with {image}, another subject. List {what} in the inputs' order.")
        folder, name = Path(file).absolute().parent, stem(file)
        starts = [name[: match.start()] for match in re.finditer(r"[_.-]|$", name)]
        other = None
        if stem(image) not in starts:
            other = next((stems[start] for start in starts if start in stems), None)
        if folder != Path(image).absolute().parent:
            other = other or folders.get(folder)
        if own and theirs and not set(theirs.split("_")) <= set(own.split("_")):
            other = other or theirs
        if other:
            message = f"{file}: is paired with {image}, but seems to belong to {other}. Check the order of the {what}."
            warnings.warn(message, InputWarning, stacklevel=2)


def _bids_label(name: str) -> str | None:
    if not (subject := re.search(r"(?:^|_)sub-([^_]+)", name)):
        return None
    found = [re.search(rf"_{key}-[A-Za-z0-9+]+", name) for key in _DISTINGUISHING]
    return "sub-" + "+".join(map(_alphanumeric, subject[1].split("+"))) + "".join(match[0] for match in found if match)


def _alphanumeric(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))[-60:]
