"""Showing an optimizer's diagnostics."""
