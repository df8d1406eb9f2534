"""The values and all the gradients of a closure's losses."""

import math
import reprlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.losses import Losses, read_losses
from torch_ampd._constraints.limit import DENSE_GROUPS, Limit
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._parameters.ranks import Ranks
from torch_ampd._utils.checks import exact

Closure = Callable[[], Losses]


class Evaluation(NamedTuple):
    """A closure's result, with its values and gradients in float64.

    Attributes:
        returned: What the closure returned, unchanged.
        names: All the tasks that it named.
        present: The m tasks that count in this step.
        values: Their losses, `(m,)`.
        gradients: Their gradients, `(m, n)`.
        limits: By name, the values `(groups,)` and gradients `(groups, n)` of the limited entries.
    """

    returned: Any
    names: list[str]
    present: list[str]
    values: Tensor
    gradients: Tensor
    limits: dict[str, tuple[Tensor, Tensor]]

    @property
    def sound(self) -> bool:
        """Whether there are tasks, and all are finite."""
        return bool(self.present) and not self.not_finite

    @property
    def not_finite(self) -> list[str]:
        """The tasks whose loss is not finite, or else those whose gradient is not.

        One bad loss can spoil the other tasks' gradients, which would hide the cause.
        """
        finite = self.values.isfinite()
        finite = self.gradients.isfinite().all(1) if finite.all() else finite
        return [name for name, ok in zip(self.present, finite.tolist(), strict=True) if not ok]


def evaluate(
    closure: Closure | None,
    layout: FlatParameters,
    ranks: Ranks,
    limits: Mapping[str, Limit],
    expected: Collection[str] = (),
) -> Evaluation:
    """Call the closure, and take the gradient of each value. `.grad` is not used.

    The entries named in `limits` are not tasks. A task whose loss is NaN with a zero gradient is a
    mean over no labels, and is left out unless it is `expected`.
    """
    if not callable(closure):
        raise TypeError(
            "This optimizer needs a closure that returns the losses and calls no backward, as "
            f"in optimizer.step(lambda: [loss_a(), loss_b()]), got {reprlib.repr(closure)}."
        )
    with torch.enable_grad():
        returned = closure()
        named = read_losses(returned, limits)
    for name, limit in limits.items():
        limited_entry = named.get(name)
        count = limit.groups or (0 if limited_entry is None else len(limited_entry))
        if count > DENSE_GROUPS:
            raise ValueError(
                f"With a closure, each group takes a backward pass, so limit {name!r} may have at "
                f"most {DENSE_GROUPS:,} groups, got {count:,}. AMPD and Balancer take more."
            )

    all_entries = ranks.entries(named, limits, layout.device, nan_is_absent=False)
    entries = {name: entry for name, entry in all_entries.items() if entry is not None}
    entry_values = {
        name: exact(entry.value).to(layout.device).view(-1) for name, entry in entries.items()
    }
    no_values = torch.zeros(0, dtype=torch.float64, device=layout.device)
    values = torch.cat([no_values, *entry_values.values()])
    # G has one row for each task, and one for each group of a limited entry.
    rows = [(name, group) for name, value in entry_values.items() for group in range(len(value))]
    losses = [e.loss for e in entries.values() if e.loss is not None and e.loss.requires_grad]
    trainable = [p for p in layout.params if p.requires_grad]
    G = values.new_empty(len(rows), layout.region.size)
    reaches_parameters = []
    last_pass = max(
        (j for j, (name, _) in enumerate(rows) if entries[name].differentiable), default=0
    )
    if values.isnan().any():
        graph.silence_empty_means(losses, values)
    with graph.side_passes(losses, trainable):
        for j, (name, group) in enumerate(rows):
            entry = entries[name]
            seed = (torch.arange(len(entry_values[name]), device="cpu") == group) * entry.share
            free = losses if j == last_pass else None
            local_gradients = passes.gradients(entry.loss, seed, trainable, free=free)
            totals = dict(zip(trainable, ranks.total(local_gradients, trainable), strict=True))
            for p, part in zip(layout.params, layout.split(G[j]), strict=True):
                gradient = totals.get(p)
                if gradient is None:
                    part.zero_()
                else:
                    part.copy_(gradient.to(G.device))
            reaches_parameters.append(any(total is not None for total in totals.values()))

    def is_present(j: int, name: str, value: float) -> bool:
        if math.isnan(value):
            return name in expected or bool(G[j].any())
        return reaches_parameters[j] or math.isinf(value)

    row_names = [name for name, _ in rows]
    task_rows = [
        j
        for j, (name, value) in enumerate(zip(row_names, values.tolist(), strict=True))
        if name not in limits and is_present(j, name, value)
    ]
    limited = {
        name: (value, G[[j for j, row_name in enumerate(row_names) if row_name == name]])
        for name, value in entry_values.items()
        if name in limits
    }
    names = [name for name in all_entries if name not in limits]
    present = [row_names[j] for j in task_rows]
    gradients = G if len(task_rows) == len(G) else G[task_rows]
    return Evaluation(returned, names, present, values[task_rows], gradients, limited)
