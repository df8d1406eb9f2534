"""The report, and warnings about the training loop. They only listen."""
