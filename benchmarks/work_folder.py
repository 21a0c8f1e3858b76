"""What a template's run leaves on disk, and what a rerun repeats:  python work_folder.py COHORT SCRATCH [OPTION...]"""

import shutil
import sys
from pathlib import Path
from typing import Any

from timing import align, print_table


def size_mb(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def receipts(work: Path) -> set[tuple[Path, int]]:
    """A stage writes one each time that it runs."""
    return {(path, path.stat().st_mtime_ns) for path in work.rglob("receipt.json")}


def result(cohort: Path, scratch: Path, options: list[str]) -> dict[str, Any]:
    scans, out, work = sorted(cohort.glob("*_dwi.nii.gz")), scratch / "results", scratch / "work"
    for folder in out, work:
        shutil.rmtree(folder, ignore_errors=True)
    first, done = align(cohort, out, "-w", work, *options), receipts(work)
    row = {
        "subjects": len(scans),
        "core-s a subject": first.cpu_seconds / len(scans),
        "results, MB a subject": size_mb(out) / len(scans),
        "work folder, MB a subject": size_mb(work) / len(scans),
        "stages": len(done),
    }
    again = align(cohort, out, "-w", work, *options)
    return row | {"rerun, s": again.seconds, "stages repeated": len(receipts(work) - done)}


if __name__ == "__main__":
    print_table([result(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])])
