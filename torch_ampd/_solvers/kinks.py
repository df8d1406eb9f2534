"""Whether a run that has stalled sits at a kink which is a solution, as a lasso's zeros are.

No gradient vanishes there, but some mean of those nearby does. Wolfe's method looks for it: each
probe goes a short way down the least mean so far, and adds the gradients that it finds.
"""

import torch
from torch import Tensor

from torch_ampd._method import adaptive
from torch_ampd._method.problem import Oracle, Problem, Sample

#: A probe goes this share of the point's length, or of the distance that the run has come.
RADIUS = 1e-4
# The point is a solution if some mean of the nearby gradients is under this share of their length.
_VANISHED = 1e-2
# Near a smooth minimum the gradient grows with the distance. Near a kink it grows less than this
# many times.
_GROWTH = 30.0
# The test takes at most this many evaluations for each variable, and this many in all.
_PROBES_PER_VARIABLE = 4
_MOST_PROBES = 100


def is_solution(
    oracle: Oracle, problem: Problem, here: Sample, travel: Tensor, evaluations: float
) -> tuple[bool, int]:
    """Whether the one point `here` is a solution at a kink, and the evaluations that it took.

    `travel` `(1, n)` is how far each entry has moved in the run. At most `evaluations` are spent.
    """
    x = here.point
    m = here.values.shape[1] - len(problem.sides)
    most_evaluations = int(min(_PROBES_PER_VARIABLE * x.shape[1], _MOST_PROBES, evaluations))
    if most_evaluations <= 2:
        return False, 0
    # The gradients of a random function cancel too, so it must be ruled out. That takes two new
    # calls, because `here` may come from a batch, which rounds differently.
    if not torch.equal(oracle(x)[1], oracle(x)[1]):
        return False, 2
    lengths = here.gradients[:, :m].norm(dim=2, keepdim=True)
    radius = RADIUS * x.norm().maximum(travel.norm())
    nearby_gradients = here.gradients[:, :m] / lengths
    for spent in range(2, most_evaluations):
        if not nearby_gradients.norm(dim=2).max() < _GROWTH:
            return False, spent
        values = torch.cat([x.new_zeros(nearby_gradients.shape[:2]), here.values[:, m:]], 1)
        gradients = torch.cat([radius * nearby_gradients, here.gradients[:, m:]], 1)
        bundle = Sample(x, values, gradients)
        move = adaptive.steepest(problem, bundle).step.move
        if move.norm() < _VANISHED * radius:
            return spent > 2, spent
        probe = problem.region.nearest(x + radius * move / move.norm())
        nearby_gradients = torch.cat([nearby_gradients, oracle(probe)[1][:, :m] / lengths], 1)
    return False, most_evaluations
