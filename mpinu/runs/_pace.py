"""When a run saves, reports and stops. Only the clock of rank 0 counts, so that all ranks act together."""

import math
import os
import signal
import time
from dataclasses import dataclass

from mpinu.model._settings import Checkpoint

_SHORTEST_ROUND, _LONGEST_ROUND = 0.5, 60.0
# Groups wait for one another at the end of a round, for up to one block.
_BLOCKS_IN_A_ROUND = 40
# A new run and its first samples are saved early, so that they can be looked at and a full disk is found out.
_FIRST_SAVE = 1.0
_SHARE_FOR_ESTIMATES = 0.01


@dataclass(frozen=True)
class Plan:
    """What all ranks do next."""

    stop: str  # the reason, or "" to go on
    save: bool
    estimate: bool
    seconds: float  # the length of the next round


class Pace:
    def __init__(self, settings: Checkpoint, started: float) -> None:
        self._settings, self._started = settings, started
        self._job_end = started + settings.walltime
        self._scheduler_end = _scheduler_end()
        self._next_save = self.now() + settings.interval
        self._next_estimate = 0.0
        self._save_seconds = 0.0
        self._latest_step = self._usual_step = 0.0

    now = staticmethod(time.monotonic)

    @property
    def elapsed(self) -> float:
        return self.now() - self._started

    def begin_stage(self, save_soon: bool) -> None:
        self._latest_step = self._usual_step = 0.0
        if save_soon:
            self._next_save = min(self._next_save, self.now() + _FIRST_SAVE)

    def stepped(self, seconds: float) -> None:
        """Take note of the time for one block, or one step of the preparation. A stage's first may have compiled."""
        self._usual_step, self._latest_step = min(seconds, self._latest_step), seconds

    def plan(self, signal_number: int, groups: int = 1) -> Plan:
        now = self.now()
        # Stopping takes the blocks in hand, those that fill the gaps, and the writing.
        own_end = self._job_end - 2 * (self._usual_step + self._save_seconds)
        end = min(own_end, self._scheduler_end - 3 * (self._latest_step + self._save_seconds))
        stop = ""
        if signal_number:
            stop = f"it received {signal.Signals(signal_number).name}"
        elif now >= end:
            stop = "it reached checkpoint.walltime" if end == own_end else "the scheduler's time limit is near"
        save = now >= self._next_save
        seconds = max(_SHORTEST_ROUND, _BLOCKS_IN_A_ROUND * self._usual_step if groups > 1 else 0)
        until_save = self._settings.interval if save else self._next_save - now
        return Plan(stop, save, now >= self._next_estimate, min(seconds, _LONGEST_ROUND, until_save, end - now))

    def saved(self, since: float) -> None:
        self._save_seconds = self.now() - since
        self._next_save = self.now() + self._settings.interval

    def estimated(self, since: float) -> None:
        self._next_estimate = since + (self.now() - since) / _SHARE_FOR_ESTIMATES


def _scheduler_end() -> float:
    """When to be done by, on the monotonic clock: a little before the scheduler's end time, if there is one."""
    names = ("MPINU_END_TIME", "SLURM_JOB_END_TIME")
    ends = [int(text) for name in names if (text := os.environ.get(name, "")).isdecimal() and int(text)]
    if not ends:
        return math.inf
    left = min(ends) - time.time()
    return time.monotonic() + left - min(30.0, left / 10)
