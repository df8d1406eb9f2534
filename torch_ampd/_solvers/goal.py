"""What a run is asked to do, and with what means."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.problem import Oracle, Problem
from torch_ampd._method.state import State


class Goal(NamedTuple):
    """What each member minimises: the p functions `mix @ f`, from the m objectives f.

    `mix` is `(B, p, m)`, and `None` stands for the objectives themselves. With a `reference` r
    `(B, p)`, the member minimises the largest excess of those functions over r. Without one, it
    lowers them all.
    """

    mix: Tensor | None = None
    reference: Tensor | None = None

    def of(self, members: Tensor) -> "Goal":
        """The goal of some members, given by a mask or by indices."""
        return Goal(*(None if field is None else field[members] for field in self))

    def oracle(self, objectives: Oracle) -> Oracle:
        """An oracle that answers with the p mixed functions, and then the nonlinear rows."""
        mix = self.mix
        if mix is None:
            return objectives

        def mixed(x: Tensor) -> tuple[Tensor, Tensor]:
            values, G = objectives(x)
            m = mix.shape[2]
            values = torch.cat([(mix @ values[:, :m, None])[:, :, 0], values[:, m:]], 1)
            return values, torch.cat([mix @ G[:, :m], G[:, m:]], 1)

        return mixed


class Pursuit(NamedTuple):
    """What all members of a run share.

    Attributes:
        tol: The KKT residual to reach.
        max_iter: The cap on each member's iterations.
        budget: The cap on each member's evaluations.
        final: Whether the result goes to the user. It is then worth a few more evaluations, to test
            a kink or to settle on a singular bound.
        listener: Called at the start and after each iteration, with the running members' indices in
            the batch and their state. It returns whether to stop.
        resolution: A fall of the values that is smaller than this does not keep a run going.
    """

    oracle: Oracle
    problem: Problem
    tol: float
    max_iter: int
    budget: float = math.inf
    final: bool = False
    listener: Callable[[Tensor, State], bool] | None = None
    resolution: float = 0.0
