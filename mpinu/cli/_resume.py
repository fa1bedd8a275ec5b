"""mpinu resume: continue a run from its file alone."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from mpinu.cli._run import run_and_print

if TYPE_CHECKING:
    from mpinu.storage._results import Results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT.h5", type=Path, help="the file of the run")
    parser.add_argument("--samples", metavar="N", type=float, help="a new total, such as 1e6")


def execute(arguments: argparse.Namespace) -> int:
    def start() -> "Results":
        from mpinu.cli._progress import progress_printer
        from mpinu.runs._driver import resume

        return resume(arguments.output, samples=arguments.samples, progress=progress_printer())

    return run_and_print(start, arguments.output)
