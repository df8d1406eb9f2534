"""Time and memory of a training step: AMPD beside projected Adam, FAMO and TorchJD."""
