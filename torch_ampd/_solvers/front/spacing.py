"""Choosing points that are far apart."""

import torch
from torch import Tensor


def farthest(candidates: Tensor, taken: Tensor, count: int) -> Tensor:
    """The indices of `count` rows of `candidates`, chosen one at a time.

    Each is the farthest from the rows of `taken` and from the candidates chosen before it.
    """
    distance = torch.full_like(candidates[:, 0], torch.inf)
    for point in taken:
        distance = distance.minimum((candidates - point).norm(dim=1))
    chosen = torch.zeros(count, dtype=torch.long, device=candidates.device)
    for i in range(count):
        chosen[i] = distance.argmax()
        distance = distance.minimum((candidates - candidates[chosen[i]]).norm(dim=1))
    return chosen
