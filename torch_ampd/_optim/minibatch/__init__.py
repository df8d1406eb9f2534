"""`AMPD`, the optimizer for minibatches."""
