"""A work folder's name is never taken for a pattern."""

import pytest
from nipype import Function, MapNode, Workflow

from dwireg_workflows.execution.local import LocalPlugin
from tests.support import register


def stamps(folder, pattern):
    return {path: path.stat().st_mtime_ns for path in folder.rglob(pattern)}


def double(number):
    return 2 * number


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?"])
@pytest.mark.parametrize("plugin", ["ours", "Linear"])
def test_any_node_resumes_and_spares_the_folder_that_the_name_would_match(tmp_path, name, plugin):
    def run(folder, numbers):
        workflow = Workflow("flow", str(tmp_path / folder))
        workflow.add_nodes([node := MapNode(Function(["number"], function=double), "number", "each")])
        node.inputs.number = numbers
        (node,) = workflow.run(LocalPlugin() if plugin == "ours" else plugin)
        assert node.result.outputs.out == [2 * number for number in numbers]
        return stamps(tmp_path / folder, "_0x*.json")

    neighbour = run("run1", [1, 2, 3])
    first = run(name, [4])
    assert len(first) == 2 and run(name, [4]) == first
    assert len(run(name, [5])) == 2
    assert stamps(tmp_path / "run1", "_0x*.json") == neighbour


@pytest.mark.external
@pytest.mark.parametrize("engine", ["local", "pydra"])
def test_a_registration_resumes(cohort, tmp_path, engine):
    work = tmp_path / "run [1]*?"
    words = "--method", "rigid", "--transforms-only", "-w", work, "--engine", engine
    register(cohort.scans[:2], tmp_path / "out", *words)
    first = stamps(tmp_path, "*.npz")
    register(cohort.scans[:2], tmp_path / "out", *words)
    assert first and stamps(tmp_path, "*.npz") == first
