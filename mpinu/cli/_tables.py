"""Results as text."""

from typing import Any


def print_results(results: Any) -> None:
    for path in results:
        print(path, results[path])
