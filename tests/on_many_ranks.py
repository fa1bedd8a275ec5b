"""Run under a launcher: puts every JOB.toml of the present folder through each shape of the process grid.

Writes JOB-RANKSxGRID.h5 for each shape, and JOB-resumed.h5, which is stopped again and again and goes on in another
shape each time. JOB-stops.json lists the number of samples at each stop.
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


def stopper(steps):
    """A progress callback that sends its own rank the signal after so many steps of preparing, or else in sampling."""
    heard = itertools.count()

    def listen(progress):
        if progress.stage == "sampling" or next(heard) == steps:
            signal.raise_signal(signal.SIGUSR1)

    return listen


def stop_and_resume(job, name):
    job, stops = mpinu.make_job(job, checkpoint={"interval": 0}), []
    shapes = [SHAPES[1], (2, 1), (1, 1), SHAPES[0], (2, 2)]
    for shape, progress in zip(shapes, [stopper(2), stopper(1), stopper(None), stopper(None), None], strict=True):
        complete, samples = run_on(shape, job, f"{name}-resumed.h5", progress)
        stops += [samples] * (not complete)
    if WORLD.rank == 0:
        Path(f"{name}-stops.json").write_text(json.dumps(stops))


for path in sorted(Path().glob("*.toml")):
    job = mpinu.read_job(path)
    for shape in SHAPES:
        run_on(shape, job, f"{path.stem}-{shape[0]}x{shape[1]}.h5")
    stop_and_resume(job, path.stem)
