"""The step, its dual updates, the KKT residual and the iterations built on them.

Everything here is a function of float64 tensors that keeps no state. A batch holds independent runs
on one problem, and each run is a *member*. Shapes are written with these letters:

    B: The members of the batch. In a formula, B is the learned metric instead.
    n: The variables.
    m: The objectives.
    k: The nonlinear rows. A *row* is one scalar constraint: see `problem.Sides`.

The *region* is the set that the bounds and the linear rows allow. The multipliers are λ for the
objectives, ξ for the linear rows and ν for the nonlinear rows. A tensor `weights` of shape
`(B, m + k)` holds λ and then ν. docs/adaptive-method.md explains how the parts fit together.
"""
