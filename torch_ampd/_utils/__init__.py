"""Argument checks, batches of records, and the QP on the simplex."""
