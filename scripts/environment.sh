# Sourced by the other scripts. `environment NAME EXTRAS` makes .venv-NAME if it is missing or out
# of date, installs this checkout into it, and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

environment() {
    activate "$PWD/.venv-$1" pip_install torch==2.13.0 --editable ".[$2]"
}

# `activate DIRECTORY COMMAND...` runs the command first if the environment is missing or out of date.
activate() {
    local directory="$1" stamp
    shift
    stamp="$PWD $(cat pyproject.toml scripts/environment.sh | cksum)"
    if [ ! -x "$directory/bin/pip" ]; then
        "${PYTHON:-python3}" -m venv "$directory"
    fi
    PATH="$(cd "$directory" && pwd)/bin:$PATH"
    if [ "$(cat "$directory/stamp" 2>/dev/null)" != "$stamp" ]; then
        echo "Setting up $directory. This takes a few minutes, once."
        "$@"
        echo "$stamp" >"$directory/stamp"
    fi
    unset PYTHONDONTWRITEBYTECODE  # Without bytecode, each process takes many seconds to import torch.
}

pip_install() {
    python -m pip install --quiet --no-compile "$@"
}
