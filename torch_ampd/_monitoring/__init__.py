"""What a run reports: diagnostics, the relative KKT residual and TensorBoard."""
