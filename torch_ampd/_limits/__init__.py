"""Limits that are known only through minibatches: multipliers, running values and warnings."""
