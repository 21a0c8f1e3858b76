"""How often a study calls sbatch:  python sbatch_calls.py [SUBJECTS...]

The real plugin submits the real graph, with every per-scan option and then with none. SLURM and the stages are
stand-ins: no image is read, and each task waits and runs for a random number of polls, so that tasks end out of step.
"""

import random
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import nibabel
import numpy as np
from timing import print_table

from dwireg_workflows.execution import batch, scheduler
from dwireg_workflows.execution.graphs import expanded_graph
from dwireg_workflows.execution.jobs import quieten_nipype
from dwireg_workflows.execution.settings import ExecutionSettings
from dwireg_workflows.execution.slurm import plugin
from dwireg_workflows.execution.slurm.commands import JobId, Status
from dwireg_workflows.execution.slurm.tasks import Inquest
from dwireg_workflows.workflows import ImageSize, init_template_wf

SIZES = {"2 mm": ImageSize(), "HCP": ImageSize(145 * 174 * 145, 288)}


class StandInSlurm:
    def __init__(self) -> None:
        self.calls = self.tasks = self.most_in_flight = 0
        self._polls_left: dict[JobId, int] = {}
        self._random = random.Random(0)

    def submit(self, options: Sequence[str], script: str, label: str, tasks: int) -> list[JobId]:
        self.calls, self.tasks = self.calls + 1, self.tasks + tasks
        jobs = [JobId(f"{self.calls}_{index}") for index in range(tasks)]
        self._polls_left |= {job: self._random.randint(1, 30) for job in jobs}
        self.most_in_flight = max(self.most_in_flight, len(self._polls_left))
        return jobs

    def statuses(self, jobs: Iterable[JobId]) -> dict[JobId, Status]:
        self._polls_left = {job: left - 1 for job, left in self._polls_left.items() if left > 1}
        return {job: Status("RUNNING" if job in self._polls_left else "COMPLETED") for job in jobs}

    def any_alive(self) -> bool:
        return False

    def cancel_all(self) -> None: ...


def check_without_inputs(self: Any, node: Any) -> None:
    self._end(node, None) if node.run_without_submitting else self._ready.append(node)


def submitted(graph: Any, folder: str) -> StandInSlurm:
    slurm = StandInSlurm()
    next(iter(graph)).base_dir = folder
    with (
        patch.object(plugin, "Slurm", lambda *_: slurm),
        patch.object(plugin, "time", SimpleNamespace(sleep=lambda _: None, monotonic=lambda: 1.0)),
        patch.object(batch, "write_bundle", lambda *_: None),
        patch.object(Inquest, "verdicts", lambda _, task, waited: [(step, None) for step in task.steps]),
        patch.object(scheduler._Pass, "_check", check_without_inputs),
    ):
        plugin.SlurmPlugin(ExecutionSettings().model_dump() | {"drop_intermediates": False}).run(graph, {})
    return slurm


def results(counts: list[int], folder: str) -> Iterator[dict[str, Any]]:
    image = Path(folder, "standard.nii.gz")
    nibabel.Nifti1Image(np.arange(91 * 109 * 91, dtype=np.int32).reshape(91, 109, 91) % 9, np.eye(4)).to_filename(image)
    everything = {
        "template": {"fixels": True, "longitudinal": True},
        "standard": {"image": str(image), "kind": "fa"},
        "atlas": {"labels": str(image)},
    }
    cases = ("2 mm", "all", everything), ("2 mm", "none", {}), ("HCP", "all", everything)
    for count in counts:
        labels = [f"sub-{n // 2}_ses-{n % 2}" for n in range(count)]
        for size, options, settings in cases:
            graph = expanded_graph(init_template_wf(labels, settings=settings, sizes=[SIZES[size]] * count))
            slurm = submitted(graph, folder)
            yield {
                "scans": count,
                "size": size,
                "options": options,
                "steps": sum(not node.run_without_submitting for node in graph),
                "sbatch calls": slurm.calls,
                "tasks": slurm.tasks,
                "most in flight": slurm.most_in_flight,
            }


if __name__ == "__main__":
    quieten_nipype()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(results([int(word) for word in sys.argv[1:]] or [1000], scratch))
