"""The step, its dual updates, the KKT residual and the iterations built on them."""
