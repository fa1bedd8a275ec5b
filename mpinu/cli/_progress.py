"""Progress on standard error."""

import sys
from collections.abc import Callable
from typing import Any


def progress_printer() -> Callable[[Any], None]:
    return lambda progress: print(progress, file=sys.stderr)
