"""The means of the losses and the limited values over a validation set's batches."""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues, is_indexed, worst_value
from torch_ampd._autograd.losses import Named
from torch_ampd._balancing.observing import meets
from torch_ampd._constraints.limit import Limit
from torch_ampd._utils.checks import exact


class ValidationMeans:
    """Running means, in which each batch counts by its size.

    A NaN, for a group or a task that a batch lacks, does not count.
    A limit with over 1,000 groups is left out: those are training examples, as a rule.
    """

    def __init__(self, limits: Mapping[str, Limit]) -> None:
        self._limits = {name: limit for name, limit in limits.items() if not is_indexed(limit)}
        self._sums: dict[str, Tensor] = {}  # The weighted values and the weights `(2, groups)`.
        self.batches = 0

    def add(self, losses: Named, size: int) -> None:
        """Take in a batch of `size` examples."""
        self.batches += 1
        for name, loss in losses.items():
            if loss is not None and name not in losses.indices:
                values = exact(loss).cpu().view(-1)
                present = ~values.isnan()
                self._add_sums(name, size * torch.stack([values.where(present, 0), present]))

    @staticmethod
    def merged(ranks: Sequence["ValidationMeans"]) -> "ValidationMeans":
        """The means over all the ranks' batches."""
        whole = ValidationMeans(ranks[0]._limits)
        for name, sums in (item for rank in ranks for item in rank._sums.items()):
            whole._add_sums(name, sums)
        return whole

    def known_to(self, tasks: Collection[str]) -> dict[str, Tensor]:
        """The means of the limits, and of the given tasks."""
        return {n: x for n, x in self._means().items() if n in self._limits or n in tasks}

    def scalars(self) -> dict[str, float]:
        """Each mean by name. A limit with groups gives that of its worst."""
        return {
            name: worst_value(x, *self._limits[name].sides(len(x))) if len(x) > 1 else x.item()
            for name, x in self._means().items()
        }

    def met(self) -> bool:
        """Whether every limit has been measured, and is within its sides."""
        means = {name: x for name, x in self._means().items() if not x.isnan().all()}
        return all(
            name in means and meets(GroupValues(means[name]), limit)
            for name, limit in self._limits.items()
        )

    def _add_sums(self, name: str, sums: Tensor) -> None:
        self._sums[name] = self._sums.get(name, 0) + sums

    def _means(self) -> dict[str, Tensor]:
        return {name: total / size for name, (total, size) in self._sums.items()}
