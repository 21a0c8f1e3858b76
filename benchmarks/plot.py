"""Draw accuracy against time:  python plot.py RESULTS.jsonl OUT.png"""

import json
import sys
from pathlib import Path

from compare import PEERS
from matplotlib.figure import Figure

PANELS = {"error_mm": "error from the known warp, mm", "angle_deg": "fibre angle, degrees"}
LABEL_OFFSETS = {"jt-dt": (-26, -3), "ants": (5, -10)}


def main(results: Path, out: Path) -> None:
    rows = {(row["case"], row["tool"]): row for row in map(json.loads, results.read_text().splitlines())}
    compared = [case for case, tool in rows if tool == "lor"]  # the cases on which every method ran
    cases = compared or list(dict.fromkeys(case for case, _ in rows))
    figure = Figure((12, 7), layout="constrained")
    for index, case in enumerate(cases):
        axes = figure.add_subplot(2, (len(cases) + 1) // 2, index + 1, xscale="log", title=case, xlabel="seconds")
        for (_, tool), row in (item for item in rows.items() if item[0][0] == case and item[0][1] != "affine"):
            key = next(key for key in PANELS if key in row)
            colour = "tab:gray" if tool in PEERS else "tab:red" if tool == "auto" else "tab:blue"
            axes.plot(row["seconds"], row[key], "s" if tool in PEERS else "o", color=colour)
            axes.annotate(
                tool,
                (row["seconds"], row[key]),
                LABEL_OFFSETS.get(tool, (5, 3)),
                textcoords="offset points",
                color=colour,
                fontsize=9,
            )
            axes.set_ylabel(PANELS[key])
        axes.set_xticks([2, 5, 10, 20, 50, 100, 200], [2, 5, 10, 20, 50, 100, 200])
        axes.minorticks_off()
        axes.margins(y=0.12)
    figure.savefig(out, dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
