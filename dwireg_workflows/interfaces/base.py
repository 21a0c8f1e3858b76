"""What all our interfaces and their nodes share."""

import errno
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import SimpleInterface, TraitedSpec, traits
from nipype.pipeline.engine import Node

from dwireg_workflows.core.compute import use_threads
from dwireg_workflows.errors import InputError, InputWarning, input_warnings
from dwireg_workflows.interfaces.specs import StageInputs, input_traits, trait_for
from dwireg_workflows.interfaces.stages.records import Outputs, is_failure, is_token, save_failure
from dwireg_workflows.io.files import recording_writes, stamp, write_json

RECEIPT = "receipt.json"
"""In a node's folder: the files that it wrote, its warnings, and whether its subject was skipped."""


class Stage(SimpleInterface):
    """An interface over a plain function, whose parameters are its inputs.

    Every stage also outputs ``warnings`` and ``out_files``, all the files that it wrote. A ``per_subject`` stage with
    ``skip_failed`` turns an error into a failure file, which later stages pass on or leave out.
    """

    function: ClassVar[Callable[..., Outputs]]
    title: ClassVar[str]
    output_names: ClassVar[Sequence[str]]
    preset: ClassVar[dict[str, Any]]
    _parameters: ClassVar[Sequence[str]]

    def __init_subclass__(
        cls, function: Callable[..., Outputs], title: str, outputs: str, per_subject: bool = False, **preset: Any
    ) -> None:
        cls.function, cls.title, cls.preset = staticmethod(function), title, preset
        cls.output_names = outputs.split()
        cls.__doc__ = cls.__doc__ or function.__doc__
        inputs = {name: trait for name, trait in input_traits(function).items() if name not in preset}
        cls._parameters = tuple(inputs)
        if per_subject:
            inputs["skip_failed"] = traits.Bool(nohash=True, desc="carry on without this subject if it fails")
            inputs["give_up"] = traits.Str(nohash=True, desc="set by a runner that lost the job: why to skip it")
        found = {name: trait_for(name) for name in (*cls.output_names, "warnings", "out_files")}
        for attribute, base, fields in ("input_spec", StageInputs, inputs), ("output_spec", TraitedSpec, found):
            # The names let pickle find the classes.
            names = {"__module__": cls.__module__, "__qualname__": f"{cls.__name__}.{attribute}"}
            setattr(cls, attribute, type(attribute, (base,), fields | names))

    def _run_interface(self, runtime: Any) -> Any:
        given, folder = self.inputs.get_traitsfree(), Path(runtime.cwd)
        arguments = {name: given[name] for name in self._parameters if given.get(name) is not None} | self.preset
        failure = next((file for name, file in arguments.items() if name.endswith("_file") and is_failure(file)), None)
        skipped, results = False, {}
        with recording_writes() as written, warnings.catch_warnings(), use_threads(given["num_threads"]):
            warnings.simplefilter("ignore", InputWarning)  # they are outputs, and the runner shows them
            with input_warnings() as said:
                try:
                    if given.get("give_up"):
                        raise InputError(given["give_up"])
                    if not failure:
                        results = self.function(Path(given.get("out_dir", folder)), **arguments)
                except Exception as error:
                    if not given.get("skip_failed") or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                        raise
                    reason = str(error) if isinstance(error, InputError) else repr(error)
                    failure, skipped = save_failure(folder, self.title, reason), True
        if failure:
            results = dict.fromkeys(self.output_names, failure)
        self._results = {name: results[name] for name in self.output_names if name in results}
        published = [*written, *(value for value in results.values() if isinstance(value, Path))]
        self._results |= {"warnings": said, "out_files": list(dict.fromkeys(map(str, published)))}
        stamps = {str(path): stamp(path) for path in published if not is_token(path)}
        write_json(folder / RECEIPT, {"files": stamps, "warnings": said, "skipped": skipped})
        return runtime


def read_receipt(folder: str | Path) -> dict[str, Any] | None:
    try:
        return json.loads((Path(folder) / RECEIPT).read_bytes())
    except (OSError, ValueError):
        return None


def still_valid(folder: str | Path) -> bool:
    """Whether a finished stage's files are as it left them. A skipped subject is always tried again."""
    receipt = read_receipt(folder)
    return bool(receipt and not receipt["skipped"] and all(stamp(f) == was for f, was in receipt["files"].items()))


class StageNode(Node):
    """A node that keeps its sidecars, and runs again if one of its files was deleted or changed.

    ``subject`` and ``stage`` name it in messages; ``minutes`` is the time to ask a cluster for.
    """

    def __init__(
        self, interface: Stage, name: str, subject: str = "", stage: str = "", minutes: float = 60, **options: Any
    ) -> None:
        super().__init__(interface, name, **options)
        self.subject, self.stage, self.minutes = subject, stage or interface.title, minutes
        self.config = {"execution": {"remove_unnecessary_outputs": "false"}}

    @property
    def needed_outputs(self) -> list[str]:
        return []

    @needed_outputs.setter
    def needed_outputs(self, names: Any) -> None:
        """All outputs are kept, so who uses them must not change the node's hash."""

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        cached, updated = super().is_cached(rm_outdated)
        return cached, updated and still_valid(self.output_dir())
