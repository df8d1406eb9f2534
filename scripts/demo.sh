#!/usr/bin/env bash
# Trains one network on three tasks under constraints, beside Adam. Arguments go to the example.
source "$(dirname "$0")/environment.sh"
environment demo examples
python examples/multitask_digits.py "$@"
