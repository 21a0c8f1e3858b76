"""Time and memory from 3 mm voxels to HCP's size, with 288 volumes:  python size.py SCRATCH [VOXEL_MM...]"""

import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from make_case import write_case
from timing import align, print_table

from dwireg_workflows import api
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.evaluation import phantoms

HALF_EXTENT = 1.25 * np.array([144, 173, 144]) / 2


def results(scratch: Path, sizes: list[float]) -> Iterator[dict[str, Any]]:
    for voxel_mm in sizes:
        grid, case = Grid.around(-HALF_EXTENT, HALF_EXTENT, voxel_mm), scratch / f"{voxel_mm}mm"
        if not (case / "fixed_mask.nii.gz").exists():
            # Made elsewhere, because a child's peak memory starts at its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(
                    write_case, case, phantoms.brain, grid, phantoms.phantom_gradients(90, (1000, 2000, 3000), 18)
                ).result()
        transforms, images = align(case, case / "out", "--transforms-only"), align(case, case / "out")
        found, truth = (api.load_transform(next(case.glob(name))) for name in ("out/from-moving*.gz", "truth/*.gz"))
        error = np.linalg.norm(found.positions() - truth.positions(), axis=3)[
            api.load_mask(case / "fixed_mask.nii.gz", grid)
        ]
        shutil.rmtree(case / "out")
        yield {
            "grid": " x ".join(map(str, grid.shape)),
            "million voxels": float(np.prod(grid.shape) / 1e6),
            "register, s": transforms.seconds,
            "register, core-s": transforms.cpu_seconds,
            "register, GB": transforms.total_gb,
            "then DWI and report, s": images.seconds,
            "DWI, core-s": images.cpu_seconds,
            "DWI, GB": images.total_gb,
            "error, mm": float(error.mean()),
        }


if __name__ == "__main__":
    print_table(results(Path(sys.argv[1]), [float(word) for word in sys.argv[2:]] or [3, 2, 1.25]))
