"""The command as a whole: its help, what it loads, and how it refuses a bad job."""

import sys

import pytest
from helpers import REFERENCE

from mpinu.cli._main import COMMANDS

RING = REFERENCE / "ring4.toml"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(command, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        command(name, "--help")
    assert capsys.readouterr().out.startswith(f"usage: mpinu {name}")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["rnu"], 'did you mean "run"?'),
        (["wire.toml"], 'did you mean "mpinu run wire.toml"?'),
        (["show"], "required: OUT.h5 (see mpinu show --help)"),
        (["show", "absent.h5"], "cannot read absent.h5"),
        (["show", RING], "is a job file"),
        (["show", "a.h5", "--cvs"], "--cvs (see mpinu show --help)"),
        (["check", RING.with_suffix("")], 'ring4.toml"?'),
        (["check", __file__], "run it with python"),
        (["example", "rign"], 'did you mean "ring"?'),
    ],
)
def test_a_slip_gets_one_line(command, words, cause):
    assert cause in command(*words).refusal()


BAD_JOBS = [
    ("steps = 30", "step = 30", 'line 26: unknown key "time.step": did you mean "steps"?'),
    ("steps = 30", 'steps = "many"', "line 26: time.steps must be a whole number"),
    ("duration = 150.0", "duration = -150.0", "line 25: time.duration must be above 0 fs"),
    ("shape = [4]", "shape = [1000, 1000, 1000]", "lattice.shape = [1000, 1000, 1000] with time.steps = 30 needs"),
]


@pytest.mark.parametrize(("old", "new", "cause"), BAD_JOBS)
def test_check_refuses_a_bad_job(command, tmp_path, old, new, cause):
    (tmp_path / "bad.toml").write_text(RING.read_text().replace(old, new))
    assert cause in command("check", "bad.toml").refusal()


@pytest.mark.ranks
@pytest.mark.parametrize(("old", "new", "cause"), [BAD_JOBS[0], BAD_JOBS[3]])
def test_two_ranks_refuse_a_bad_job_once_and_touch_no_file(launch, tmp_path, old, new, cause):
    (tmp_path / "bad.toml").write_text(RING.read_text().replace(old, new))
    (tmp_path / "bad.h5").write_text("earlier work")
    process = launch("run", "bad.toml", "--force", ranks=2).ends_with(2)
    (message,) = process.messages
    assert cause in message
    assert "Traceback" not in process.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.h5", "bad.toml"]
    assert (tmp_path / "bad.h5").read_text() == "earlier work"


def packages_loaded(spawn, *words):
    process = spawn([sys.executable, "-X", "importtime", "-m", "mpinu", *words]).ends_with(0)
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in process.stderr.splitlines()}


def test_help_and_show_load_nothing_slow(spawn, saved):
    slow = {"numba", "scipy", "mpi4py", "matplotlib"}
    assert not packages_loaded(spawn, "--help") & {"numpy", "h5py", *slow}
    assert packages_loaded(spawn, "show", saved("sampled")) & {"h5py", *slow} == {"h5py"}


def test_a_terminal_of_plain_ascii_still_gets_the_table(launch, saved):
    assert "? error" in launch("show", saved("sampled"), PYTHONIOENCODING="ascii").ends_with(0).stdout
