"""Whether a run that has stalled sits at a kink which is a solution, as a lasso's zeros are.

No gradient vanishes there, but some mean of those nearby does. Wolfe's method looks for it: each
probe goes a short way down the least mean so far, and adds the gradients that it finds.
"""

import torch
from torch import Tensor

from torch_ampd._method import adaptive
from torch_ampd._method.problem import Oracle, Problem, Sample

# A probe goes this share of the point's length, or of the distance that the run has come.
RADIUS = 1e-4
# The mean must be this share of the gradients or less.
_VANISHED = 1e-2
# At a smooth minimum the gradient grows with the distance. At a kink it grows less than this.
_GROWTH = 30.0
# There are at most this many probes for each variable, and this many in all.
_PROBES_PER_VARIABLE, _MOST_PROBES = 4, 100


def is_solution(
    oracle: Oracle, problem: Problem, here: Sample, travel: Tensor, evaluations: float
) -> tuple[bool, int]:
    """The verdict on one point `(1, n)`, and how many of the `evaluations` it took."""
    x, m = here.point, here.values.shape[1] - len(problem.sides)
    most = int(min(_PROBES_PER_VARIABLE * x.shape[1], _MOST_PROBES, evaluations))
    if most <= 2:
        return False, 0
    # A random function has gradients on all sides too. Those from a batch round differently.
    if not torch.equal(oracle(x)[1], oracle(x)[1]):
        return False, 2
    lengths = here.gradients[:, :m].norm(dim=2, keepdim=True)
    radius, nearby = RADIUS * x.norm().maximum(travel.norm()), here.gradients[:, :m] / lengths
    for spent in range(2, most):
        if not nearby.norm(dim=2).max() < _GROWTH:
            return False, spent
        values = torch.cat([x.new_zeros(nearby.shape[:2]), here.values[:, m:]], 1)
        bundle = Sample(x, values, torch.cat([radius * nearby, here.gradients[:, m:]], 1))
        move = adaptive.steepest(problem, bundle).step.move
        if move.norm() < _VANISHED * radius:
            return spent > 2, spent
        probe = problem.region.nearest(x + radius * move / move.norm())
        nearby = torch.cat([nearby, oracle(probe)[1][:, :m] / lengths], 1)
    return False, most
