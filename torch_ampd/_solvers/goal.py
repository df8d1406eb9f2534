"""What a run is asked to do, and with what means."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.problem import Oracle, Problem
from torch_ampd._method.state import State


class Goal(NamedTuple):
    """What each member minimises: the functions `mix @ f`, from the m objectives f.

    `mix` is `(B, p, m)`. With a `reference` `(B, p)`, the goal is their largest excess over it.
    """

    mix: Tensor | None = None
    reference: Tensor | None = None

    def of(self, members: Tensor) -> "Goal":
        return Goal(*(None if field is None else field[members] for field in self))

    def oracle(self, objectives: Oracle) -> Oracle:
        mix = self.mix
        if mix is None:
            return objectives

        def mixed(x: Tensor) -> tuple[Tensor, Tensor]:
            (values, G), m = objectives(x), mix.shape[2]
            values = torch.cat([(mix @ values[:, :m, None])[:, :, 0], values[:, m:]], 1)
            return values, torch.cat([mix @ G[:, :m], G[:, m:]], 1)

        return mixed


class Pursuit(NamedTuple):
    """What all members of a run share."""

    oracle: Oracle
    problem: Problem
    tol: float
    max_iter: int
    budget: float = math.inf  # Of evaluations, for each member.
    final: bool = False  # Whether the result is the user's, and is worth a few more of them.
    # Told the places of the running members and their state, at the start and after each
    # iteration. It says whether to stop.
    listener: Callable[[Tensor, State], bool] | None = None
    resolution: float = 0.0  # A smaller fall of the values does not keep a run going.
