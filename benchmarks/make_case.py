"""Write a phantom pair with a known warp, as a case for compare.py."""

import argparse
import shutil
from pathlib import Path

from isal import igzip

from dwireg_workflows import api
from dwireg_workflows.core.data.gradients import Gradients
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.evaluation import phantoms
from dwireg_workflows.core.evaluation.warps import random_warp
from dwireg_workflows.core.transforms.base import Affine
from dwireg_workflows.io.formats.arrays import save_array


def gzip_in_full(path: Path) -> None:
    """As other tools do. Our own writer would leave a huge noisy image unpacked, and so too quick to read."""
    with path.open("rb") as plain, igzip.open(f"{path}.gz", "wb") as packed:
        shutil.copyfileobj(plain, packed)
    path.unlink()


def write_case(folder: Path, anatomy: phantoms.Anatomy, grid: Grid, gradients: Gradients, noise: float = 0.04) -> None:
    transform = Affine.identity()
    for seed, side in enumerate(("moving", "fixed")):
        dwi, mask = phantoms.simulate(anatomy, grid, gradients, transform)
        gzip_in_full(api.save_dwi(folder / f"{side}.nii", phantoms.with_rician_noise(dwi, mask, noise, seed)))
        save_array(folder / f"{side}_mask.nii.gz", mask, grid)
        if side == "moving":
            transform = random_warp(grid, mask, seed=1)
            api.save_transform(folder / "truth/warp.nii.gz", transform, grid)
        del dwi


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--anatomy", choices=["brain", "crossings"], default="brain")
    parser.add_argument("--bvalues", type=float, nargs="+", default=[1000, 2000, 3000])
    parser.add_argument("--voxel-size", type=float, default=3.0)
    options = parser.parse_args()
    table = phantoms.phantom_gradients(60, options.bvalues, 6)
    write_case(options.folder, getattr(phantoms, options.anatomy), phantoms.phantom_grid(options.voxel_size), table)
