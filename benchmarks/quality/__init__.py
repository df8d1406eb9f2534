"""Multi-task quality on real data: AMPD beside Adam, TorchJD and Cooper."""
