"""The folder of pictures beside a study's report, which outlast the run that drew them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from dwireg_workflows.io.formats.text.documents import read_json, write_json
from dwireg_workflows.io.writing import atomic


@dataclass(frozen=True)
class Figures:
    """Its index says which result each picture shows, since a later run may replace the result and draw nothing."""

    root: Path

    def of_scan(self, label: str) -> Path:
        return self.root / "figures" / f"{label}.jpg"

    @property
    def rounds(self) -> Path:
        return self.root / "figures" / "rounds.png"

    def current(self, results: Mapping[Path, str], drawn: set[Path]) -> set[Path]:
        """Of the pictures that should show these results, those that do: just ``drawn``, or kept from before."""
        index = self.root / "figures" / "index.json"
        before = read_json(index) if index.is_file() else {}
        kept = {path for path, result in results.items() if before.get(path.name) == result and path.is_file()}
        write_json(index, {path.name: result for path, result in results.items() if path in kept or path in drawn})
        return kept | drawn


def save_picture(path: Path, content: bytes) -> Path:
    with atomic(path) as scratch:
        scratch.write_bytes(content)
    return path
