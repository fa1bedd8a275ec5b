"""The layout that other programs rely on, and a file of format 1 that every later release must open.

format1.h5 is never to be made again once it has been released: a new format gets a new file. It came from

    PYTHONPATH=.:tests python tests/storage/test_format.py tests/storage/format1.h5
"""

import json
import shutil
import signal
import sys
import tomllib
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from processes import QUICK_JOB

import mpinu

FORMAT_1 = Path(__file__).with_name("format1.h5")


def write_unfinished_run(path):
    job = mpinu.make_job(**tomllib.loads(QUICK_JOB))
    job = mpinu.make_job(job, time={"duration": 120, "steps": 8}, checkpoint={"interval": 0})
    mpinu.run(
        job, path, force=True, progress=lambda now: now.samples_done == 448 and signal.raise_signal(signal.SIGINT)
    )
    Path(f"{path}.previous").unlink()


def datasets(file):
    names = []
    file.visit(names.append)
    return {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}


def test_a_file_of_format_1_opens():
    results = mpinu.open_results(FORMAT_1)
    assert (results.complete, results.samples_done, results.job.disorder.strength) == (False, 512, 6)
    assert results.units("time") == "fs"
    with h5py.File(FORMAT_1, locking=False) as file:
        assert file.attrs["format_version"] == 1
        stored = {name: values[()] for name, values in datasets(file).items() if not name.startswith("checkpoint/")}
    assert sorted(results) == sorted(stored)
    for name, values in stored.items():
        np.testing.assert_array_equal(results[name], values, strict=True)


def test_a_file_of_format_1_resumes(tmp_path):
    """A release that draws other samples must refuse instead, by changing the name of its stream scheme."""
    resumed = mpinu.resume(shutil.copy(FORMAT_1, tmp_path))
    fresh = mpinu.run(resumed.job)
    assert (resumed.complete, resumed.samples_done) == (True, 640)
    # Far less than the statistical error, with room for a release that integrates more finely.
    assert fresh["observables/polarization/error"][-1] > 1e-3
    for name in ("observables/density/mean", "observables/polarization/mean", "observables/polarization/saddle"):
        np.testing.assert_allclose(resumed[name], fresh[name], rtol=0, atol=1e-4)


def test_plain_h5py_finds_what_the_manual_says(quick_job, tmp_path):
    mpinu.run(quick_job, tmp_path / "job.h5")
    with h5py.File(tmp_path / "job.h5") as file:
        attributes, found = dict(file.attrs), datasets(file)
        assert (attributes["format_version"], attributes["samples_done"], attributes["complete"]) == (1, 640, True)
        assert attributes["code_version"] == mpinu.__version__
        assert "sfc64" in attributes["stream_scheme"]
        tables = tomllib.loads(attributes["job"])
        assert tables["checkpoint"]["interval"] == 60  # a default
        assert mpinu.make_job(**tables) == quick_job
        assert all(isinstance(dataset.attrs["units"], str) for dataset in found.values())
        manifest = json.loads(found.pop("checkpoint/manifest")[()].tobytes())
        assert {name: entry["crc32"] for name, entry in manifest["datasets"].items()} == {
            name: zlib.crc32(dataset[()].tobytes()) for name, dataset in found.items()
        }


def test_a_later_format_is_refused_and_left_alone(quick_job, tmp_path):
    path = Path(shutil.copy(FORMAT_1, tmp_path))
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    before = path.read_bytes()
    for attempt in (mpinu.open_results, mpinu.resume, lambda path: mpinu.run(quick_job, path)):
        with pytest.raises(mpinu.InputError, match=r"has format 2.*upgrade"):
            attempt(path)
    assert path.read_bytes() == before


@pytest.mark.usefixtures("quick_job")
def test_a_file_of_another_kind_is_named(tmp_path):
    with pytest.raises(mpinu.InputError, match="is a job file"):
        mpinu.resume(tmp_path / "job.toml")
    h5py.File(tmp_path / "other.h5", "w").close()
    with pytest.raises(mpinu.InputError, match="not one of mpinu's"):
        mpinu.open_results(tmp_path / "other.h5")


if __name__ == "__main__":
    write_unfinished_run(sys.argv[1])
