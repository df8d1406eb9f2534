"""The tasks' weights from their gradients' inner products: by the paper's QP, or the user's rule.

A *correction* is a weight as a multiple of an equal weight: m λ, for m tasks.
"""

import reprlib
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.sketch import cosines
from torch_ampd._utils.checks import MOST_OBJECTIVES, exact, real_tensor
from torch_ampd._utils.host import cpu_vector
from torch_ampd._weighting import qp
from torch_ampd._weighting.history import SHARED, History
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.scales import DIP
from torch_ampd._weighting.task_settings import Settings, Weighting


def corrections(
    probes: Probes,
    scales: Mapping[str, float],
    history: History,
    roster: Roster,
    settings: Settings,
) -> dict[str, float]:
    """By name, the corrections that one step's probes give. A task left out keeps its earlier one.

    `scales` has the scale of each task for which the `probes` found a gradient.
    """
    if settings.weighting is not None:
        if not probes.refresh or len(scales) < 2:
            return {}
        return _by_rule(settings.weighting, probes, scales, history, roster, settings.normalize)
    # A task with next to no gradient on shared parameters would win the QP, and stall the rest.
    names = [
        name
        for name, scale in scales.items()
        if roster.preference[roster.place[name]]
        and history.shared_norm(probes.tasks[name]) > settings.normalize * DIP * scale
    ]
    if not 2 <= len(names) <= MOST_OBJECTIVES:
        return {}
    shared = {
        block: metric
        for block, metric in probes.metric.items()
        if history.owners.get(block, "") is SHARED
    }
    divisors = [scales[name] if settings.normalize else 1.0 for name in names]
    terms = qp.qp_terms([probes.tasks[name] for name in names], divisors, shared)
    weights = qp.qp_weights(*terms, settings.pull)
    return dict(zip(names, (len(names) * weights).tolist(), strict=True))


def _by_rule(
    rule: Weighting,
    probes: Probes,
    scales: Mapping[str, float],
    history: History,
    roster: Roster,
    normalize: bool,
) -> dict[str, float]:
    """The corrections by the user's `rule`, whose Gramian has a row for every task that trains.

    A task that this batch lacks is given a gradient of its usual length, orthogonal to the others.
    """
    names = [name for name in roster.names if name in roster.trained or name in scales]
    norms = {name: history.shared_norm(probes.tasks[name]) for name in scales}
    if normalize:
        lengths = [norms[name] / scales[name] if norms.get(name) else 1.0 for name in names]
    else:
        usual = {name: task.scale.value for name, task in history.gradients.items()}
        lengths = [norms.get(name) or usual.get(name) or max(scales.values()) for name in names]
    zero_sketch = torch.zeros_like(probes.tasks[next(iter(scales))].sketch)
    angles = cosines(
        [probes.tasks[name].sketch if norms.get(name) else zero_sketch for name in names]
    )
    weights = _read_weights(rule(angles * cpu_vector(lengths).outer(cpu_vector(lengths))), names)
    if not weights.any():  # Some rules return zeros where the gradients cancel.
        return {}
    task_corrections = zip(names, (weights / weights.abs().mean()).tolist(), strict=True)
    return {name: weight for name, weight in task_corrections if name in scales}


def _read_weights(result: object, names: list[str]) -> Tensor:
    """What the user's rule returned, checked, as a vector `(tasks,)` in float64 on the CPU."""
    weights = exact(real_tensor("The result of weighting", result)).cpu()
    if weights.shape != (len(names),) or not weights.isfinite().all():
        raise ValueError(
            f"weighting must return a finite weight for each of the {len(names)} tasks "
            f"{reprlib.repr(names)}, got {reprlib.repr(weights.tolist())}."
        )
    return weights
