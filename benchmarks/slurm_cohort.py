"""Phantoms on a one-node SLURM, with tasks cancelled:  python slurm_cohort.py SCRATCH [SUBJECTS] [FLAG...]

It starts and stops tests/external/slurm-local.sh, which needs root. Every seventh job or task is cancelled once it has
run for a few seconds. Start-up is a task's processor time before its first step, and what that step takes beyond its
like, for loading kernels. Flags go to ``dwireg template``.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from timing import DWIREG, phantoms, print_table, timed

VOXEL_MM = 7.0
BUNDLE_SECONDS = 30
"""Half the default, so that a round of 100 such small phantoms is still an array."""
SLURM_LOCAL = Path(__file__).resolve().parents[1] / "tests/external/slurm-local.sh"
STEP = re.compile(r"^(?:sub-\w+, )?(.+): from ([\d.]+) to ([\d.]+) core-seconds$", re.MULTILINE)


@contextlib.contextmanager
def local_slurm() -> Iterator[Path]:
    """Gives a file that gets a line for each call of sbatch."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)  # munge insists on a socket that everyone can reach
        (folder / "sbatch").write_text(f'#!/bin/sh\necho >>"$0.calls"\nexec {shutil.which("sbatch")} "$@"\n')
        (folder / "sbatch").chmod(0o755)
        os.environ.update(SLURM_CONF=str(folder / "slurm.conf"), PATH=f"{folder}:{os.environ['PATH']}")
        subprocess.run(["bash", SLURM_LOCAL, "start", folder], check=True, stdout=subprocess.DEVNULL)
        try:
            yield folder / "sbatch.calls"
        finally:
            subprocess.run(["bash", SLURM_LOCAL, "stop", folder], check=True)


def cancel_some(ended: threading.Event) -> None:
    looks: Counter[str] = Counter()
    seen = 0
    while not ended.wait(2):
        for job in subprocess.check_output(["squeue", "-h", "-t", "RUNNING", "-o", "%i"], text=True).split():
            looks[job] += 1
            seen += looks[job] == 3
            if looks[job] == 3 and seen % 7 == 1:
                subprocess.run(["scancel", job], check=False)


def core_seconds(logs: list[Path]) -> tuple[float, float]:
    """Of start-up, and in all."""
    tasks = [[(stage, float(a), float(b)) for stage, a, b in STEP.findall(log.read_text())] for log in logs]
    begun, warm = [steps for steps in tasks if steps], defaultdict(list)
    for stage, start, end in (step for steps in begun for step in steps[1:]):
        warm[stage].append(end - start)
    firsts = [steps[0] for steps in begun]
    loading = mean(end - start - mean(warm[stage]) for stage, start, end in firsts if stage in warm)
    each = mean(start for _, start, _ in firsts) + max(loading, 0)
    return each * len(tasks), sum(steps[-1][2] for steps in begun) + each * (len(tasks) - len(begun))


def main(scratch: Path, count: int, flags: list[str]) -> None:
    inputs, out, recipe = phantoms(scratch, count, VOXEL_MM), scratch / f"slurm-{count}", scratch / "slurm.toml"
    recipe.write_text(f'[execution]\nengine = "slurm"\nbundle_seconds = {BUNDLE_SECONDS}\n')
    shutil.rmtree(out, ignore_errors=True)
    ended = threading.Event()
    with local_slurm() as calls:
        threading.Thread(target=cancel_some, args=(ended,), daemon=True).start()
        try:
            timed(DWIREG, "template", *inputs, "-o", out, "--config", recipe, *flags)
        finally:
            ended.set()
        sbatch_calls = len(calls.read_text())
    logs = list(out.glob(".work/slurm/*.log"))
    start_up, in_all = core_seconds(logs)
    subjects = json.loads((out / "summary.json").read_text())["subjects"]
    row = {
        "subjects": count,
        "failed": sum(each["status"] == "failed" for each in subjects),
        "steps": sum(len(STEP.findall(log.read_text())) for log in logs),
        "sbatch calls": sbatch_calls,
        "tasks": len(logs),
        "cancelled": sum("CANCELLED AT" in log.read_text() for log in logs),
        "core-seconds in tasks": round(in_all),
        "of which start-up": f"{start_up / in_all:.1%}",
    }
    print_table([row])


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 100, sys.argv[3:])
