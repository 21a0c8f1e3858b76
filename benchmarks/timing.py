"""Timing whole commands, and printing tables."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DWIREG = str(Path(sys.executable).with_name("dwireg"))


@dataclass(frozen=True)
class Run:
    """``peak_gb`` is the resident memory of the largest single process."""

    seconds: float
    cpu_seconds: float
    peak_gb: float
    printed: str


def timed(*words: Any, **environment: str) -> Run:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, words)), stdout=out, stderr=errors, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(map(str, words))} failed:\n{errors.read()}")
        return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20, out.read())


def register(case: Path, out: Path, *words: Any, **environment: str) -> Run:
    masks = "--fixed-mask", case / "fixed_mask.nii.gz", "--moving-mask", case / "moving_mask.nii.gz"
    return timed(
        DWIREG, "register", case / "fixed.nii.gz", case / "moving.nii.gz", *masks, "-o", out, *words, **environment
    )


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
