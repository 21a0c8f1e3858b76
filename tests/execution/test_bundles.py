"""How steps are bundled, and who is blamed when a bundle dies."""

import pytest

from dwireg_workflows.execution.graphs import expanded_graph
from dwireg_workflows.execution.jobs import Failure
from dwireg_workflows.execution.slurm import tasks
from dwireg_workflows.execution.slurm.backlog import Backlog, Step
from dwireg_workflows.execution.slurm.commands import JobId
from dwireg_workflows.execution.slurm.sbatch_options import Request, SbatchOptions
from dwireg_workflows.stages.cost import Cost
from dwireg_workflows.workflows import init_template_wf


@pytest.fixture(scope="module")
def graph():
    """Each subject's export follows its own registration, with no list between them."""
    return expanded_graph(init_template_wf(12, existing_template=True, transforms_only=True))


def steps(graph, name, seconds=1):
    nodes = sorted((node for node in graph if node.name.startswith(f"{name}_sub")), key=lambda node: node.name)
    for node in nodes:
        node.cost = Cost(seconds, 1, 0)
    return [Step.first(node) for node in nodes]


@pytest.mark.parametrize(
    ("seconds", "room", "sizes"),
    [(1, 200, [12]), (20, 200, [3] * 4), (100, 200, [1] * 12), (100, 3, [4] * 3), (400, 3, [2] * 3), (5000, 2, [1, 1])],
)
def test_bundles_last_a_minute_and_grow_to_fit_the_room_up_to_a_quarter_of_an_hour(graph, seconds, room, sizes):
    backlog = Backlog(graph, 60)
    for step in steps(graph, "register", seconds):
        backlog.add(step)
    array = backlog.next_array([], room, 1)
    assert list(map(len, array.bundles)) == sizes
    assert sizes[0] == 1 or array.request.minutes * 60 >= 3 * sizes[0] * seconds


def test_a_wave_waits_for_its_stragglers_and_for_room_but_for_nothing_else(graph):
    backlog, registrations, exports = Backlog(graph, 60), steps(graph, "register"), steps(graph, "export", 100)
    for step in exports[2:]:
        backlog.add(step)
    assert backlog.next_array(registrations[:1], 200, 50) is None
    assert backlog.next_array([], 9, 50) is None
    assert len(backlog.next_array(exports[:2], 10, 50).steps) == 10


DONE, SHORT_OF_MEMORY = {}, Failure("MemoryError", lost=True)


@pytest.mark.parametrize(
    ("state", "journal", "expected"),
    [
        ("CANCELLED", [DONE], [None, (2, 1, 10), (1, 1, 10)]),
        ("CANCELLED", None, [(2, 1, 10)] * 3),
        ("OUT_OF_MEMORY", [DONE], [None, (2, 3, 10), (1, 1, 10)]),
        ("FAILED", [DONE, SHORT_OF_MEMORY, DONE], [None, (2, 3, 10), None]),
        ("TIMEOUT", [DONE], [None, (1, 1, 10), (1, 1, 10)]),
        ("TIMEOUT", [], [(2, 1, 60), (1, 1, 10), (1, 1, 10)]),
    ],
)
def test_only_the_step_that_a_task_died_in_pays(graph, tmp_path, monkeypatch, state, journal, expected):
    """Each step is done, or goes again with this attempt, memory and time."""
    monkeypatch.setattr(tasks, "read_outcomes", lambda file: journal)
    bundle = [Step(step.node, Request(1, 1, 10)) for step in steps(graph, "export")[:3]]
    task = tasks.Task(JobId("1_0"), bundle, Request(1, 1.5, 20), tmp_path / "job.pkl", state)
    verdicts = tasks.Inquest(SbatchOptions({}, ""), 2, 1).verdicts(task, 0)
    assert [new and (new.attempt, new.request.memory_gb, new.request.minutes) for _, new in verdicts] == expected
