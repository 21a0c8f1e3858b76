"""Running a workflow on this machine's cores."""

import ctypes
import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

from nipype.pipeline.plugins.base import PluginBase
from nipype.utils.profiler import get_system_total_memory_gb

from dwireg_workflows.core.compute import available_cores
from dwireg_workflows.execution.jobs import Failure, quieten_nipype, run_node
from dwireg_workflows.execution.scheduler import Scheduler


@dataclass
class _Worker:
    process: Any
    pipe: Connection
    node: Any = None
    threads: int = 0


class LocalPlugin(Scheduler, PluginBase):
    """Worker processes within a budget of cores (``n_procs``) and memory (``memory_gb``).

    Unless ``omp_nthreads`` fixes it, a node gets the cores that no other waiting node could use.
    """

    def __init__(self, plugin_args: dict[str, Any] | None = None) -> None:
        super().__init__(plugin_args)
        self._cores = self.plugin_args.get("n_procs") or available_cores()
        self._memory_gb = self.plugin_args.get("memory_gb") or 0.9 * get_system_total_memory_gb()
        self._fixed_threads = min(self.plugin_args.get("omp_nthreads") or 0, self._cores)
        self._idle: list[_Worker] = []
        self._busy: list[_Worker] = []

    def _has_room(self, node: Any) -> bool:
        cores = sum(worker.threads for worker in self._busy) + (self._fixed_threads or 1)
        memory = sum(worker.node.mem_gb for worker in self._busy) + node.mem_gb
        return not self._busy or (cores <= self._cores and memory <= self._memory_gb)

    def _start(self, node: Any, waiting: int) -> None:
        free_cores = self._cores - sum(worker.threads for worker in self._busy)
        free_memory = self._memory_gb - sum(worker.node.mem_gb for worker in self._busy)
        sharers = max(1, min(waiting, int(free_memory / node.mem_gb)))
        node.n_procs = self._fixed_threads or max(1, free_cores // sharers)
        self._idle = [worker for worker in self._idle if worker.process.is_alive()]
        # The worker that finished last has the most kernels loaded.
        worker = self._idle.pop() if self._idle else _new_worker()
        worker.node, worker.threads = node, node.n_procs
        self._busy.append(worker)
        worker.pipe.send(node)

    def _collect(self) -> list[tuple[Any, Failure | None]]:
        wait([each for worker in self._busy for each in (worker.pipe, worker.process.sentinel)])
        ended: list[tuple[Any, Failure | None]] = []
        for worker in [worker for worker in self._busy if worker.pipe.poll() or not worker.process.is_alive()]:
            try:
                message = worker.pipe.recv() if worker.pipe.poll() else _death(worker)
            except (EOFError, OSError):
                message = _death(worker)
            if isinstance(message, logging.LogRecord):
                logging.getLogger(message.name).handle(message)
                continue
            self._busy.remove(worker)
            self._idle.append(worker)
            ended.append((worker.node, message))
        return ended

    def _abandon(self) -> None:
        for worker in self._idle + self._busy:
            worker.process.kill()
        for worker in self._idle + self._busy:
            worker.process.join()
        self._idle, self._busy = [], []


def keep_freed_memory() -> None:
    """Have glibc reuse the large arrays that every iteration makes, instead of fetching zeroed pages each time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None:
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 1 << 29)
        mallopt(mmap_threshold, 1 << 28)


def _new_worker() -> _Worker:
    # A fork saves importing everything again; it is safe here because no kernel uses OpenMP.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,), daemon=True)
    process.start()
    theirs.close()
    return _Worker(process, ours)


def _death(worker: _Worker) -> Failure:
    worker.process.join()
    code = worker.process.exitcode
    if code >= 0:
        return Failure(f"its worker exited with status {code} and no result", lost=True)
    hint = "; if memory ran out, lower --nprocs or --mem-gb" if code == -signal.SIGKILL else ""
    return Failure(f"its worker was killed by {signal.Signals(-code).name}{hint}", lost=True)


class _Forward(logging.Handler):
    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._pipe.send(record)


def _serve(pipe: Connection) -> None:
    def die_with_driver(driver: int = os.getppid()) -> None:
        """An orphan would go on writing into a work folder that a new run may already be using."""
        while os.getppid() == driver:
            time.sleep(0.05)
        os._exit(1)

    threading.Thread(target=die_with_driver, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    quieten_nipype()
    keep_freed_memory()
    compiling = logging.getLogger("dwireg.compile")
    compiling.handlers, compiling.propagate = [_Forward(pipe)], False
    compiling.setLevel(logging.INFO)
    gc.freeze()
    while True:
        pipe.send(run_node(pipe.recv()))
        gc.collect()
