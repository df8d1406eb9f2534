"""Warnings about the training loop. They only listen."""
