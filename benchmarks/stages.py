"""Single stages beside MRtrix3's, and start-up, on one pair:  python stages.py CASE"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from timing import DWIREG, align, print_table, timed


def best(*words: Any) -> float:
    return min(timed(*words).seconds for _ in range(3))


def results(case: Path, out: Path) -> Iterator[dict[str, Any]]:
    dwi, mask, reference = case / "moving.nii.gz", case / "moving_mask.nii.gz", case / "fixed_mask.nii.gz"
    quiet = "-quiet", "-force", "-nthreads", os.cpu_count()
    theirs = "-fslgrad", case / "moving.bvec", case / "moving.bval", "-mask", mask, *quiet
    ours = DWIREG, "fit", dwi, "--mask", mask, "-o", out, "--model"
    yield {
        "stage": "tensor fit",
        "dwireg, s": best(*ours, "tensor"),
        "MRtrix3, s": best("dwi2tensor", dwi, out / "t.nii.gz", *theirs),
    }
    timed("dwi2response", "fa", dwi, out / "response.txt", "-scratch", out, *theirs)
    csd = timed("dwi2fod", "csd", dwi, out / "response.txt", out / "f.nii.gz", "-lmax", 8, *theirs).seconds
    fit = best(*ours, "fod", "--lmax", 8)
    yield {"stage": "FOD fit, lmax 8", "dwireg, s": fit, "MRtrix3, s": csd}
    responses = [out / f"model-csd_desc-{tissue}_response.txt" for tissue in ("wm", "gm", "csf")]
    tissues = [word for file in responses if file.exists() for word in (file, file.with_suffix(".nii"))]
    msmt = timed("dwi2fod", "msmt_csd", dwi, *tissues, *theirs).seconds
    yield {"stage": "the same, beside msmt_csd", "dwireg, s": fit, "MRtrix3, s": msmt}
    align(case, out / "pair", "--transforms-only")
    fod, warp = out / "model-csd_param-fod_dwimap.nii.gz", next(out.glob("pair/from-moving*.gz"))
    timed(DWIREG, "apply", warp, "-r", reference, "-o", out / "warp.nii.gz", "--output-format", "mrtrix")
    flags = "-warp", out / "warp.nii.gz", "-reorient_fod", "yes", "-interp", "linear", *quiet
    apply = "-t", warp, "-r", reference, "-o", out / "moved.nii.gz"
    yield {
        "stage": "warp that FOD",
        "dwireg, s": best(DWIREG, "apply", fod, *apply),
        "MRtrix3, s": timed("mrtransform", fod, out / "m.nii.gz", *flags).seconds,
    }
    yield {"work": "warp raw DWI through FBFs", "seconds": best(DWIREG, "apply", dwi, "--mask", mask, *apply)}
    yield {"work": "fit --model fbf, with ODF and peaks", "seconds": best(*ours, "fbf")}
    yield {"work": "a fully cached rerun", "seconds": align(case, out / "pair", "--transforms-only").seconds}
    yield {"work": "dwireg --help", "seconds": best(DWIREG, "--help")}
    yield {"work": "register with every output", "seconds": align(case, out / "all").seconds}
    cold = align(case, out / "cold", DWIREG_CACHE_DIR=str(out / "cache"))
    yield {"work": "the same on first use, compiling", "seconds": cold.seconds}
    yield {
        "work": "demo on first use, compiling",
        "seconds": timed(DWIREG, "demo", out / "demo", DWIREG_CACHE_DIR=str(out / "cache2")).seconds,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_table(results(Path(sys.argv[1]).absolute(), Path(folder)))
