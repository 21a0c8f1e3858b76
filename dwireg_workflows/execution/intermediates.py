"""Deleting the files between stages that no stage needs any more."""

from collections import Counter
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import MapNode

from dwireg_workflows.interfaces import AlignSubject, AverageRound
from dwireg_workflows.interfaces.gather import Gather
from dwireg_workflows.interfaces.nodes import StageNode
from dwireg_workflows.stages.records import is_failure, is_token


class Intermediates:
    def __init__(self, graph: Any) -> None:
        self._graph = graph
        self._users: Counter[str] = Counter()
        self._rounds_out: dict[Any, set[str]] = {}

    def drop_used(self, node: Any, outputs: dict[str, Any]) -> None:
        """Count who still needs each round's file. Stages after the rounds never let go, so the last round stays.

        Nor do other packages' nodes, whose own files are never dropped.
        """
        gathers = isinstance(node.interface, Gather) and not isinstance(node, MapNode)
        if not (gathers or isinstance(node, StageNode)):
            self._rounds_out[node] = set()
            return
        own = self._rounds_out[node] = round_files(outputs | {"out_files": []})
        users = list(self._graph.successors(node))
        # The subjects' nodes take one entry of a list each, so together they use each file once.
        sharers = sum(isinstance(user.interface, AlignSubject) for user in users) if gathers else 0
        self._users.update(dict.fromkeys(own, len(users) - max(sharers - 1, 0)))
        if gathers or isinstance(node.interface, AlignSubject | AverageRound):
            used = round_files(node.inputs.get_traitsfree())
            for earlier in self._graph.predecessors(node):
                for file in used & self._rounds_out[earlier]:
                    self._users[file] -= 1
                    if not self._users[file]:
                        Path(file).unlink(missing_ok=True)


def round_files(fields: dict[str, Any]) -> set[str]:
    values = [each for value in fields.values() for each in (value if isinstance(value, list) else [value])]
    return {value for value in values if isinstance(value, str) and is_token(value) and not is_failure(value)}
