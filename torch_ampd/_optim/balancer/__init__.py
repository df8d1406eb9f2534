"""`Balancer`: the core, attached to another optimizer through torch's hooks."""
