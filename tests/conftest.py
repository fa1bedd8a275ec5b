"""Settings of the whole suite. Tests marked `slow` run only with --slow, or where -m chooses them."""

import os

# The suite starts several ranks on few cores. Set before NumPy loads, and inherited by every process started.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests as well")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a long check, left out unless --slow or -m asks for it")
    if not config.option.slow and not config.option.markexpr:
        config.option.markexpr = "not slow"
