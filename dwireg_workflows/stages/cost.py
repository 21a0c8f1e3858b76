"""What a stage is expected to use."""

from typing import NamedTuple


class Cost(NamedTuple):
    """A best guess, with no margin. ``seconds`` are on one core, and ``disk_gb`` is all that is written."""

    seconds: float
    memory_gb: float
    disk_gb: float
