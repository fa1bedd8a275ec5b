# shellcheck shell=bash
# Sourced by the other scripts, once they have set $root to the top of the checkout.

# use_environment FOLDER PIP-ARGUMENT...: install what is missing there, and put it first on PATH.
use_environment() {
    local python
    for python in "${PYTHON:-python3}" python3.1{1..9} python ""; do
        if [[ -z $python ]]; then
            echo "mpinu needs Python 3.11 or later. Install one, or name it in PYTHON." >&2
            exit 1
        fi
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    "$python" "${root:?}/scripts/environment.py" "$@" </dev/null
    PATH="$(CDPATH='' cd -- "$1" && pwd)/bin:$PATH"
}

use_mpinu() {
    use_environment "${MPINU_VENV:-$root/.venv}" --editable ".[mpich,plot,test]"
}
