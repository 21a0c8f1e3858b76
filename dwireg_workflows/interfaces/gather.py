"""Collecting many nodes' outputs into a list."""

import hashlib
from typing import Any

from nipype.interfaces.utility.base import Merge, MergeInputSpec


class _GatherInputs(MergeInputSpec):
    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, Any]], str]:
        values = sorted(self.get_traitsfree().items())
        return values, hashlib.sha256(repr(values).encode()).hexdigest()[:32]


class Gather(Merge):
    """Nipype's Merge, keyed on the paths themselves: its own key is each file's size and time, and not its name."""

    input_spec = _GatherInputs
