#!/usr/bin/env bash
# Lints, checks types and runs the tests. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
environment test test
ruff check .
ruff format --check .
mypy
pytest -q --numprocesses 2 --dist loadfile "$@"
