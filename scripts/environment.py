"""Make sure that a virtual environment holds the given requirements: environment.py FOLDER PIP-ARGUMENT...

It returns at once where an earlier call has finished, and starts afresh where one was cut short.
"""

import contextlib
import fcntl
import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def has_pip(python: Path) -> bool:
    code = "import pip, sys; sys.exit(sys.version_info < (3, 11))"
    return python.exists() and subprocess.run([python, "-c", code], capture_output=True).returncode == 0


def ensure(folder: Path, requirements: list[str]) -> None:
    python, stamp = folder / "bin" / "python", folder / "mpinu-installed"
    wanted = hashlib.sha256(repr(requirements).encode() + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    # An environment holds its own path in many files, so one that was moved or copied is made again.
    place, _, installed = (stamp.read_text() if stamp.exists() else str(folder)).partition("\n")
    if (place, installed) == (str(folder), wanted) and python.exists():
        return
    print(f"Installing into {folder}. This happens once, and takes a minute or two.", file=sys.stderr)
    if place != str(folder) or not has_pip(python):
        if any(folder.iterdir()) and not (folder.name.startswith(".venv") or (folder / "pyvenv.cfg").exists()):
            sys.exit(f"{folder} holds other files, and is no virtual environment: choose another folder.")
        if subprocess.run([sys.executable, "-m", "venv", "--clear", folder], stdout=sys.stderr).returncode:
            sys.exit("Python could not make a virtual environment. On Debian or Ubuntu, install python3-venv.")
        # Only an environment that was made here is ever thrown away for being unfinished.
        stamp.write_text("unfinished")
    if subprocess.run([python, "-m", "pip", "install", "-q", *requirements], cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("pip failed, for the reason above. Run the same command again to retry.")
    stamp.write_text(f"{folder}\n{wanted}")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir(parents=True, exist_ok=True)
    # Two first runs at once take turns. The lock ends with its process; some network file systems have none.
    with contextlib.suppress(OSError):
        fcntl.flock(os.open(target, os.O_RDONLY), fcntl.LOCK_EX)
    ensure(target, sys.argv[2:])
