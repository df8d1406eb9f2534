"""The core of `AMPD` and `Balancer`: from losses to one scalar. It knows no update."""
