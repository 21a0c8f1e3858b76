"""A template's time, memory and disk as the cohort grows:  python cohort_size.py SCRATCH [SUBJECTS...] [FLAG...]

The images and the recipe are as small as they can be, so this measures what surrounds registration. The driver is the
command's own process, without its workers. Flags, such as --transforms-only, go to ``dwireg template``.
"""

import json
import shutil
import sys
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

from timing import megabytes, phantoms, print_table, timed

VOXEL_MM = 14.0
RECIPE = """
[input]
gradient_check = "off"

[template]
linear_rounds = 1
rounds = 2
leave_one_out = false

[affine]
levels = [{ voxel_mm = 12, blur_mm = 6, iterations = 10 }]

[auto]
levels = [{ spacing_mm = 40, voxel_mm = 12, blur_mm = 4, iterations = 5 }]
"""
DRIVER = """
import gc, resource, sys
from dwireg_workflows.cli.main import main
gc.set_threshold(400_000)  # as the console script does
status, own = main(sys.argv[1:]), resource.getrusage(resource.RUSAGE_SELF)
print(own.ru_utime + own.ru_stime, own.ru_maxrss * 1024 / 1e6)
sys.exit(status)
"""


def results(scratch: Path, counts: list[int], flags: list[str]) -> Iterator[dict[str, Any]]:
    for count in counts:
        inputs, out, recipe = phantoms(scratch, count, VOXEL_MM), scratch / f"template-{count}", scratch / "tiny.toml"
        recipe.write_text(RECIPE)
        shutil.rmtree(out, ignore_errors=True)
        run = timed(sys.executable, "-c", DRIVER, "template", *inputs, "-o", out, "--config", recipe, *flags)
        driver_seconds, driver_mb = map(float, run.printed.split()[-2:])
        subjects = json.loads((out / "summary.json").read_text())["subjects"]
        yield {
            "subjects": count,
            "failed": sum(each["status"] == "failed" for each in subjects),
            "stages": len(list(out.glob(".work/**/receipt.json"))),
            "seconds": round(run.seconds),
            "core-seconds a subject": run.cpu_seconds / count,
            "driver, core-seconds": driver_seconds,
            "driver, MB": round(driver_mb),
            "work folder, MB": round(megabytes(out / ".work")),
            "results, MB": round(megabytes(out) - megabytes(out / ".work")),
        }


if __name__ == "__main__":
    counts = [int(word) for word in takewhile(str.isdigit, sys.argv[2:])]
    print_table(results(Path(sys.argv[1]), counts or [100, 1000], sys.argv[2 + len(counts) :]))
