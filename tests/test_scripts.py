"""What scripts/run refuses before it installs anything. tests/test_docs.py runs it, as the README does."""

from processes import TESTS

RUN = TESTS.parent / "scripts" / "run"


def test_a_folder_with_other_files_is_never_cleared_for_the_environment(spawn, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    process = spawn([RUN, "--version"], MPINU_VENV=tmp_path).ends_with(1)
    assert "holds other files" in process.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_bad_number_of_ranks_is_named(spawn, tmp_path):
    process = spawn([RUN, "job.toml"], MPINU_RANKS="two", MPINU_VENV=tmp_path / "venv").ends_with(2)
    assert "MPINU_RANKS must be a whole number" in process.stderr
    assert not list(tmp_path.iterdir())
