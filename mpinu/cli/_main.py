"""The `mpinu` command. Only the chosen subcommand is imported, so that help and `show` start at once."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from mpinu._errors import InputError, MethodError

COMMANDS = {
    "example": "list the example jobs, or write one out",
    "check": "validate a job, and predict its time, memory and trusted range",
    "run": "run a job, or continue its unfinished run",
    "resume": "continue a run from its file alone",
    "show": "print the results and diagnostics of a run",
    "plot": "draw the results of one or more runs",
    "submit": "write a Slurm or PBS script for a job, and submit it",
    "matrix": "estimate entries of the inverse, its trace or the determinant of your own matrix",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except (InputError, MethodError) as error:
        print(f"mpinu: {error}", file=sys.stderr)
        return 2


def _dispatch(words: list[str]) -> int:
    parser = _Parser(prog="mpinu")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:
            module = importlib.import_module(f"mpinu.cli._{name}")
            module.add_arguments(command)
    arguments = parser.parse_args(words)
    return module.execute(arguments)
