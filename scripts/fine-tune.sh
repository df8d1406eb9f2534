#!/usr/bin/env bash
# Tunes distilgpt2 under a KL budget, and plots the divergence. Arguments go to the example.
source "$(dirname "$0")/environment.sh"
environment fine-tune pretrained
python examples/kl_budget.py "$@"
