"""What a job will cost and how far it will get, foreseen from a few seconds of trial runs."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from mpinu._errors import MethodError
from mpinu.model._job import Job
from mpinu.model._outputs import Output
from mpinu.model._system import System
from mpinu.parallel._resources import resident_bytes
from mpinu.runs._phase_report import FEWEST_BLOCKS
from mpinu.runs._pilot import Pilot, axis_points, coarsened, extrapolated, ladder, smaller_lattices, truncated
from mpinu.runs._reach import Reach, reach_of
from mpinu.runs._saddle_task import SaddleTask
from mpinu.runs._step_warnings import step_warnings
from mpinu.runs._task import Task
from mpinu.runs._tasks import task_for
from mpinu.sigma._saddle_point import two_time_work
from mpinu.sigma._sectors import sector_shape
from mpinu.stats._bins import BIN_COUNT

# Of the time allowed: the longest that one timed trial may take, and the pilot that samples.
_TRIAL_SHARE, _SAMPLING_SHARE = 0.15, 0.4
# The weights hardly depend on the step, so their pilot needs no finer one.
_MOST_PILOT_STEPS = 60


@dataclass
class Forecast:
    """Times are in seconds on one core, and leave out starting and compiling."""

    task: Task
    base_bytes: int = 0  # the interpreter and its libraries
    serial_seconds: float = 0.0  # the preparation that every rank repeats
    shared_seconds: float = 0.0  # the preparation that ranks divide
    block_seconds: float = 0.0
    blocks: int = 0
    reach: Reach | None = None
    errors: dict[str, float] = field(default_factory=dict)  # the largest standard error of each observable
    errors_until: float | None = None  # fs, where the pilot could not follow them to the end
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return self.blocks * self.task.block_size

    def seconds(self, ranks: int) -> float:
        size = min(self.task.job.parallel.grid_ranks, ranks)
        rounds = math.ceil(self.blocks / math.ceil(ranks / size))
        return self.serial_seconds + self.shared_seconds / ranks + rounds * self.block_seconds / size

    def bytes_per_rank(self, ranks: int) -> int:
        return self.base_bytes + self.task.peak_bytes(ranks)


def forecast_of(task: Task, seconds: float) -> Forecast:
    """Spends roughly `seconds` on this process alone, however large the job, and writes no file."""
    job, forecast = task.job, Forecast(task, warnings=step_warnings(task.job))
    limit = _TRIAL_SHARE * seconds
    # The density channel and the exact solution need nothing of the saddle point that they are compared with.
    if job.kind == "pulse" and (job.method != "sampling" or job.sampling.channel == "density"):
        if job.method != "saddle":
            _time_blocks(forecast, limit)
        forecast.base_bytes = forecast.base_bytes or resident_bytes()
        if not SaddleTask(job).is_too_costly:
            _time_saddle_point(forecast, limit)
        if forecast.blocks > 1:
            _try_samples(forecast, _SAMPLING_SHARE * seconds)
    else:
        _try_whole(forecast, seconds)
    if job.kind == "pulse" and job.method == "sampling" and forecast.blocks < FEWEST_BLOCKS:
        enough = FEWEST_BLOCKS * task.block_size
        forecast.warnings.append(f"There are too few samples for error bars. Raise sampling.samples to {enough:,}.")
    return forecast


def _time_blocks(forecast: Forecast, limit: float) -> None:
    job = forecast.task.job
    jobs = ladder(job, truncated if job.method == "exact" else coarsened)
    Pilot(task_for(jobs[0])).score()  # compiles
    forecast.base_bytes = resident_bytes()

    def measure(trial: Job) -> float:
        return Pilot(task_for(trial)).score(math.inf, most_blocks=2)

    forecast.block_seconds, tried = extrapolated(jobs, measure, _block_work, limit)
    forecast.blocks = forecast.task.blocks_wanted(Pilot(forecast.task).bins)
    _note_stand_in(forecast, "The time of the samples", tried)


def _block_work(job: Job) -> float:
    assert job.lattice is not None
    return task_for(job).block_size * float(job.lattice.sites) ** 3 * axis_points(job)


def _time_saddle_point(forecast: Forecast, limit: float) -> None:
    job = forecast.task.job
    seconds, tried = extrapolated(
        ladder(job, truncated), lambda trial: Pilot(SaddleTask(trial)).prepare(), _saddle_work, limit
    )
    forecast.shared_seconds = seconds * two_time_work(System.of(job)) / _saddle_work(job)
    forecast.serial_seconds = seconds - forecast.shared_seconds
    if job.method == "saddle":
        _note_stand_in(forecast, "The time", tried)


def _saddle_work(job: Job) -> float:
    """In the units of `two_time_work`: the calls and products of each step, and the iteration over the past."""
    system = System.of(job)
    (count, size), steps = sector_shape(system), system.time.steps
    past = 1e-6 * steps if system.disorder else 0
    return steps * (3e-3 + count * size**2 * (2e-8 * (size + 8) + past)) + two_time_work(system)


def _try_samples(forecast: Forecast, seconds: float) -> None:
    """Draw enough samples to see their weights spread: of the job itself, or else on a smaller lattice."""
    job = forecast.task.job
    pace = forecast.block_seconds / _block_work(job)
    plain = dataclasses.replace(job, green=None, energy=None, output=Output())
    if job.method == "sampling":
        plain = coarsened(plain, min(axis_points(job), _MOST_PILOT_STEPS))
    choices = [job, plain, *smaller_lattices(plain)]
    trial = next((trial for trial in choices if 2 * FEWEST_BLOCKS * pace * _block_work(trial) <= seconds), choices[-1])
    if job.method == "exact" and trial is not job:
        return
    pilot = Pilot(task_for(trial))
    block_seconds = pilot.score(seconds, most_blocks=min(forecast.blocks, 4 * BIN_COUNT))
    if trial is job:
        forecast.block_seconds = block_seconds
    _judge(forecast, pilot)


def _try_whole(forecast: Forecast, seconds: float) -> None:
    """For a task whose samples need its preparation."""
    job = forecast.task.job
    pilot = Pilot(forecast.task)
    forecast.serial_seconds = pilot.prepare()
    forecast.base_bytes = resident_bytes()
    if wanted := pilot.task.blocks_wanted(pilot.bins):
        pilot.score()  # compiles
        forecast.block_seconds = pilot.score(_SAMPLING_SHARE * seconds, most_blocks=wanted)
        forecast.blocks = pilot.task.blocks_wanted(pilot.bins)
        _judge(forecast, pilot)
    del job


def _judge(forecast: Forecast, pilot: Pilot) -> None:
    """The reach and the errors of the run, from those of its pilot."""
    job, trial = forecast.task.job, pilot.task.job
    if job.lattice is None or trial.lattice is None:
        return
    report = pilot.task.report(pilot.bins)
    datasets = {path: dataset.values for path, dataset in report.datasets.items()}
    if not all(np.isfinite(values).all() for values in pilot.bins.sums.values()):
        raise MethodError(
            "the weights of the pilot left the range of floating point, and so would the run's: "
            "shorten time.duration, raise time.steps, or weaken the interaction"
        )
    if job.time and "diagnostics/effective_samples" in datasets:
        forecast.reach = reach_of(report, forecast.samples, job.lattice.sites / trial.lattice.sites)
        if trial.lattice != job.lattice:
            _note_stand_in(forecast, "The trusted range", dataclasses.replace(job, lattice=trial.lattice))
    trusted = datasets.get("diagnostics/trusted", np.ones(axis_points(trial) + bool(job.time), bool))
    if trial.lattice != job.lattice or pilot.blocks < FEWEST_BLOCKS or not trusted[1:].any():
        return
    shrinkage = math.sqrt(pilot.blocks * pilot.task.block_size / forecast.samples)
    for name in ("density", "polarization", "electron_dos", "hole_dos"):
        if (error := datasets.get(f"observables/{name}/error")) is not None:
            forecast.errors[name] = shrinkage * float(error[trusted].max())
    if job.time and not trusted.all():
        forecast.errors_until = float(datasets["time"][trusted][-1])


def _note_stand_in(forecast: Forecast, subject: str, tried: Job) -> None:
    job = forecast.task.job
    assert job.lattice is not None
    assert tried.lattice is not None
    sizes = [f"{tried.lattice.sites:,} sites"] * (tried.lattice != job.lattice)
    sizes += [f"{axis_points(tried):,} {'steps' if job.time else 'energies'}"] * (axis_points(tried) < axis_points(job))
    if sizes:
        forecast.notes.append(f"{subject} is scaled up from a trial with {' and '.join(sizes)}.")
