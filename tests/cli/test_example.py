"""`mpinu example`. The examples themselves are run by tests/test_examples.py."""

from processes import TESTS

JOBS = TESTS.parent / "jobs"


def test_every_example_is_listed_with_its_first_line(command):
    listed = dict(line.split(None, 1) for line in command("example").out.splitlines())
    assert set(listed) >= {path.stem for path in JOBS.glob("*.toml")}
    assert listed["ring"].startswith("A pulse on a ring of four sites")
    assert max(map(len, listed.values())) < 100


def test_an_edited_example_is_not_overwritten(command, tmp_path):
    target = tmp_path / "ring.toml"
    assert command("example", "ring").status == command("example", "ring.toml").status == 0
    target.write_text("my changes")
    assert "add --force" in command("example", "ring").refusal()
    assert target.read_text() == "my changes"
    assert command("example", "ring", "--force").status == 0
    assert target.read_bytes() == (JOBS / "ring.toml").read_bytes()
