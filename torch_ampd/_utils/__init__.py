"""Helpers that know nothing of the optimizers: argument checks, records, and the simplex QP."""
