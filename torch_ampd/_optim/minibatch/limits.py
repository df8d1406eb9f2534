"""The limits' part in a step: probing their gradients, weighing them, and learning afterwards."""

import difflib
import math
import re
import sys
from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from torch_ampd._core.host import floats
from torch_ampd._core.notices import warn
from torch_ampd._optim.minibatch.group_scales import Vector, bands, random_mix
from torch_ampd._optim.minibatch.multipliers import Multipliers
from torch_ampd._optim.minibatch.pace import Pace
from torch_ampd._optim.minibatch.probing import Prober, Request
from torch_ampd._optim.minibatch.scales import SPIKE
from torch_ampd._optim.ranks import Entry

# A limit takes no part in the QP, so every block is left out of its sketch.
_ALL_BLOCKS = range(sys.maxsize)
# A limit that has had no value, or none with a gradient, is reported after this many steps.
_OVERDUE = 50
# Two names with this similarity, by `difflib`, are taken for one.
_TYPO = 0.8


def group_norms(own: Multipliers, entry: Entry, prober: Prober, clock: int) -> Vector | None:
    """The length of each group's gradient, or 0 if unknown. `None` if every group is absent."""
    values = np.array(floats([entry.value.detach().reshape(-1)]))
    present, norms = ~np.isnan(values), np.zeros(len(values))
    if not present.any():
        return None
    movement, scales = (own.value.noise, own.scales.values) if own.groups else (norms, norms)
    everyone, sizes = bands(movement)
    measured = [band for band in everyone if (band & present).any()]
    requests = {
        str(i): Request(
            entry,
            float(np.abs(values[band & present]).max()),
            float((scales / sizes)[band].max()),
            _ALL_BLOCKS,
            torch.from_numpy(random_mix(band & present, clock) / sizes),
        )
        for i, band in enumerate(measured)
    }
    for band, found in zip(measured, prober.probe(requests, 1).values(), strict=True):
        norms[band] = found.norm * sizes[band]
    return norms


def limit_factors(
    limits: Mapping[str, Multipliers],
    sizes: Mapping[str, int],
    norms: Mapping[str, Vector],
    pace: Pace,
    length: float,
) -> tuple[float, dict[str, Tensor]]:
    """What to divide the tasks' factors by, and the factors on the values of a batch's limits.

    `norms` are this step's probes. `length` is that of the tasks' combined gradient, which the
    whole keeps.
    """
    factors = {name: np.zeros(sizes[name]) for name in limits if name in sizes}
    # Limits that this batch lacks count too, or the tasks would win in the batches between.
    weights = [(name, own, own.weights(pace)) for name, own in limits.items() if own.groups]
    total = 1 + sum(math.sqrt(xi @ (xi / own.value.presence)) for _, own, xi in weights)
    for name, own, xi in weights:
        if name in factors:
            scales = (
                np.maximum(own.scales.values, norms.get(name, 0.0) / SPIKE) * own.value.presence
            )
            np.divide(xi * (length / total), scales, factors[name], where=xi != 0)
    return total, {name: torch.from_numpy(own) for name, own in factors.items()}


def report_unused(own: Multipliers, new_tasks: Collection[str], steps: int) -> None:
    """Warn of a limit that does nothing. `new_tasks` first appeared in the latest step."""
    limit = own.limit
    if not own.groups and (twins := [t for t in new_tasks if _alike(limit.name, t)]):
        warn(
            f"{limit} names no entry of the losses, and {twins[0]!r} is being minimised as a "
            "task. If they are meant to be the same, correct the name."
        )
    if steps != _OVERDUE or own.scales.probed_at >= 0:
        return
    if own.value.count.any():
        warn(
            f"{limit} is not enforced: its value has no gradient. Check for .item(), .detach() "
            "and torch.no_grad(). For a count or a rate, pass rate + (smooth - smooth.detach()), "
            "with a smooth stand-in."
        )
    else:
        warn(
            f"{limit} is not enforced: in {steps} steps the losses had no value for "
            f"{limit.name!r}. Add it to them, or correct the name."
        )


def _alike(name: str, other: str) -> bool:
    """Whether one looks like a slip for the other. "loss_a" and "loss_b" do not."""
    stems = [re.sub(r"(\d+|[\W_][^\W_])$", "", text) for text in (name, other)]
    if stems[0] == stems[1]:
        return False
    name, other = (re.sub(r"[\W_]", "", text.casefold()) for text in (name, other))
    similarity = difflib.SequenceMatcher(None, name, other).ratio()
    return sorted(name) == sorted(other) or similarity >= _TYPO
