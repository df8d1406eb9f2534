"""`Balancer`: the engine's weights, attached to another optimizer through torch's hooks."""
