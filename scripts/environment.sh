# Sourced by the other scripts. `environment NAME EXTRAS` makes .venv-NAME if it is missing or out
# of date, installs this checkout into it, and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

environment() {
    local directory=".venv-$1" stamp
    stamp="$PWD $(cat pyproject.toml scripts/environment.sh | cksum)"
    if [ "$(cat "$directory/stamp" 2>/dev/null)" != "$stamp" ]; then
        echo "Setting up $directory. This takes a few minutes, once."
        "${PYTHON:-python3}" -m venv "$directory"
        "$directory/bin/pip" install --quiet --no-compile torch==2.13.0 --editable ".[$2]"
        echo "$stamp" >"$directory/stamp"
    fi
    export PATH="$PWD/$directory/bin:$PATH"
    unset PYTHONDONTWRITEBYTECODE  # Without bytecode, each process takes many seconds to import torch.
}
