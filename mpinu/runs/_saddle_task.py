"""The saddle point of a pulse job: a task of its own, and the preparation of every sampling task."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from mpinu._errors import InputError
from mpinu.model._job import Job
from mpinu.model._system import System
from mpinu.runs._pulse_report import PulseReport
from mpinu.runs._task import Task
from mpinu.sigma._hartree_fock import hartree_fock_values
from mpinu.stats._bins import Bins
from mpinu.stats._team import Team
from mpinu.storage._report import Report


class SaddleTask(Task):
    """Fills the "saddle" column of every observable, and "mean" too where the job's method is "saddle"."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._system, self._layout = System.of(job), PulseReport(job)
        self._values: dict[str, NDArray[Any]] = {}
        if self._system.is_random and job.method == "saddle":
            raise InputError("the saddle point with disorder or noise is not available")

    def prepare(self, world: Team) -> Iterator[str]:
        if not self._system.is_random:
            self._values = hartree_fock_values(self._system, self.job.output, self.job.green)
        return iter(())

    def blocks_wanted(self, bins: Bins) -> int:
        return 0

    def report(self, bins: Bins) -> Report:
        report = self._layout.axes()
        if self._values:
            for column in ("saddle", "mean") if self.job.method == "saddle" else ("saddle",):
                self._layout.add_values(report, self._values, column)
        return report
