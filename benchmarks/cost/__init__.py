"""Time and memory of a training step: AMPD beside Adam and TorchJD."""
