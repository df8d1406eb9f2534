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
    """A closure's result, with the values `(m,)` and gradients `(m, n)` of the tasks present.

    `limits` holds, by name, the values `(groups,)` and gradients `(groups, n)` of limited entries.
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
        """The tasks at fault. One bad loss can spoil the others' gradients, so it comes first."""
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
    """Call the closure, and differentiate each value. `.grad` is not used.

    The entries named in `limits` are not tasks. A task whose loss is NaN with a zero gradient is
    a mean over no labels and sits out, unless it is `expected`.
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
        if (
            count := limit.groups or (0 if (x := named.get(name)) is None else len(x))
        ) > DENSE_GROUPS:
            raise ValueError(
                f"With a closure, each group takes a backward pass, so limit {name!r} may have at "
                f"most {DENSE_GROUPS:,} groups, got {count:,}. AMPD and Balancer take more."
            )
    entries = ranks.entries(named, limits, layout.device, nan_is_absent=False)
    given = {name: entry for name, entry in entries.items() if entry is not None}
    own = {name: exact(entry.value).to(layout.device).view(-1) for name, entry in given.items()}
    values = torch.cat([torch.zeros(0, dtype=torch.float64, device=layout.device), *own.values()])
    rows = [(name, i) for name, value in own.items() for i in range(len(value))]
    losses = [e.loss for e in given.values() if e.loss is not None and e.loss.requires_grad]
    trainable = [p for p in layout.params if p.requires_grad]
    G, reached = values.new_empty(len(rows), layout.region.size), []
    last = max((j for j, (name, _) in enumerate(rows) if given[name].differentiable), default=0)
    if values.isnan().any():
        graph.silence_empty_means(losses, values)
    with graph.side_passes(losses, trainable):
        for j, (name, i) in enumerate(rows):
            seed = (torch.arange(len(own[name]), device="cpu") == i) * given[name].share
            free = losses if j == last else None
            mine = passes.gradients(given[name].loss, seed, trainable, free=free)
            found = dict(zip(trainable, ranks.total(mine, trainable), strict=True))
            for p, part in zip(layout.params, layout.split(G[j]), strict=True):
                part.zero_() if (g := found.get(p)) is None else part.copy_(g.to(G.device))
            reached.append(any(g is not None for g in found.values()))

    def counts(j: int, name: str, value: float) -> bool:
        if math.isnan(value):
            return name in expected or bool(G[j].any())
        return reached[j] or math.isinf(value)

    numbered = [
        (j, name, value)
        for j, ((name, _), value) in enumerate(zip(rows, values.tolist(), strict=True))
    ]
    kept = [j for j, name, value in numbered if name not in limits and counts(j, name, value)]
    limited = {
        name: (value, G[[j for j, other, _ in numbered if other == name]])
        for name, value in own.items()
        if name in limits
    }
    names = [name for name in entries if name not in limits]
    present, gradients = [rows[j][0] for j in kept], G if len(kept) == len(G) else G[kept]
    return Evaluation(returned, names, present, values[kept], gradients, limited)
