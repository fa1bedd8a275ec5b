"""The one loop that every job goes through: prepare, score blocks, combine, save."""

import dataclasses
import logging
import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from mpinu.parallel._group import Group
from mpinu.parallel._signals import StopRequest
from mpinu.runs._pace import Pace, Plan
from mpinu.runs._progress import Progress, Stage
from mpinu.runs._queue import BlockQueue
from mpinu.runs._tally import Tally
from mpinu.runs._task import Task
from mpinu.storage._report import Report
from mpinu.storage._snapshot import Snapshot

# Bounds the gaps that one round can leave, and so the memory of the queue.
_MOST_BLOCKS_IN_A_ROUND = 5000
_SECONDS_BETWEEN_NEWS = 0.25


@dataclasses.dataclass
class Loop:
    """One start of a run. Every rank of `world` runs it, as a member of one of the groups that score blocks."""

    task: Task
    world: Group
    tally: Tally
    wanted: int | None  # blocks, once the task has said how many
    pace: Pace
    request: StopRequest
    save: Callable[[Snapshot], None] | None
    progress: Callable[[Progress], None] | None

    def run(self) -> Snapshot:
        """Go on until the job is done or must stop, and return what was last saved."""
        self._latest = Progress(stage="preparing")
        self._variance_of_a_block: float | None = None
        self._tell("preparing")
        stop = self._prepare() or self._sample()
        snapshot = self._checkpoint(complete=not stop)
        self._tell("stopped" if stop else "finished", message=stop, seconds_left=None)
        return snapshot

    def _prepare(self) -> str:
        self.pace.begin_stage(save_soon=not self.tally.blocks)
        since = self.pace.now()
        for line in self.task.prepare(self.world):
            self.pace.stepped(self.pace.now() - since)
            self._tell("preparing", message=line)
            plan = self._plan()
            # A preparation that saves no state begins anew on each start: stopping in it would never get past it.
            if plan.stop and (self._signal or self.world.on_first(lambda: bool(self.task.state()))):
                return plan.stop
            if plan.save and self.save:
                self._checkpoint()
            since = self.pace.now()
        return ""

    def _sample(self) -> str:
        size = min(self.task.job.parallel.grid_ranks, self.world.size)
        queue = BlockQueue(self.tally.blocks, groups=-(-self.world.size // size))
        if self.world.rank == 0 and self.world.size % self.task.job.parallel.grid_ranks:
            logging.getLogger("mpinu").warning(
                "parallel.grid_ranks = %d does not divide the %d ranks, so one group has only %d. The results are the "
                "same.",
                *(self.task.job.parallel.grid_ranks, self.world.size, self.world.size % size or size),
            )
        self.pace.begin_stage(save_soon=not queue.done)
        done_before = queue.done
        self._timed_from: tuple[int, float] | None = None
        with self.world.split(size) as team:
            group = self.world.rank // size
            while self._wants_more(queue):
                assert self.wanted is not None
                plan = self._plan(queue.groups)
                # Every start scores a block, however short its time, so that a chain of starts comes to an end.
                has_worked = queue.done > done_before
                if plan.stop and (has_worked or self._signal):
                    self._fill_gaps(queue, team, group, min(queue.frontier, self.wanted))
                    return plan.stop if self._wants_more(queue) else ""
                if has_worked and plan.save and self.save:
                    self._fill_gaps(queue, team, group, min(queue.closing_end(), self.wanted))
                    if not self._wants_more(queue):
                        break
                    self._checkpoint()
                elif has_worked and plan.estimate:
                    self._report()
                self._tell_samples(queue.done)
                self._round(queue, team, group, self.wanted, plan.seconds)
                if not has_worked:  # the first round may have compiled
                    self._timed_from = queue.done, self.pace.now()
        return ""

    def _wants_more(self, queue: BlockQueue) -> bool:
        if self.wanted is None or queue.done >= self.wanted:
            answer = self.task.blocks_wanted(self.tally.combine(self.world))
            self.wanted = max(queue.done, int(self.world.broadcast(answer)))
        return queue.done < self.wanted

    def _fill_gaps(self, queue: BlockQueue, team: Group, group: int, end: int) -> None:
        while len(queue.gaps):
            self._round(queue, team, group, end, math.inf)

    def _round(self, queue: BlockQueue, team: Group, group: int, end: int, seconds: float) -> None:
        """Each group scores its blocks for a time, without a word to the other groups."""
        if queue.groups < self.world.size:
            self.world.meet()  # a group would wait for ever for a member that has just failed to report or to save
        start = told = self.pace.now()
        count = 0
        with team.together():
            for block in islice(queue.hand(group, end), _MOST_BLOCKS_IN_A_ROUND):
                self.tally.add(block, self.task.score_block(block, team), counts=team.rank == 0)
                count += 1
                now = self.pace.now()
                if now > told + _SECONDS_BETWEEN_NEWS:
                    self._tell_samples(min(queue.done + count * queue.groups, end - 1))
                    told = now
                is_over = seconds < math.inf and (now - start >= seconds or self.request.number != 0)
                if is_over if team.size == 1 else team.sum(np.array([int(is_over)]))[0]:
                    break
        counts = np.zeros(queue.groups, np.int64)
        counts[group] = count if team.rank == 0 else 0
        counts = self.world.sum(counts)
        queue.advance(counts)
        self.pace.stepped((self.pace.now() - start) / counts.max())

    def _plan(self, groups: int = 1) -> Plan:
        # A signal to any one rank stops them all.
        numbers = self.world.sum(np.bincount([self.request.number], minlength=32))
        self._signal = int(np.flatnonzero(numbers)[-1])
        return self.world.on_first(lambda: self.pace.plan(self._signal, groups))

    def _report(self) -> Report:
        """The results so far on rank 0, and an empty report on the others."""
        since = self.pace.now()
        bins = self.tally.combine(self.world)
        if self.world.rank:
            return Report()
        report = self.task.report(bins)
        self.pace.estimated(since)
        for path, dataset in report.datasets.items():
            if path.endswith("/error") and dataset.values.size:
                error = float(np.max(dataset.values))
                known = error if 0 < error < math.inf else None
                self._latest = dataclasses.replace(self._latest, error=known, quantity=path.split("/")[-2])
                self._variance_of_a_block = known and known**2 * self.tally.blocks
                break
        return report

    def _checkpoint(self, complete: bool = False) -> Snapshot:
        since = self.pace.now()
        snapshot = Snapshot(
            job=self.task.job,
            report=self._report(),
            complete=complete,
            block_size=self.task.block_size,
            blocks_wanted=self.wanted,
            bins=self.tally.combined,
            state=self.task.state() if self.save else {},
        )
        if self.save:
            self.save(snapshot)
        self.pace.saved(since)
        return snapshot

    def _tell_samples(self, blocks: int) -> None:
        assert self.wanted is not None
        first, since = self._timed_from or (blocks, 0.0)
        samples = max(blocks * self.task.block_size, self._latest.samples_done)
        left = (self.pace.now() - since) * (self.wanted - blocks) / (blocks - first) if blocks > first else None
        # Estimates are costly and so come seldom. In between, the error falls as the root of the samples.
        error = math.sqrt(self._variance_of_a_block / blocks) if self._variance_of_a_block else None
        self._tell("sampling", message="", samples_done=samples, seconds_left=left, error=error)

    def _tell(self, stage: Stage, **changes: object) -> None:
        size = self.task.block_size
        known = {"samples_done": self.tally.blocks * size, "samples_wanted": (self.wanted or 0) * size, **changes}
        self._latest = dataclasses.replace(self._latest, stage=stage, seconds=self.pace.elapsed, **known)  # type: ignore[arg-type]
        if self.progress and self.world.rank == 0:
            self.progress(self._latest)
