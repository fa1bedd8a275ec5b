"""The points of a parameter sweep, and the file of each."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path

from mpinu._errors import InputError

MOST_POINTS = 1000  # the default limit of an array in Slurm


def sweep_points(sweeps: Sequence[str], output: Path) -> dict[Path, list[str]]:
    """The output and the "key=value" settings for each combination of some "key=value,value,..."."""
    axes = [_axis(sweep) for sweep in sweeps]
    keys = [axis[0].partition("=")[0].lower() for axis in axes]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"--sweep names {repeated[0]} twice: give all its values in one list")
    if (count := math.prod(map(len, axes))) > MOST_POINTS:
        raise InputError(f"the sweep has {count:,} points, and an array takes at most {MOST_POINTS:,}: split it")
    points: dict[Path, list[str]] = {}
    for settings in itertools.product(*axes):
        path = output.with_name("_".join([output.stem, *map(_label, settings)]) + output.suffix)
        if path in points:
            raise InputError(f"two points of the sweep would both write {path}: give each value once")
        points[path] = list(settings)
    return points


def _axis(sweep: str) -> list[str]:
    key, _, text = sweep.partition("=")
    values, depth = [""], 0
    for piece in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (piece == "[") - (piece == "]")
        if piece == "," and not depth:
            values.append("")
        else:
            values[-1] += piece
    if not key.strip() or not all(value.strip() for value in values):
        raise InputError(f"--sweep {sweep:.80}: write KEY=VALUE,VALUE,..., such as pulse.area=0.25,0.5,1")
    return [f"{key.strip()}={value.strip()}" for value in values]


def _label(setting: str) -> str:
    """For a file name: "lattice.shape=[4, 4]" becomes "lattice.shape=4x4"."""
    key, _, value = re.sub(r"""[\s"'\[\]]""", "", setting).partition("=")
    return re.sub(r"[^\w.+=-]", "_", f"{key}={value.replace(',', 'x')}")
