"""The steps that wait for SLURM, and how they are bundled into the tasks of job arrays."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dwireg_workflows.execution.graphs import waves
from dwireg_workflows.execution.jobs import Failure
from dwireg_workflows.execution.slurm.sbatch_options import Request

_LONGEST_BUNDLE_SECONDS = 900
"""Bundles grow up to this, so that a whole wave fits into the jobs that are allowed."""
_TIME_MARGIN = 3


@dataclass(frozen=True, eq=False)
class Step:
    """One attempt at a node. ``earlier`` is how the attempt before it ended.

    If it is being tried in its ``partitions`` one by one, the first is the current one. An ``exact`` step was turned
    down in an array that asked for more than its own request, so its next array must ask for just that.
    """

    node: Any
    request: Request
    attempt: int = 1
    earlier: Failure | None = None
    partitions: tuple[str, ...] = ()
    exact: bool = False

    @classmethod
    def first(cls, node: Any) -> "Step":
        return cls(node, Request(node.n_procs, node.mem_gb, getattr(node, "minutes", 60)))

    def may_join(self, largest: "Step") -> bool:
        """Whether it may share an array, and so a request, with a step that needs at least as much memory."""
        if (self.attempt, self.partitions, self.exact) != (largest.attempt, largest.partitions, largest.exact):
            return False
        ours, theirs = self.request, largest.request
        return ours == theirs or (
            not self.exact and ours.cores == theirs.cores and 2 * ours.memory_gb > theirs.memory_gb
        )


@dataclass(frozen=True)
class Array:
    """A task for each bundle, all with one request."""

    bundles: Sequence[Sequence[Step]]

    @property
    def steps(self) -> list[Step]:
        return [step for bundle in self.bundles for step in bundle]

    @property
    def request(self) -> Request:
        first, requests = self.bundles[0], [step.request for step in self.steps]
        minutes = max(each.minutes for each in requests)
        if len(first) > 1 and not first[0].exact:
            minutes = max(minutes, _TIME_MARGIN * len(first) * max(map(_seconds, self.steps)) / 60)
        return Request(requests[0].cores, max(each.memory_gb for each in requests), minutes)


class Backlog:
    """A wave's steps are held until all of it is ready, so that it takes one array and not a trickle of them.

    Nodes without a ``cost``, such as other packages', may take hours. They get a task each, and
    neither hold others nor are held.
    """

    def __init__(self, graph: Any, bundle_seconds: float) -> None:
        self._bundle_seconds = bundle_seconds
        self._wave = waves(graph)
        self._leads_to: dict[Any, int] = {}  # a bit for each wave
        for node in reversed(self._wave):
            self._leads_to[node] = 0
            for later in graph.successors(node):
                self._leads_to[node] |= self._leads_to[later] | _is_short(later) << self._wave[later]
        self._waiting: dict[int, dict[Any, Step]] = defaultdict(dict)

    def add(self, step: Step) -> None:
        self._waiting[self._wave[step.node]][step.node] = step

    def remove(self, array: Array) -> None:
        for step in array.steps:
            del self._waiting[self._wave[step.node]][step.node]

    def next_array(self, submitted: Iterable[Step], room: int, least: int) -> Array | None:
        """At most ``room`` tasks. Steps that could use more wait until there is room for ``least``."""
        waiting = {wave: list(steps.values()) for wave, steps in self._waiting.items() if steps}
        held = 0
        for steps in submitted, *waiting.values():
            for step in steps:
                held |= self._leads_to[step.node] * _is_short(step.node)
        for wave in sorted(waiting, key=lambda wave: len(waiting[wave])):  # a lone step is what many wait for
            if room > 0 and not held >> wave & 1 and (array := self._bundled(waiting[wave], room, least)):
                return array
        return None

    def _bundled(self, wave: list[Step], room: int, least: int) -> Array | None:
        largest = max(wave, key=lambda step: step.request.memory_gb)
        steps = [step for step in wave if step.may_join(largest)]
        seconds = sum(map(_seconds, steps)) / len(steps)
        fewest = max(1, math.ceil(self._bundle_seconds / seconds))
        most = max(fewest, int(_LONGEST_BUNDLE_SECONDS / seconds)) if self._bundle_seconds else 1
        tasks = math.ceil(len(steps) / fewest)
        if room < min(tasks, least):
            return None
        size = min(most, math.ceil(len(steps) / min(tasks, room)))
        return Array([steps[start : start + size] for start in range(0, len(steps), size)][:room])


def _is_short(node: Any) -> bool:
    return getattr(node, "cost", None) is not None


def _seconds(step: Step) -> float:
    return step.node.cost.seconds if _is_short(step.node) else math.inf
