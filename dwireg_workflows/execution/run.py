"""Running one of our workflows with the chosen engine."""

import contextlib
import errno
import fcntl
import logging
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from dwireg_workflows._compute.cores import available_cores
from dwireg_workflows.errors import InputError
from dwireg_workflows.execution.forecast import Forecast
from dwireg_workflows.execution.graphs import expanded_graph
from dwireg_workflows.execution.jobs import quieten_nipype
from dwireg_workflows.execution.local import LocalPlugin
from dwireg_workflows.execution.progress import ProgressDisplay
from dwireg_workflows.execution.settings import ExecutionSettings
from dwireg_workflows.execution.slurm import SlurmPlugin
from dwireg_workflows.execution.workers import Nursery
from dwireg_workflows.io.files import PathLike
from dwireg_workflows.stages.calls import read_receipt


def run_workflow(
    workflow: Workflow,
    work_dir: PathLike,
    settings: ExecutionSettings | None = None,
    nursery: Nursery | None = None,
    out_dir: PathLike | None = None,
) -> set[Path]:
    """Run or resume a workflow, and return the files that belong to it. It warns first if the disk looks too small.

    Raises ``InputError`` for what the user can mend, and ``WorkflowError`` otherwise.
    """
    settings, folder = settings or ExecutionSettings(), Path(work_dir).absolute()
    results = Path(out_dir or folder).absolute()
    workflow.base_dir = str(folder)
    quieten_nipype()
    with _exclusive(folder):
        if settings.engine == "pydra":
            if not (folder / "pydra").exists():  # its cache does not say which nodes are finished
                Forecast(expanded_graph(workflow), settings, results, folder).warn_if_disk_is_short()
            return _run_with_pydra(workflow, folder, settings)
        display = ProgressDisplay()

        def begin(graph: Any) -> None:
            Forecast(graph, settings, results, folder).warn_if_disk_is_short()
            display.expect(graph)

        options: dict[str, Any] = settings.model_dump() | {"status_callback": display, "graph_callback": begin}
        options |= {"n_procs": settings.nprocs, "memory_gb": settings.mem_gb}
        options["drop_intermediates"] = settings.drop_intermediates is not False
        with contextlib.closing(display):
            graph = workflow.run(SlurmPlugin(options) if settings.engine == "slurm" else LocalPlugin(options, nursery))
        if not display.computed:
            logging.getLogger("dwireg.run").info("Everything was up to date.")
    return {Path(file) for node in graph for file in (read_receipt(node.output_dir()) or {}).get("files", ())}


def _run_with_pydra(workflow: Workflow, folder: Path, settings: ExecutionSettings) -> set[Path]:
    try:
        from dwireg_workflows.execution.pydra_workflows import run_with_pydra
    except ImportError as error:
        raise InputError(
            f"--engine pydra needs Pydra 1.0 ({error}). Install this package with its extra: .[pydra]"
        ) from None
    if settings.drop_intermediates:
        raise InputError("Pydra keeps every task's files. Leave out --drop-intermediates, or use another engine.")
    processes = max(1, (settings.nprocs or available_cores()) // (settings.omp_nthreads or 1))
    return run_with_pydra(workflow, folder / "pydra", processes)


@contextlib.contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    """A POSIX lock: it works over NFS, ends with its process however that dies, and is not inherited by workers."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a+") as lock:
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                lock.seek(0)
                raise InputError(
                    f"{folder}: this work folder is in use by another run ({lock.read().strip()}). "
                    "Wait for it to end, or choose another with --work-dir."
                ) from None
            logging.getLogger("dwireg.run").warning(
                "%s: cannot be locked. Make sure that no other run uses it.", folder
            )
        lock.truncate(0)
        lock.write(f"process {os.getpid()} on {socket.gethostname()}\n")
        lock.flush()
        yield
