"""One step of training, for `AMPD` and `Balancer` alike."""
