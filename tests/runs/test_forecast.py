"""Predictions against real runs. Times are compared by scripts/benchmark_check.py; here the clock is a model."""

import numpy as np
import pytest
from helpers import reference_job, solve

import mpinu
from mpinu.runs import _pilot
from mpinu.runs._forecast import Forecast, forecast_of
from mpinu.runs._reach import reach_of
from mpinu.runs._tasks import task_for
from mpinu.storage._report import Report


def block_seconds(task):
    return 1e-7 * task.block_size * task.job.lattice.sites**3 * task.job.time.steps + 1e-3


@pytest.fixture
def trials(monkeypatch):
    """Makes every block take `block_seconds` and skips the saddle point. Holds the task of each block scored."""
    scored = []

    def timed(function):
        if not (pilot := getattr(function, "__self__", None)):
            return 0.0
        function()
        scored.append(pilot.task)
        return block_seconds(pilot.task)

    monkeypatch.setattr(_pilot, "timed", timed)
    return scored


def trusted_until(results):
    return results["time"][results["diagnostics/trusted"]][-1]


def test_the_reach_and_the_errors_of_a_run_follow_from_a_tenth_of_it(trials):
    job = reference_job("ring4", time={"duration": 400.0, "steps": 50}, sampling={"samples": 16384})
    forecast, results = forecast_of(task_for(job), 1.5), solve(job)
    assert sum(task.job == job for task in trials) < 20
    assert forecast.reach.trusted_until == pytest.approx(trusted_until(results), rel=0.25)
    early = results["time"] <= forecast.errors_until
    assert 0.5 < forecast.errors["polarization"] / results["observables/polarization/error"][early].max() < 2


@pytest.mark.slow
def test_the_reach_of_a_large_lattice_follows_from_a_small_one(trials):
    job = reference_job("ring32", lattice={"shape": [24]}, time={"duration": 240.0, "steps": 30})
    job = mpinu.make_job(job, pulse={"area": 0.3}, sampling={"samples": 512})
    forecast = forecast_of(task_for(job), 4)
    assert any("trusted range is scaled up" in note for note in forecast.notes)
    assert forecast.reach.trusted_until == pytest.approx(trusted_until(solve(job)), rel=0.25)
    assert forecast.reach.trusted_until < 150


def test_a_job_of_years_is_foreseen_from_trials_of_seconds(trials):
    task = task_for(reference_job("ring4", lattice={"shape": [20, 20, 20]}, time={"steps": 300}))
    forecast = forecast_of(task, 2)
    assert sum(map(block_seconds, trials)) < 4
    assert forecast.seconds(1) == pytest.approx(forecast.blocks * block_seconds(task), rel=0.1)
    assert "scaled up from a trial" in forecast.notes[0]


@pytest.mark.parametrize(("grid", "ranks", "seconds"), [(1, 1, 119), (1, 4, 37), (1, 16, 14), (2, 4, 32)])
def test_ranks_share_whole_blocks(grid, ranks, seconds):
    task = task_for(reference_job("ring4", parallel={"grid_ranks": grid}))
    forecast = Forecast(task, serial_seconds=3, shared_seconds=16, block_seconds=10, blocks=10)
    assert forecast.seconds(ranks) == seconds


@pytest.mark.parametrize(("size_ratio", "until"), [(1, 100 + 50 * np.log(2e4)), (4, 100 + 12.5 * np.log(2e4))])
def test_an_exponential_loss_is_followed_beyond_what_the_pilot_can_see(size_ratio, until):
    times, pilot = np.linspace(0, 300, 61), Report()
    pilot.add("time", times)
    pilot.add("diagnostics/effective_samples", np.maximum(200 * np.exp(-(times - 100).clip(0) / 50), 5))
    reach = reach_of(pilot, 1000, 10**6, size_ratio)
    assert reach.trusted_until == pytest.approx(until)
    assert reach.samples_for_all == pytest.approx(50 * np.exp(18 * size_ratio))
