"""One thin Nipype interface a stage. They are listed in ``catalogue``, and load, with Nipype, on first use."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name[:1].isupper() or name == "__all__":
        return getattr(import_module("dwireg_workflows.interfaces.catalogue"), name)
    raise AttributeError(name)
