import contextlib
import os
import resource
import signal
import socket
import subprocess
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from nipype import Function, MapNode, Node, Workflow
from nipype.interfaces.base import File, traits

from dwireg_workflows._compute.threads import current_team
from dwireg_workflows.errors import WorkflowError
from dwireg_workflows.execution import workers
from dwireg_workflows.execution.local import LocalPlugin
from dwireg_workflows.interfaces.base import Stage
from dwireg_workflows.interfaces.nodes import StageNode
from dwireg_workflows.interfaces.specs import StageInputSpec, StageOutputSpec
from dwireg_workflows.io.writing import write_text
from tests.support import COMMAND, QUICK, dwireg, finished_nodes, redone, subject_fields, template_words


def started(words, work, node):
    """A run in the background, once a node of it has finished."""
    process = subprocess.Popen(
        [*COMMAND, *map(str, words)], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    )
    while node not in finished_nodes(work):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process


@pytest.mark.external
def test_a_killed_driver_resumes_to_the_same_result(cohort, template, tmp_path):
    words, work = template_words(cohort, tmp_path, "--transforms-only"), tmp_path / ".work"
    driver = started(words, work, "round3_wf.align_sub_01")
    driver.send_signal(signal.SIGSTOP)
    assert "in use by another run" in dwireg(*words, status=2)
    driver.kill()
    driver.communicate(timeout=30)  # returns only when the workers, which share its pipe, are gone too
    before = finished_nodes(work)
    assert "build_wf.template" not in before
    dwireg(*words)
    assert not redone(before, finished_nodes(work)) & before.keys()
    np.testing.assert_allclose(subject_fields(tmp_path), subject_fields(template), atol=1e-4)

    kept = {path.parent for path in work.rglob("round-*.npz")}
    assert {path.parent.name for path in kept} == {"round4_wf"}
    assert {path.name for path in kept} == {"average", "align_sub_01", "align_sub_02", "align_sub_03"}
    assert "up to date" in dwireg(*words)
    changed = tmp_path / "changed.toml"
    changed.write_text(QUICK.read_text().replace("spacing_mm = 16", "spacing_mm = 17"))
    assert "Recomputing dropped" in dwireg(*words, "--config", changed)
    assert 0.01 < np.abs(subject_fields(tmp_path) - subject_fields(template)).mean() < 0.5


@pytest.mark.external
def test_a_full_disk_is_a_clean_failure_and_the_run_resumes(cohort, template, tmp_path):
    def cap_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000,) * 2)

    words = template_words(cohort, tmp_path, "--transforms-only")
    assert "File too large" in dwireg(*words, status=1, preexec_fn=cap_file_size)
    assert not list(tmp_path.rglob(".part-*"))
    dwireg(*words)
    np.testing.assert_allclose(subject_fields(tmp_path), subject_fields(template), atol=1e-4)


def children(process):
    return list(map(int, subprocess.run(["pgrep", "-P", str(process)], capture_output=True).stdout.split()))


@pytest.mark.external
@pytest.mark.parametrize("with_nursery", [False, True])
def test_a_killed_worker_is_an_error_that_names_the_subject(cohort, tmp_path, with_nursery):
    driver = started(template_words(cohort, tmp_path, "--nprocs", 2), tmp_path / ".work", "round1_wf.align_sub_01")
    while driver.poll() is None:
        for nursery in children(driver.pid):
            for victim in [nursery] * with_nursery + children(nursery):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(victim, signal.SIGKILL)
    said = driver.communicate()[1]
    assert driver.returncode == 1 and "Traceback" not in said
    assert ("was killed" if with_nursery else "killed by SIGKILL") in said
    assert "sub-0" in said.split("error:")[1] or "average" in said.split("error:")[1]


@pytest.mark.external
def test_rounds_end_once_the_template_is_stable(cohort, tmp_path):
    (tmp_path / "loose.toml").write_text(
        QUICK.read_text().replace("rounds = 2\n\n", "rounds = 6\ntolerance_mm = 5\n\n")
    )
    dwireg(*template_words(cohort, tmp_path, "--transforms-only", "--config", tmp_path / "loose.toml"))
    assert {path.parents[1].name for path in tmp_path.rglob("round-*.npz")} == {"round5_wf"}


def span():
    import time

    start = time.monotonic()
    time.sleep(0.1)
    return start, time.monotonic()


@pytest.mark.parametrize(
    ("budget", "most"),
    [({"n_procs": 3}, 3), ({"n_procs": 4, "omp_nthreads": 2}, 2), ({"n_procs": 4, "memory_gb": 1.5}, 1)],
)
def test_budgets_are_never_exceeded(tmp_path, budget, most):
    workflow = Workflow("spans", str(tmp_path))
    workflow.add_nodes([Node(Function(function=span), f"node{n}", mem_gb=1) for n in range(6)])
    spans = [node.result.outputs.out for node in workflow.run(LocalPlugin({"memory_gb": 99} | budget))]
    assert max(sum(start <= moment < end for start, end in spans) for moment, _ in spans) <= most


def test_the_memory_budget_is_the_allocation_s(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2048")
    workflow = Workflow("spans", str(tmp_path))
    workflow.add_nodes([Node(Function(function=span), f"node{n}", mem_gb=1) for n in range(3)])
    events = []
    workflow.run(LocalPlugin({"n_procs": 3, "status_callback": lambda _, status: events.append(status)}))
    assert events == ["start", "end"] * 3


def family():
    import os

    return os.getppid(), os.getpid()


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_workers_start_as_on_any_system_and_beyond_one_nursery_s_stock(tmp_path, monkeypatch, start_method):
    monkeypatch.setattr(socket.socket, "sendmsg", None)  # the only way to send a descriptor to a running process
    monkeypatch.setattr(workers, "_START_METHOD", start_method)
    monkeypatch.setattr(workers, "_MOST_PIPES", 2)
    workflow = Workflow("families", str(tmp_path))
    workflow.add_nodes([Node(Function(function=family), f"node{n}") for n in range(3)])
    nurseries, processes = zip(*(n.result.outputs.out for n in workflow.run(LocalPlugin({"n_procs": 3}))), strict=True)
    assert len(set(nurseries)) == 2 and len(set(processes)) == 3
    for process in {*nurseries, *processes}:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


def write_round(number):
    from pathlib import Path

    path = Path(f"round-{number:016x}.npz").absolute()
    path.touch()
    return str(path)


def count(files):
    return len(files)


def test_dropping_intermediates_leaves_other_packages_nodes_and_files_alone(tmp_path):
    each = MapNode(Function(["number"], function=write_round), "number", "each")
    each.inputs.number = [1, 2]
    workflow = Workflow("foreign", str(tmp_path))
    workflow.connect(each, "out", Node(Function(["files"], function=count), "count"), "files")
    nodes = {node.name: node for node in workflow.run(LocalPlugin({"drop_intermediates": True}))}
    assert nodes["count"].result.outputs.out == 2 == len(list(tmp_path.rglob("round-*.npz")))


def report_threads(out_dir: Path, awaited: int, begun: str) -> dict:
    """Its threads at the start, and once they are as many as awaited. It ends only after the other has begun."""
    first, deadline = current_team().size, time.monotonic() + 30
    Path(begun, str(awaited)).touch()
    while (len(os.listdir(begun)) < 2 or current_team().size < awaited) and time.monotonic() < deadline:  # noqa: PTH208
        time.sleep(0.01)
    return {"threads": [first, current_team().size], "note_file": write_text(out_dir / "note.txt", "kept")}


class ReportThreadsInputSpec(StageInputSpec):
    awaited, begun = traits.Int(), traits.Str()


class ReportThreadsOutputSpec(StageOutputSpec):
    threads, note_file = traits.List(), File()


class ReportThreads(Stage):
    input_spec, output_spec = ReportThreadsInputSpec, ReportThreadsOutputSpec
    function, title = report_threads, "report threads"


def test_a_stage_takes_up_the_cores_that_fall_idle_and_nipype_records_it(tmp_path):
    (tmp_path / "begun").mkdir()
    workflow = Workflow("lending", str(tmp_path))
    workflow.add_nodes([StageNode(ReportThreads(awaited=n, begun=str(tmp_path / "begun")), f"n{n}") for n in (1, 4)])
    results = {node.name: node.result for node in workflow.run(LocalPlugin({"n_procs": 4}))}
    assert results["n1"].outputs.threads == [2, 2] and results["n4"].outputs.threads == [2, 4]
    assert Path(results["n4"].outputs.note_file).read_text() == "kept"
    written = Path(results["n4"].outputs.note_file).stat().st_mtime
    assert datetime.fromisoformat(results["n4"].runtime.startTime).timestamp() < written + 0.01
    before = finished_nodes(tmp_path)
    workflow.run("Linear")  # Nipype's own plugin finds both done
    assert len(before) == 2 and not redone(before, finished_nodes(tmp_path))


def vanish():
    import os

    os._exit(0)


def test_a_worker_that_exits_without_outputs_is_an_error(tmp_path):
    workflow = Workflow("quits", str(tmp_path))
    workflow.add_nodes([Node(Function(function=vanish), "quitter")])
    with pytest.raises(WorkflowError, match=r"quitter.*no result"):
        workflow.run(LocalPlugin())


@pytest.mark.external
def test_kernels_cope_with_racing_jobs_a_damaged_cache_and_none_at_all(tmp_path):
    script = "import numpy; from dwireg_workflows.core.registration.costs.regularisers import roughness\n"
    script += "print(roughness(numpy.arange(24.0).reshape(2, 2, 2, 3))[0])"

    def results(count, **environment):
        jobs = [
            subprocess.Popen([COMMAND[0], "-c", script], env=os.environ | environment, stdout=subprocess.PIPE)
            for _ in range(count)
        ]
        return {round(float(job.communicate()[0])) for job in jobs}

    assert results(3, DWIREG_CACHE_DIR=str(tmp_path)) == {504}
    (stored,) = Path(tmp_path, "dwireg-kernels").iterdir()
    stored.write_bytes(stored.read_bytes()[:100])
    assert results(1, DWIREG_CACHE_DIR=str(tmp_path)) == {504} and stored.stat().st_size > 100
    nowhere = dict.fromkeys(("DWIREG_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(stored))
    assert results(1, TMPDIR=str(tmp_path), **nowhere) == {504}
