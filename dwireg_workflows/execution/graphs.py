"""Reading the graph that Nipype hands to a plugin."""

import copy
import tempfile
from collections.abc import Iterator
from functools import cache
from graphlib import TopologicalSorter
from typing import Any

from nipype.interfaces.base import isdefined
from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.base import PluginBase
from nipype.utils.functions import create_function_from_source

_compiled = cache(create_function_from_source)


class _Expanded(Exception):
    """Carries the graph out of ``Workflow.run``, which would go on to look for results."""


class _ExpandPlugin(PluginBase):
    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        raise _Expanded(graph)


def expanded_graph(workflow: Workflow) -> Any:
    """Copies of a workflow's nodes, without nesting or identity nodes. Nothing is run."""
    workflow = copy.copy(workflow)
    with tempfile.TemporaryDirectory() as workflow.base_dir:
        try:
            workflow.run(_ExpandPlugin())
        except _Expanded as expanded:
            return expanded.args[0]


def connections(graph: Any, node: Any) -> Iterator[tuple[Any, str, Any, str]]:
    """For each connected input: the earlier node, its output, the function to pass that through, and the input."""
    for earlier, _, edge in graph.in_edges(node, data=True):
        for source, field in edge["connect"]:
            if isinstance(source, str):
                yield earlier, source, lambda value: value, field
            else:
                yield earlier, source[0], _bound(*source[1:]), field


def waves(graph: Any) -> dict[Any, int]:
    """A number for each node, in an order in which they can run.

    A wave is the nodes of one interface at one depth, such as a round's registrations. None depends on another.
    """
    depths: dict[Any, int] = {}
    for node in TopologicalSorter(graph.pred).static_order():
        depths[node] = max((depths[earlier] + 1 for earlier in graph.pred[node]), default=0)
    numbers: dict[tuple[int, type], int] = {}
    return {node: numbers.setdefault((depth, type(node.interface)), len(numbers)) for node, depth in depths.items()}


def _bound(source: str, arguments: tuple[Any, ...]) -> Any:
    return lambda value: _compiled(source)(value, *arguments) if isdefined(value) else value
