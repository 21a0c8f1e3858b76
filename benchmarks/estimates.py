"""What --dry-run foresees, beside what a run then uses:  python estimates.py SCRATCH COMMAND [ARGUMENT...]

The command is one of dwireg's, without -o. The first table is of the whole run. The second is of each stage's mean
step, from which the table in workflows/resources.py is calibrated. It needs Linux.
"""

import json
import os
import shutil
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path
from statistics import mean
from typing import Any

from timing import megabytes, print_table, timed

from dwireg_workflows.cli.main import main
from dwireg_workflows.stages.calls import StageCall


def measure_steps(log: Path, words: list[str]) -> int:
    """Run the command, with each step noting its core-seconds, peak GB and written GB."""
    call = StageCall.__call__

    def measured(self: StageCall) -> Any:
        Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
        began, outputs = time.process_time(), call(self)
        seconds, peak_kb = time.process_time() - began, Path("/proc/self/status").read_text().split("VmHWM:")[1]
        used = seconds, int(peak_kb.split()[0]) * 1024 / 1e9, sum(map(os.path.getsize, outputs["out_files"])) / 1e9
        with log.open("a") as file:
            print(json.dumps([str(self.folder), used]), file=file)
        return outputs

    StageCall.__call__ = measured
    return main(words)


def forecast_of(words: list[str]) -> Any:
    from dwireg_workflows.cli import dry_run

    found: list[Any] = []
    dry_run.show = found.append
    if main([*words, "--dry-run"]):
        raise SystemExit(2)
    return found[0]


def watch_size(folder: Path, sizes: list[float], ended: threading.Event) -> None:
    while not ended.wait(1):
        sizes.append(megabytes(folder))


def compare(scratch: Path, words: list[str]) -> None:
    out, log = scratch / "estimated", scratch / "steps.jsonl"
    shutil.rmtree(out, ignore_errors=True)
    scratch.mkdir(parents=True, exist_ok=True)
    log.write_text("")
    words, work_sizes, ended = [*words, "-o", str(out)], [0.0], threading.Event()
    forecast = forecast_of(words)
    threading.Thread(target=watch_size, args=(out / ".work", work_sizes, ended), daemon=True).start()
    run = timed(sys.executable, __file__, "--measure", log, *words)
    ended.set()
    whole = {
        "core-seconds": (forecast.core_seconds, run.cpu_seconds),
        "memory, GB": (forecast.local_gb, run.total_gb),
        "results, MB": (1000 * forecast.results.needed_gb, megabytes(out) - megabytes(out / ".work")),
        "work folder at its fullest, MB": (1000 * forecast.work.needed_gb, max(work_sizes)),
    }
    print_table({"": name, "estimate": a, "measured": b, "ratio": a / b} for name, (a, b) in whole.items())

    used, stages = dict(map(json.loads, log.read_text().splitlines())), defaultdict(list)
    for node in forecast.stages:
        if found := used.get(str((out / ".work").resolve().joinpath(*node.fullname.split(".")))):
            stages[type(node.interface).__name__].append((node.cost, found))
    columns = {"core-seconds": 1, "GB of memory": 1, "MB written": 1000}
    print_table(
        {"stage: estimate / measured": stage, "steps": len(pairs)}
        | {
            name: " / ".join(f"{scale * mean(pair[side][n] for pair in pairs):.3g}" for side in (0, 1))
            for n, (name, scale) in enumerate(columns.items())
        }
        for stage, pairs in stages.items()
    )


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        sys.exit(measure_steps(Path(sys.argv[2]), sys.argv[3:]))
    compare(Path(sys.argv[1]).absolute(), sys.argv[2:])
