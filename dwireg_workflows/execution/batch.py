"""What a batch job runs: a bundle of nodes, one after another in one process, so that Python starts only once.

It notes each outcome in a journal as it goes. If it dies, that tells the node that it died of from its neighbours.
"""

import contextlib
import gc
import json
import os
import pickle
import sys
import time
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dwireg_workflows.execution.jobs import Failure, describe, run_node
from dwireg_workflows.execution.shared_files import Manifest, inputs_of, outputs_of, wait_for


def write_bundle(file: Path, nodes: Iterable[Any]) -> None:
    """Each node is packed apart, since unpacking it checks that its input files exist."""
    file.write_bytes(pickle.dumps([(inputs_of(node), pickle.dumps(node)) for node in nodes]))
    _journal(file).touch()  # NFS may hide a new file for a minute, but not new lines in a known one


def delete_bundle(file: Path) -> None:
    for each in file, _journal(file):
        each.unlink(missing_ok=True)


def read_outcomes(file: Path) -> list[Failure | Manifest] | None:
    """For each node that has ended, its failure or the files that it left. None if the job has not begun."""
    entries = []
    with contextlib.suppress(OSError, ValueError):  # the last line may be cut short
        for line in _journal(file).read_bytes().splitlines():
            entries.append(json.loads(line))
    outcomes = [Failure(**each["failure"]) if "failure" in each else each["files"] for each in entries[1:]]
    return outcomes if entries else None


def run_bundle(file: Path) -> int:
    """The exit status. The log gets each node's processor time."""
    wait_for({str(file): None})
    bundle, failed = pickle.loads(file.read_bytes()), False
    _note(file, "began")
    for inputs, packed in bundle:
        wait_for(inputs)
        failed |= not _run(file, pickle.loads(packed))
        gc.collect()
        gc.freeze()  # so that the libraries are not searched for garbage after every node
    return int(failed)


def _run(file: Path, node: Any) -> bool:
    began = time.process_time()
    if failure := run_node(node):
        print(failure.details or failure.cause, file=sys.stderr)
    _note(file, {"failure": asdict(failure)} if failure else {"files": outputs_of(node)})
    print(f"{describe(node)}: from {began:.2f} to {time.process_time():.2f} core-seconds", flush=True)
    return not failure


def _journal(file: Path) -> Path:
    return file.with_suffix(".jsonl")


def _note(file: Path, entry: object) -> None:
    with _journal(file).open("a") as journal:
        journal.write(json.dumps(entry) + "\n")


def bundle_file(array: Path, index: int | str) -> Path:
    return array.with_name(f"{array.name}_{index}.pkl")


if __name__ == "__main__":
    gc.set_threshold(400_000)  # the imports make many objects and no garbage
    sys.exit(run_bundle(bundle_file(Path(sys.argv[1]), os.environ.get("SLURM_ARRAY_TASK_ID", 0))))
