"""One task of a job array, and what its end means for each of its steps."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dwireg_workflows.execution import shared_files
from dwireg_workflows.execution.batch import read_outcomes
from dwireg_workflows.execution.jobs import Failure, describe
from dwireg_workflows.execution.slurm.backlog import Step
from dwireg_workflows.execution.slurm.commands import JobId
from dwireg_workflows.execution.slurm.sbatch_options import Request, SbatchOptions

log = logging.getLogger("dwireg.run")
_OUT_OF_MEMORY = re.compile(r"oom[-_ ]kill|out of memory|exceeded.*memory|MemoryError", re.IGNORECASE)

Verdict = Step | Failure | None
"""The step to submit next, or how its node ends."""


@dataclass
class Task:
    """``state`` is the last that SLURM showed."""

    job: JobId
    steps: Sequence[Step]
    request: Request
    file: Path
    state: str = "PENDING"
    stuck_at: float | None = None
    ended_at: float | None = None

    @property
    def log_file(self) -> Path:
        return self.file.with_suffix(".log")

    def last_words(self) -> str:
        return self.log_file.read_text(errors="replace")[-4000:] if self.log_file.exists() else ""


@dataclass(frozen=True)
class Inquest:
    """Only the step that a task died in loses an attempt. Those before it are kept, and those after it go again."""

    options: SbatchOptions
    retries: int
    poll_seconds: float

    def verdicts(self, task: Task, waited: float) -> list[tuple[Step, Verdict]] | None:
        """For a task that ended ``waited`` seconds ago. None while its files may still be on their way."""
        journal = read_outcomes(task.file)
        outcomes = journal or []
        if len(outcomes) < len(task.steps) and waited < self._journal_delay(task):
            return None
        manifests = (each for each in outcomes if not isinstance(each, Failure))
        if waited < shared_files.DELAY_SECONDS and any(map(shared_files.unseen, manifests)):
            return None
        ended = [each if isinstance(each, Failure) else _missing(each) for each in outcomes]
        return list(zip(task.steps, self._judge(task, ended, began=journal is not None), strict=True))

    def _judge(self, task: Task, ended: list[Failure | None], began: bool) -> Iterator[Verdict]:
        rest = task.steps[len(ended) :]
        for step, failure in zip(task.steps, ended, strict=False):
            state = "FAILED" if rest else task.state  # a later step's end is not this one's
            yield self._failed(task, step, state, failure) if failure and not failure.bad_input else failure
        # A step that had only the time that its neighbours left is not too slow.
        died_in = 0 if task.state == "TIMEOUT" and ended else 1
        blamed = died_in if began else len(rest)
        for step in rest[:blamed]:
            lost = Failure("the job ended without its outputs", task.last_words(), lost=True)
            yield self._failed(task, step, task.state, lost)
        yield from rest[blamed:]

    def _journal_delay(self, task: Task) -> float:
        """How long the journal's end is awaited. A job that SLURM killed wrote none, and one that failed may have."""
        if task.state == "COMPLETED":
            return shared_files.DELAY_SECONDS
        if task.state in ("FAILED", "UNKNOWN") and not _OUT_OF_MEMORY.search(task.last_words()):
            return min(shared_files.DELAY_SECONDS, 30 * self.poll_seconds)
        return 0

    def _failed(self, task: Task, step: Step, state: str, failure: Failure) -> Step | Failure:
        """Try a lost step again, with more of what it ran out of, unless the user has fixed that amount."""
        had, request, cause, fixed = task.request, step.request, failure.cause, ""
        if state == "OUT_OF_MEMORY" or _OUT_OF_MEMORY.search(failure.cause + failure.details):
            fixed, request = self.options.memory, replace(request, memory_gb=2 * had.memory_gb)
            cause = f"ran out of memory at {fixed or f'{had.memory_gb:.1f} GB'}"
            cause += "; raise that, or leave it out" if fixed else "; --mem in --slurm-args sets more"
        elif state == "TIMEOUT":
            fixed, request = self.options.time, replace(request, minutes=3 * had.minutes)
            cause = f"ran out of time at {fixed or f'{had.minutes:.0f} min'}"
            cause += "; raise that, or leave it out" if fixed else "; --time in --slurm-args sets more"
        elif state in ("FAILED", "UNKNOWN") and step.attempt == self.retries:  # a kill for memory may leave no trace
            request = replace(request, memory_gb=2 * had.memory_gb)
        where = f"SLURM job {task.job} ended as {task.state} on attempt {step.attempt}; its log is {task.log_file}"
        explained = Failure(f"{cause}. {where}", lost=failure.lost)
        if fixed or not failure.lost or step.attempt > self.retries:
            return explained
        asked = self.options.describe(request)
        log.info("%s: its job was lost (%s); submitting it again with %s.", describe(step.node), task.state, asked)
        return Step(step.node, request, step.attempt + 1, explained)


def _missing(manifest: shared_files.Manifest) -> Failure | None:
    if late := shared_files.unseen(manifest, by_time=False):  # some file systems never agree on times
        cause = f"{late[0]} did not arrive on this machine; the work and output folders must be shared with the nodes"
        return Failure(cause, lost=True)
    return None
