"""Cases that no setting was tuned on, made with the scorer's own tools:  python more_cases.py SCORER OUT"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

PAIRS = ("xa30/dwi", "toshiba/ortho"), ("bangalore/dwi", "canon/ortho"), ("vanderbilt/dwi", "prisma/ortho")


def main(scorer: Path, out: Path) -> None:
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(scorer))
    import cases

    for seed in 1, 2:
        for name in "known-prisma", "known-toshiba", "known-elition":
            cases.CASES[name](out / f"{name}-seed{seed}", np.random.default_rng([seed, list(cases.CASES).index(name)]))
    for fixed, moving in PAIRS:
        cases.pair(fixed, moving)(out / f"cross-{moving.split('/')[0]}-{fixed.split('/')[0]}", None)
    # Two halves of one scan's directions, whose tensors disagree badly.
    whole = cases.scan("bangalore/dwi")
    volumes = [[0, *range(first, len(whole.bvals), 2)] for first in (1, 2)]
    first, second = (
        replace(whole, data=whole.data[..., v], bvals=whole.bvals[v], bvecs=whole.bvecs[v]) for v in volumes
    )
    mapping = cases.random_mapping(whole, np.random.default_rng(0))
    cases.save_known(out / "known-bangalore-halves", cases.deform(first, mapping), second, mapping)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
