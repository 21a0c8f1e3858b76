"""Write a Boutiques descriptor for each command, from its parser:  python make_boutiques.py [FOLDER]"""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

from dwireg_workflows import __version__
from dwireg_workflows.cli.main import COMMANDS

FILE_METAVARS = {"FILE", "FIXED", "MOVING", "DWI", "INPUT", "DATASET", "PATH"}


def describe_input(action: argparse.Action) -> dict[str, Any]:
    flag = action.option_strings[-1] if action.option_strings else None
    name = "output" if action.dest == "out" else re.sub(r"\W", "_", flag.lstrip("-") if flag else action.dest)
    if action.nargs == 0:
        kind = "Flag"
    elif action.type in (int, float):
        kind = "Number"
    else:
        kind = "File" if action.metavar in FILE_METAVARS or action.dest == "reference" else "String"
    entry = {
        "id": name,
        "name": name.replace("_", " "),
        "description": (action.help or name) % {"default": action.default},
        "type": kind,
        "value-key": f"[{name.upper()}]",
        "optional": bool(flag) and not action.required,
    }
    entry |= {"command-line-flag": flag} if flag else {}
    entry |= {"integer": True} if action.type is int else {}
    entry |= {"value-choices": list(action.choices)} if action.choices else {}
    if action.nargs in ("+", 2):
        entry["list"] = True
    elif isinstance(action, argparse._AppendAction):
        entry |= {"list": True, "list-separator": f" {flag} "}
    return entry


def describe_command(module: Any) -> dict[str, Any]:
    command, parser = module.__name__.rpartition(".")[2], argparse.ArgumentParser(add_help=False)
    module.add_arguments(parser)
    # Positionals go first, where a flag that takes a list cannot swallow them.
    inputs = [describe_input(action) for action in sorted(parser._actions, key=lambda each: bool(each.option_strings))]
    return {
        "name": f"dwireg-{command}",
        "description": module.__doc__,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["dwireg", command, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "results", "path-template": "[OUTPUT]"}],
    }


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for descriptor in map(describe_command, COMMANDS):
        (folder / f"{descriptor['name']}.json").write_text(json.dumps(descriptor, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("boutiques"))
