"""A Pydra workflow made of our tasks: register two scans and write the transforms.

python pydra_example.py FIXED MOVING OUT
"""

import sys
from pathlib import Path
from typing import Any

from pydra.compose import workflow

from dwireg_workflows.execution.pydra_tasks import TrackedFile, pydra_task


@workflow.define(outputs={"transform": Any})
def RegisterPair(fixed: TrackedFile, moving: TrackedFile, out: str) -> Any:
    scans = {
        f"{side}_file": workflow.add(pydra_task("PrepareScan")(in_file=file), name=side).subject_file
        for side, file in (("fixed", fixed), ("moving", moving))
    }
    found = workflow.add(pydra_task("RegisterAuto")(**scans)).registration_file
    export = pydra_task("ExportPair")(registration_file=found, method="auto", out_dir=out, **scans)
    return workflow.add(export).transform_file


if __name__ == "__main__":
    fixed, moving, out = (Path(word).absolute() for word in sys.argv[1:])
    print(RegisterPair(fixed=fixed, moving=moving, out=str(out))(cache_root=out / "cache").transform)
