"""Settings and fixtures of the whole suite. Tests marked `slow` run only with --slow, or where -m chooses them."""

import os

import pytest

# The suite starts several ranks on few cores. Set before NumPy loads, and inherited by every process started.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe"):
    os.environ.setdefault(name, "1")

pytest.register_assert_rewrite("helpers", "processes")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests as well")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a long check, left out unless --slow or -m asks for it")
    config.addinivalue_line("markers", "ranks: launches MPI ranks, and so is run again under Open MPI")
    if not config.option.slow and not config.option.markexpr:
        config.option.markexpr = "not slow"


@pytest.fixture
def spawn(tmp_path):
    """Starts a command in the test's folder, and ends whatever is left of it afterwards."""
    from processes import Process

    started = []

    def start(command, **variables):
        started.append(Process(command, tmp_path, **variables))
        return started[-1]

    yield start
    for process in started:
        process.close()


@pytest.fixture
def launch(spawn):
    """Starts `mpinu` with these arguments, under the launcher if `ranks` is given."""
    from processes import on_ranks

    return lambda *words, ranks=0, **variables: spawn(on_ranks(ranks, "-m", "mpinu", *words), **variables)


@pytest.fixture
def quick_job(tmp_path):
    """The job in the test's job.toml, whose default output is job.h5."""
    from processes import QUICK_JOB

    import mpinu

    (tmp_path / "job.toml").write_text(QUICK_JOB)
    return mpinu.read_job(tmp_path / "job.toml")
