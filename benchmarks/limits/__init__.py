"""Limits on losses, beside Cooper."""
