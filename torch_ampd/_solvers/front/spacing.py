"""Choosing points that are far apart."""

import torch
from torch import Tensor


def farthest(candidates: Tensor, taken: Tensor, count: int) -> Tensor:
    """The indices of `count` candidates, each the farthest from `taken` and from those before."""
    distance = torch.full_like(candidates[:, 0], torch.inf)
    for point in taken:
        distance = distance.minimum((candidates - point).norm(dim=1))
    chosen = torch.zeros(count, dtype=torch.long, device=candidates.device)
    for i in range(count):
        chosen[i] = distance.argmax()
        distance = distance.minimum((candidates - candidates[chosen[i]]).norm(dim=1))
    return chosen
