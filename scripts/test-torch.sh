#!/usr/bin/env bash
# Runs the tests on another torch, in an environment of its own (about 6 GB with a CUDA build).
#
#     scripts/test-torch.sh newest
#     PYTHON=python3.10 NUMPY=1.26 scripts/test-torch.sh 2.4 tests/optim/test_contract.py
#
# The first argument is a version of torch, or `newest`. The rest go to pytest. The environment is
# kept in the directory VENVS, or else in the checkout. Delete it to look for newer releases.
source "$(dirname "$0")/environment.sh"
if ! [[ "${1:-}" =~ ^(newest|[0-9]+(\.[0-9]+)+)$ ]]; then
    echo "The first argument must be a version of torch, such as 2.4, or newest; got '${1:-}'." >&2
    exit 2
fi
torch="$1" numpy="${NUMPY:-newest}"
shift

requirement() { if [ "$2" = newest ]; then echo "$1"; else echo "$1==$2.*"; fi; }

install() {
    pip_install "$(requirement torch "$torch")" "$(requirement numpy "$numpy")" \
        --editable ".[test-core]"
    local pins library
    pins="$(python -m pip freeze | grep -E '^(torch|numpy)==')"
    # Each in the newest release that accepts this torch. Without it, its tests are skipped.
    for library in "cvxpylayers>=1.2" lightning accelerate "transformers[torch]" peft \
        bitsandbytes schedulefree; do
        # shellcheck disable=SC2086  # The pins are two words.
        pip_install $pins "$library" || echo "Going on without $library."
    done
    # Some releases accept a torch on which they cannot be imported.
    for library in cvxpylayers.torch lightning accelerate transformers.trainer peft \
        bitsandbytes schedulefree; do
        if ! python -c "import $library" 2>/dev/null; then
            echo "Going on without ${library%%.*}, which cannot be imported."
            python -m pip uninstall --quiet --yes "${library%%.*}"
        fi
    done
}

python="$("${PYTHON:-python3}" -c 'import sys; print(*sys.version_info[:2], sep=".")')"
activate "${VENVS:-$PWD}/.venv-torch-$torch-python-$python-numpy-$numpy" install
python -V
python -m pip freeze | grep -E '^(torch|numpy|cvxpylayers|lightning|accelerate|transformers|peft)=='
PYTHONPATH=tests pytest -q -rfEs -p missing_libraries --numprocesses 2 --dist loadfile "$@"
