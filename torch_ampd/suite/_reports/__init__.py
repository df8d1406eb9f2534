"""Measuring results, and writing them as files, tables and figures."""
