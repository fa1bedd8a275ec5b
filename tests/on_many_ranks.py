"""Run under a launcher: puts every JOB.toml of the present folder through each shape of the process grid.

Writes JOB-RANKSxGRID.h5 for each shape, and JOB-resumed.h5, which is stopped again and again and goes on in another
shape each time. JOB-stops.json lists the stage and the number of samples at each stop.
"""

import itertools
import json
import signal
import time
from pathlib import Path

from mpi4py import MPI

import mpinu

WORLD = MPI.COMM_WORLD
SHAPES = [(ranks, grid) for ranks in range(WORLD.size, 1, -1) for grid in range(1, ranks + 1)]


def run_on(shape, job, output, progress=None):
    """On the first few ranks, while the others sleep. Returns whether the run is complete, and its samples."""
    ranks, grid = shape
    comm = WORLD.Split(0 if WORLD.rank < ranks else MPI.UNDEFINED)
    outcome = None
    if comm:
        results = mpinu.run(mpinu.make_job(job, parallel={"grid_ranks": grid}), output, comm=comm, progress=progress)
        outcome = results.complete, results.samples_done
        comm.Free()
    everyone = WORLD.Ibarrier()
    while not everyone.Test():
        time.sleep(0.005)
    return WORLD.bcast(outcome)


def stopper(stage, calls):
    """A progress callback that sends its own rank the signal, once it has heard of a stage so many times."""
    heard = itertools.count(1)
    return lambda progress: progress.stage == stage and next(heard) == calls and signal.raise_signal(signal.SIGUSR1)


def stop_and_resume(job, name):
    job, stops = mpinu.make_job(job, checkpoint={"interval": 0}), []
    shapes = itertools.cycle([SHAPES[1], (2, 1), (1, 1), SHAPES[0], (2, 2)])
    for stage, calls in [("preparing", 3), ("preparing", 2), ("sampling", 1), ("sampling", 1), ("finished", 0)]:
        complete, samples = run_on(next(shapes), job, f"{name}-resumed.h5", stopper(stage, calls))
        if not complete:
            stops.append([stage, samples])
    if WORLD.rank == 0:
        Path(f"{name}-stops.json").write_text(json.dumps(stops))


for path in sorted(Path().glob("*.toml")):
    job = mpinu.read_job(path)
    for shape in SHAPES:
        run_on(shape, job, f"{path.stem}-{shape[0]}x{shape[1]}.h5")
    stop_and_resume(job, path.stem)
