"""Timing whole commands, and printing tables."""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DWIREG = str(Path(sys.executable).with_name("dwireg"))


@dataclass(frozen=True)
class Run:
    """``peak_gb`` is the resident memory of the largest process; ``total_gb`` that of the command and its workers."""

    seconds: float
    cpu_seconds: float
    peak_gb: float
    total_gb: float
    printed: str


def timed(*words: Any, **environment: str) -> Run:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, words)), stdout=out, stderr=errors, env=os.environ | environment)
        totals, ended = [0.0], threading.Event()
        threading.Thread(target=_watch_memory, args=(process.pid, totals, ended), daemon=True).start()
        _, status, usage = os.wait4(process.pid, 0)
        ended.set()
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(map(str, words))} failed:\n{errors.read()}")
        return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, max(totals), out.read())


def _watch_memory(parent: int, totals: list[float], ended: threading.Event) -> None:
    while not ended.wait(0.25):
        with contextlib.suppress(OSError):
            pages = sum(int(Path(f"/proc/{each}/statm").read_text().split()[1]) for each in _family(parent))
            totals.append(pages * os.sysconf("SC_PAGE_SIZE") / 1e9)


def _family(process: int) -> list[int]:
    children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
    return [process, *(each for child in children for each in _family(int(child)))]


def align(case: Path, out: Path, *words: Any, **environment: str) -> Run:
    """Register a case's pair, or build its cohort's template."""
    if (case / "fixed.nii.gz").exists():
        command = "register", case / "fixed.nii.gz", case / "moving.nii.gz"
        options = "--fixed-mask", case / "fixed_mask.nii.gz", "--moving-mask", case / "moving_mask.nii.gz"
    else:
        command = "template", *sorted(case.glob("*_dwi.nii.gz"))
        options = "--masks", *sorted(case.glob("*_mask.nii.gz")), "--voxel-size", 2.5
    return timed(DWIREG, *command, *options, "-o", out, *words, **environment)


def phantoms(scratch: Path, count: int, voxel_mm: float) -> list[Any]:
    """A cohort, as the inputs of ``dwireg template``. Phantoms that are there already are kept."""
    folder = scratch / f"phantoms-{voxel_mm:g}mm"
    make = "import sys, pathlib; from dwireg_workflows.stages.phantoms import write_phantoms as write"
    timed(sys.executable, "-c", f"{make}; write(pathlib.Path(sys.argv[1]), {count}, {voxel_mm})", folder)
    stems = [folder / f"sub-{number:02}/dwi/sub-{number:02}" for number in range(1, count + 1)]
    return [*(f"{stem}_dwi.nii.gz" for stem in stems), "--masks", *(f"{stem}_desc-brain_mask.nii.gz" for stem in stems)]


def megabytes(folder: Path) -> float:
    """A run may be changing the folder meanwhile."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                total += Path(parent, name).stat().st_size
    return total / 1e6


def print_table(rows: Iterable[Mapping[str, Any]]) -> None:
    """Markdown, a row at a time as results come in."""
    columns: list[str] = []
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
        print(
            "| " + " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()) + " |", flush=True
        )
