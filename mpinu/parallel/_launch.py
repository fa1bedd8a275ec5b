"""How this process was started. MPI is imported only by `connect`."""

import functools
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mpinu._errors import InputError

if TYPE_CHECKING:
    from mpinu.parallel._group import Group

# An mpirun inside a Slurm job starts its helpers with srun, so Slurm's variables count only where no others are set.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a launcher of the MPICH family", "PMI_RANK", "PMI_SIZE"),
    ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANKS_ON_A_NODE = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID")
_SECONDS_TO_BE_ENDED = 20


def speaks() -> bool:
    """Whether this is the one process of its launch that prints."""
    return sys.modules["mpi4py.MPI"].COMM_WORLD.Get_rank() == 0 if _have_met() else _launch()[1] == 0


def tells_of_failure() -> bool:
    """Like `speaks`, for a process that is about to fail. It may wait.

    Open MPI answers the first failure by killing the other ranks, so before they have met, a silent one must not be
    the first. If it is still alive after a while, rank 0 has not failed, and knows nothing.
    """
    if speaks() or _have_met() or "OMPI_COMM_WORLD_RANK" not in os.environ:
        return speaks()
    time.sleep(_SECONDS_TO_BE_ENDED)
    return True


@contextmanager
def connect(comm: Any = None) -> Iterator["Group"]:
    """The ranks of `comm`, or all that were launched. An exception on one of them is raised on all."""
    from mpinu.parallel._group import Group, MpiGroup

    comm = _launched_comm() if comm is None else comm
    if comm is None or comm.Get_size() == 1:
        yield Group()
        return
    private = comm.Dup()  # so that the caller's own messages cannot be mistaken for ours
    try:
        world = MpiGroup(private)
        with world.together():
            yield world
    finally:
        private.Free()


def _have_met() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1)


def _launch() -> tuple[str, int, int]:
    """The launcher, and the rank and the number of ranks according to it."""
    for launcher, rank, size in _LAUNCHERS:
        # The shell of `srun --pty` is one process, whatever the size of its allocation.
        is_shell = rank == "SLURM_PROCID" and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(rank, "0").isdecimal() and os.environ.get(size, "").isdecimal() and not is_shell:
            return launcher, int(os.environ.get(rank, "0")), int(os.environ[size])
    return "", 0, 1


@functools.cache
def _launched_comm() -> Any:
    launcher, rank, size = _launch()
    try:
        with _without_pmix_for_the_wheel(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI execution")  # every rank would say what one does below
            from mpi4py import MPI
    except (ImportError, RuntimeError):
        cure = "load an MPI module, or install one with: pip install mpich"
        if rank and "0" in map(os.environ.get, _RANKS_ON_A_NODE):  # rank 0 may have one, and be waiting for this node
            logging.getLogger("mpinu").error("No MPI library was found on %s.", os.uname().nodename)
        if size > 1:
            raise InputError(f"{launcher} started {size} processes, but no MPI library was found: {cure}") from None
        logging.getLogger("mpinu").warning("No MPI library was found, so this runs on one process. For more, %s", cure)
        return None
    if size > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"{launcher} started {size} processes, but each thinks it is alone, since mpi4py loaded "
            f"{MPI.get_vendor()[0]}: {_cure(launcher)}"
        )
    return MPI.COMM_WORLD


@contextmanager
def _without_pmix_for_the_wheel() -> Iterator[None]:
    """The mpich wheel aborts where it sees PMIx, by which Open MPI and Slurm launch. Blind to it, it starts alone."""
    names = [name for name in os.environ if name.startswith("PMIX_")]
    is_wheel = names and "MPI4PY_LIBMPI" not in os.environ and _is_installed("mpich")
    hidden = {name: os.environ.pop(name) for name in names} if is_wheel else {}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _is_installed(package: str) -> bool:
    import importlib.metadata

    return any(importlib.metadata.distributions(name=package))


def _cure(launcher: str) -> str:
    bundled = os.path.join(sys.prefix, "bin", "mpirun")
    if os.path.exists(bundled):
        return f"launch with {bundled}, or use this machine's own MPI after: pip uninstall mpich"
    if "srun" in launcher:
        return "launch with that library's mpirun, or give srun one of the --mpi types of: srun --mpi=list"
    return "launch with that library's own mpirun, or load the MPI module that this launcher belongs to"
