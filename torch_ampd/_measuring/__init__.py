"""Measuring each loss's gradient: when to, how to get it, and what to keep of it."""
