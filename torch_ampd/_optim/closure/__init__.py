"""The optimizers that evaluate the losses themselves, through a closure."""
